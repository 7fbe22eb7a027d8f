package kafka

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/internal/cli/ops"
	"github.com/writebehind/writebehind/internal/model"
	"github.com/writebehind/writebehind/internal/postgres"
	"github.com/writebehind/writebehind/internal/testkit/faultproxy"
	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/sinkworker"
	"github.com/writebehind/writebehind/topics"
)

// hideIDs plays Kafka 3.3 under inter-broker protocol 2.7, which offers fetches by ID and gives no ID.
func (r *rig) hideIDs() *rig {
	before := map[kmsg.Key]int16{kmsg.Produce: 9, kmsg.OffsetCommit: 8, kmsg.OffsetFetch: 8}
	r.proxy.SetRewrite(faultproxy.Rewrite{Response: func(_ kmsg.Request, response kmsg.Response) {
		switch response := response.(type) {
		case *kmsg.ApiVersionsResponse:
			for i, key := range response.ApiKeys {
				if most, found := before[kmsg.Key(key.ApiKey)]; found {
					response.ApiKeys[i].MaxVersion = min(key.MaxVersion, most)
				}
			}
		case *kmsg.MetadataResponse:
			for i := range response.Topics {
				response.Topics[i].TopicID = [16]byte{}
			}
		}
	}})
	return r
}

func (r *rig) writeAndRead() {
	r.StartSink()
	writer, reader := open[value](r), open[value](r)
	for id := range int64(3) {
		must(writer.Put(r.Ctx, id, value{N: id}))(r.T)
	}
	must(writer.Delete(r.Ctx, 0))(r.T)
	require.Equal(r.T, value{N: 2}, must(reader.Get(r.Ctx, 2, ingest.Strong()))(r.T))
	require.NoError(r.T, writer.Flush(r.Ctx))
	require.Equal(r.T, []string{"1=1", "2=2"}, r.rows())
}

func TestCoreWritesReachReadersAndTheTable(t *testing.T) {
	newRig(t, topics.Stream{Partitions: 3}).init().writeAndRead()
}

func TestCoreCountersCountOnceAcrossSinks(t *testing.T) {
	r := newRig(t, counters()).init()
	for _, want := range []string{"1=30", "1=60"} {
		r.put(slices.Repeat([]string{`1|{"n":1}`}, 30)...)
		r.Drain()
		require.Equal(t, []string{want}, r.rows())
	}
	r.recreate()
	require.ErrorContains(t, r.TryDrain(), "deleted and created again")
}

func TestWithoutTopicIDsAStreamWorks(t *testing.T) {
	newRig(t, topics.Stream{Partitions: 3}).hideIDs().init().writeAndRead()
}

func TestWithoutTopicIDsANewTopicIsNoticed(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		writes  int
		running bool
		want    string
	}{
		"longer than the old": {5, false, "1=53"}, "as long": {3, false, "1=33"}, "shorter": {1, false, "1=13"}, "under a running sink": {5, true, "1=53"},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, counters()).hideIDs().init()
			worker := r.StartSink()
			r.put(slices.Repeat([]string{`1|{"n":1}`}, 3)...)
			r.awaitRows("1=3")
			if !c.running {
				worker.Stop()
			}
			r.proxy.SetBlackHole(true)
			r.recreate()
			r.put(slices.Repeat([]string{`1|{"n":10}`}, c.writes)...)
			r.proxy.Cut()
			r.proxy.Heal()
			if !c.running {
				worker = r.StartSink()
			}
			r.await(worker, sinkworker.Stopped, "deleted and created again")
			require.Equal(t, []string{"1=3"}, r.rows())
			require.Contains(t, r.accept(), "deleted and created again")
			r.awaitRows(c.want)
		})
	}
}

// The first release stored no marks, so its checkpoints get theirs without waiting for a record.
func TestWithoutTopicIDsAnIdleStreamGetsItsMark(t *testing.T) {
	r := newRig(t, counters()).hideIDs().init()
	r.put(`1|{"n":1}`, `1|{"n":1}`)
	r.Drain()
	require.NoError(t, postgres.ForgetMarks(r.Ctx, r.Pool, r.Stream.Name))
	worker := r.StartSink()
	testenv.Eventually(t, "there is a mark", func() bool { return must(postgres.LoadMarks(r.Ctx, r.Pool, r.Stream.Name))(t)[0] != model.Mark{} })
	worker.Stop()

	r.recreate()
	r.put(`1|{"n":10}`, `1|{"n":10}`, `1|{"n":10}`)
	require.ErrorContains(t, r.TryDrain(), "deleted and created again")
	require.Equal(t, []string{"1=2"}, r.rows())
}

