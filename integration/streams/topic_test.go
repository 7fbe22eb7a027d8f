package streams

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/internal/journal"
	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/sinkworker"
	"github.com/writebehind/writebehind/topics"
)

const threeTables = `create table a (id int primary key, name text); create table b (like a including all); create table c (like a including all)`

func TestStartLeavesHistoryAlone(t *testing.T) {
	r := newRig(t, threeTables).withTopic(2)
	hourAgo := time.Now().Add(-time.Hour)
	r.ProduceTo(0, hourAgo.Add(-time.Minute), `1|{"name":"old"}`)
	r.ProduceTo(1, hourAgo.Add(-time.Minute), `2|{"name":"old"}`)
	r.ProduceTo(0, hourAgo.Add(time.Minute), `3|{"name":"recent"}`)
	future := r.with(topics.Stream{Table: "a", Foreign: true, Start: topics.StartAt(time.Now().Add(time.Hour))})
	require.ErrorContains(t, sinkworker.Init(r.Ctx, r.SinkConfig(future)), "in the future")

	r.define(
		topics.Stream{Table: "a", Foreign: true, Start: topics.StartEnd},
		topics.Stream{Table: "b", Foreign: true, Start: topics.StartAt(hourAgo)},
		topics.Stream{Table: "c", Foreign: true})
	r.ProduceTo(1, time.Now(), `4|{"name":"new"}`)
	r.Init() // a second init moves nothing
	require.NoError(t, sinkworker.Redefine(r.Ctx, r.SinkConfig()))
	r.Drain()
	require.Equal(t, []string{"(4)"}, r.Literals(`select id from a order by 1`))
	require.Equal(t, []string{"(3)", "(4)"}, r.Literals(`select id from b order by 1`))
	require.Len(t, r.Literals(`table c`), 4)
}

func TestOneTopicFeedsSeveralTablesEachAtItsOwnPace(t *testing.T) {
	r := newRig(t, threeTables).withTopic(2)
	a, b := topics.Stream{Table: "a", Foreign: true}, topics.Stream{Table: "b", Foreign: true}
	r.define(a, b)
	require.ErrorContains(t, sinkworker.Init(r.Ctx, r.SinkConfig(r.with(topics.Stream{Name: "again", Table: "a", Foreign: true}))), "already feeds")
	require.ErrorContains(t, sinkworker.Init(r.Ctx, r.SinkConfig(r.with(topics.Stream{Table: "c"}))), "is taken by")
	b.IgnoreUnknownFields = true
	require.NoError(t, sinkworker.Redefine(r.Ctx, r.SinkConfig(r.with(b))))
	require.Equal(t, []string{"(a,1)", "(b,2)"}, r.Literals(`select name, format from writebehind.streams order by 1`), "older builds go on with a, and refuse b")

	// A worker that has only one of the streams must take no partition from the other.
	r.StartSink(r.with(a))
	both := r.StartSink()
	r.ProduceTo(0, time.Now(), `1|{"name":"x"}`)
	r.ProduceTo(1, time.Now(), `2|{"name":"y"}`, `3|{"name":"z","extra":1}`)
	r.AwaitQuery(`select count(*) from a`, "2")
	r.AwaitQuery(`select count(*) from b`, "3")
	r.AwaitQuery(`select stream from writebehind.dead_letters`, "a")
	testenv.Eventually(t, "status names the owners of b", func() bool {
		status, err := r.operator.Status(r.Ctx, topics.Stream{Name: "b"})
		return err == nil && status.Partitions[0].Owner != nil && status.Partitions[1].Owner != nil
	})

	both.Stop()
	r.ProduceTo(0, time.Now(), `4|{"name":"late"}`)
	r.AwaitQuery(`select count(*) from a`, "3")
	committed := func(group string) int64 {
		offsets, _, err := journal.Committed(r.Ctx, r.Client, group, r.Topic(), 2)
		require.NoError(t, err)
		return offsets[0]
	}
	testenv.Eventually(t, "the group's offset follows a", func() bool { return committed(r.Topic()) == 2 })
	require.EqualValues(t, 1, committed(r.Topic()+".b"))
	status, err := r.operator.Status(r.Ctx, topics.Stream{Name: "b"})
	require.NoError(t, err)
	require.Nil(t, status.Partitions[0].Owner)
	r.Drain(r.with(b))
	require.Len(t, r.Literals(`table b`), 4)
}