// The checkpoint is at the new topic's end, so nothing seems left to apply.
func TestWithoutTopicIDsADrainDoesNotPassOverANewTopic(t *testing.T) {
	r := newRig(t, counters()).hideIDs().init()
	r.put(`1|{"n":1}`, `1|{"n":1}`, `1|{"n":1}`)
	r.Drain()
	r.recreate()
	r.put(`1|{"n":10}`, `1|{"n":10}`, `1|{"n":10}`)
	require.ErrorContains(t, r.TryDrain(), "deleted and created again")
	require.Contains(t, r.accept(), "deleted and created again")
	r.Drain()
	require.Equal(t, []string{"1=33"}, r.rows())
}

func TestWithoutTopicIDsAnUpgradeCountsNothingTwice(t *testing.T) {
	r := newRig(t, counters()).hideIDs().init()
	worker := r.StartSink()
	r.put(slices.Repeat([]string{`1|{"n":1}`}, 30)...)
	r.awaitRows("1=30")
	r.proxy.SetRewrite(faultproxy.Rewrite{})
	r.proxy.Cut()
	must(open[value](r).Put(r.Ctx, 1, value{N: 1}))(t)
	r.awaitRows("1=31")
	worker.AwaitReady()
	worker.Stop()

	require.Empty(t, r.accept())
	require.Equal(t, r.describe().ID, must(postgres.LoadStream(r.Ctx, r.Pool, r.Stream.Name))(t).TopicID)
	r.Drain()
	require.Equal(t, []string{"1=31"}, r.rows())
}

// The mirror is a new topic with the same records at other offsets, which is all that another cluster shows.
func TestAMoveToAMirrorCountsNothingTwice(t *testing.T) {
	r := newRig(t, counters()).init()
	at, name, operator := time.Now().Add(-time.Minute), r.Stream.Name, r.Operator()
	ones := slices.Repeat([]string{`1|{"n":1}`}, 15)
	finish := func() error {
		_, err := operator.FinishMove(r.Ctx, name)
		return err
	}
	r.produce(at, `2|{"n":5}`)
	r.produce(at, slices.Concat(ones, ones)...)
	require.ErrorContains(t, operator.StartMove(r.Ctx, name), "not applied")
	r.Drain()
	require.ErrorContains(t, finish(), "no move has started")
	require.NoError(t, operator.StartMove(r.Ctx, name))
	if r.describe().ID != model.NoTopicID {
		require.ErrorContains(t, finish(), "still the old brokers")
	}

	r.recreate()
	r.produce(at, `2|{"n":5}`, `2|{"n":5}`) // a mirror may repeat a record
	r.produce(at, ones...)
	require.ErrorContains(t, finish(), "wait for the mirror")
	r.produce(at, ones...)
	_, err := operator.Accept(r.Ctx, name, false)
	require.ErrorContains(t, err, "count twice")
	require.NoError(t, finish())

	r.put(`1|{"n":1}`)
	r.Drain()
	require.Equal(t, []string{"1=31", "2=5"}, r.rows())
}

func TestANewTopicWithOldTimestampsIsAcceptedOnlyFromItsStart(t *testing.T) {
	r := newRig(t, counters()).init()
	r.put(`1|{"n":1}`)
	r.Drain()
	r.recreate()
	r.produce(time.Now().Add(-time.Hour), `1|{"n":10}`)
	_, err := r.Operator().Accept(r.Ctx, r.Stream.Name, false)
	require.ErrorContains(t, err, "--from-start")
	must(r.Operator().AcceptWith(r.Ctx, r.Stream.Name, ops.AcceptOptions{FromStart: true}))(t)
	r.Drain()
	require.Equal(t, []string{"1=11"}, r.rows())
}
