package streams

import (
	"context"
	"fmt"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kadm"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/ingest/ingesttest"
	"github.com/writebehind/writebehind/internal/cli/ops"
	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/sinkworker"
	"github.com/writebehind/writebehind/topics"
)

const events = `create table events (id bigint generated always as identity, what text not null, n int default 7 constraint positive check (n >= 0))`

func appending() topics.Stream { return topics.Stream{Table: "events", Append: true, Partitions: 2} }

// The three ways to insert must store what an upsert stores.
func TestAppendedRowsEqualThoseOfAStateStream(t *testing.T) {
	r := newRig(t, `
		create type mood as enum ('ok'); create type pair as (a int, b text); create domain short as varchar(9);
		create table state (id int primary key, small int2, big int8, f float8, s short, c char(3), m mood, j json, jb jsonb, ok bool, u uuid,
		                    day date, wall timestamp, at timestamptz, d int default 7, num numeric(6,2), tags text[], raw bytea, took interval, p pair);
		create table events (like state including defaults);
		create table statements (query text);
		create function note() returns trigger language plpgsql as $$ begin insert into statements values (current_query()); return null; end $$;
		create trigger note after insert on events execute function note()`).withTopic(1)
	r.define(topics.Stream{Table: "state", Foreign: true}, topics.Stream{Table: "events", Foreign: true, Append: true})
	const binary = `"small":-2,"big":9007199254740993,"f":0.1,"s":"é\t\\.\r\n","c":"a","m":"ok","j":{"a": "\n"},"jb":[1],"ok":true,` +
		`"u":"123e4567-e89b-12d3-a456-426614174000","day":"1969-12-31","wall":"1999-03-01T12:00:00.5","at":"2026-03-01T12:00:00+01:00"`
	for i, c := range []struct{ first, second, statement string }{
		{binary, `"ok":false,"s":"","big":null`, "format binary"},
		{binary + `,"num":1.005,"tags":["a\tb",null],"raw":"AP8=","took":"1h"`, `"s":"\\N","ok":"yes"`, "format text"},
		{binary + `,"d":1,"p":{"a":1,"b":"x"}`, `"s":"a"`, "insert into"},
	} {
		r.ProduceTo(0, time.Now(), fmt.Sprintf(`%d|{"id":%[1]d,%s}`, 2*i, c.first), fmt.Sprintf(`%d|{"id":%[1]d,%s}`, 2*i+1, c.second))
		r.Drain()
		require.Empty(t, r.reasons())
		require.Len(t, r.Literals(`table events`), 2*i+2)
		require.Equal(t, r.Literals(`select * from state order by id`), r.Literals(`select * from events order by id`))
		require.Contains(t, strings.Join(r.Literals(`table statements`), " "), c.statement)
		r.Exec(`truncate statements`)
	}
}

func TestAppendIsolatesRedrivesAndReplaysWithoutDuplicates(t *testing.T) {
	r := newRig(t, events)
	r.define(appending())
	r.ProduceTo(1, time.Now(), `|{"what":"a"}`, `|{"what":"a"}`, `k|{"what":"b","n":-1}`, `k|`, `k|{"what":"c","n":null}`, `|{"n":1}`, "\xff|"+`{"what":"d","n":2}`)
	r.Drain()
	const all = `select what, n from events order by id`
	require.Equal(t, []string{"(a,7)", "(a,7)", "(c,)", "(d,2)"}, r.Literals(all))
	require.Regexp(t, `positive.*\n.*deletes nothing.*\n.*what`, strings.Join(r.reasons(), "\n"))

	r.Exec(`alter table events drop constraint positive`)
	for range 2 { // a later record of its key supersedes nothing, and a second redrive adds nothing
		_, err := r.operator.Redrive(r.Ctx, "events", ops.Selection{})
		require.NoError(t, err)
		r.Drain()
		require.Equal(t, []string{"(a,7)", "(a,7)", "(c,)", "(d,2)", "(b,-1)"}, r.Literals(all))
		require.Len(t, r.reasons(), 2)
	}

	for _, from := range []time.Time{{}, time.Now().Add(-time.Hour)} {
		_, err := r.operator.Replay(r.Ctx, "events", from)
		require.ErrorContains(t, err, "inserted twice")
	}
	_, err := r.operator.Verify(r.Ctx, "events", nil)
	require.ErrorContains(t, err, "append stream")

	// The replay applies a record that was a dead letter, which a redrive must not apply again.
	r.Exec(`truncate events; alter table events alter what drop not null`)
	_, err = r.operator.Replay(r.Ctx, "events", time.Time{})
	require.NoError(t, err)
	_, err = r.operator.Redrive(r.Ctx, "events", ops.Selection{})
	require.NoError(t, err)
	r.Drain()
	require.Equal(t, []string{"(a,7)", "(a,7)", "(b,-1)", "(c,)", "(,1)", "(d,2)"}, r.Literals(all))
	require.Len(t, r.reasons(), 1)
}

func TestEachRecordIsAppendedOnceWhileWorkersAndConnectionsComeAndGo(t *testing.T) {
	r := newRig(t, events)
	stream := appending()
	stream.MaxBatch, stream.Window = 50, 5*time.Millisecond
	r.define(stream)
	address, err := url.Parse(r.URL)
	require.NoError(t, err)
	address.RawQuery += "&application_name=victim"
	r.Settings.Postgres = testenv.PoolOn(t, address.String())
	r.StartSink()
	const rounds, each = 12, 500
	stop := func() {}
	for round := range rounds {
		var lines []string
		for n := range each {
			lines = append(lines, fmt.Sprintf(`|{"what":"a","n":%d}`, round*each+n))
		}
		r.ProduceTo(int32(round%2), time.Now(), lines...)
		if round%4 == 1 {
			stop()
			stop = r.StartSink().Stop
		}
		r.AwaitQuery(fmt.Sprintf(`select count(*) > 0 from events where n = %d`, round*each), "t")
		r.Exec(`select pg_terminate_backend(pid) from pg_stat_activity where datname = current_database() and application_name = 'victim' and xact_start is not null`)
	}
	r.AwaitQuery(`select sum(next_offset) from writebehind.checkpoints`, fmt.Sprint(rounds*each))
	require.Equal(t, []string{fmt.Sprintf("(%d,%[1]d)", rounds*each)}, r.Literals(`select count(*), count(distinct n) from events`))
}

func TestAppendNeedsOnlyInsertAndObeysRowSecurity(t *testing.T) {
	r := newRig(t, events+`; alter table events enable row level security; create policy p on events for insert with check (what <> 'no')`)
	r.define(appending())
	role := pgx.Identifier{r.Topic()}.Sanitize()
	r.Exec(fmt.Sprintf(`create role %s; grant insert on events to %[1]s; grant usage on schema writebehind to %[1]s;
		grant all on all tables in schema writebehind to %[1]s`, role))
	t.Cleanup(func() { r.Exec(fmt.Sprintf(`drop owned by %s; drop role %[1]s`, role)) })
	r.Settings.Postgres = testenv.PoolOn(t, r.URL+"&role="+r.Topic())
	r.ProduceTo(0, time.Now(), `|{"what":"a"}`, `|{"what":"no"}`, `|{"what":"b"}`)
	r.Drain()
	require.Equal(t, []string{"(a)", "(b)"}, r.Literals(`select what from events order by id`))
	require.Len(t, r.reasons(), 1)

	operator, err := ops.New(ops.Config{Kafka: r.Kafka, Postgres: r.Settings.Postgres})
	require.NoError(t, err)
	defer operator.Close()
	_, findings := operator.Check(r.Ctx, r.Settings.Streams)
	for _, f := range findings {
		require.True(t, f.Warning || f.Stream == "", f.Problem)
	}
	_, err = operator.Replay(r.Ctx, "events", time.Time{})
	require.ErrorContains(t, err, "cannot tell whether")
}

func TestAppendRefusesACompactedTopic(t *testing.T) {
	r := newRig(t, events)
	_, err := kadm.NewClient(r.Client).CreateTopic(r.Ctx, 2, 1, map[string]*string{"cleanup.policy": new("compact")}, r.Topic())
	require.NoError(t, err)
	testenv.Eventually(t, "init names the compaction", func() bool {
		err := sinkworker.Init(r.Ctx, r.SinkConfig(r.with(appending())))
		require.Error(t, err)
		return strings.Contains(err.Error(), "drops records of an append stream")
	})
}

type event struct {
	What string
	N    *int `json:",omitzero"`
}

type eventStore interface {
	Put(context.Context, string, event, ...ingest.WriteOption) (ingest.Receipt, error)
	Get(context.Context, string, ...ingest.ReadOption) (event, error)
	Delete(context.Context, string, ...ingest.WriteOption) (ingest.Receipt, error)
	Update(context.Context, string, func(event, bool) (event, error), ...ingest.WriteOption) (ingest.Receipt, error)
	Flush(context.Context) error
}

func TestStoresOpenAnAppendStreamWriteOnly(t *testing.T) {
	r := newRig(t, events)
	r.define(appending())
	r.StartSink()
	onServers, err := ingest.OpenWith(r.Ctx, r.Connect(), topics.Stream{Name: "events"}, ingest.Options[string, event]{Strict: true})
	require.NoError(t, err)
	inMemory, err := ingesttest.New[string, event](r.Settings.Streams[0])
	require.NoError(t, err)
	for _, store := range []eventStore{onServers, inMemory} {
		for _, key := range []string{"", "", "k", "k"} {
			_, err := store.Put(r.Ctx, key, event{What: "a" + key})
			require.NoError(t, err)
		}
		require.NoError(t, store.Flush(r.Ctx))
		_, err = store.Get(r.Ctx, "k")
		require.ErrorIs(t, err, ingest.ErrWriteOnly)
		_, err = store.Update(r.Ctx, "k", func(e event, _ bool) (event, error) { return e, nil })
		require.ErrorIs(t, err, ingest.ErrWriteOnly)
		_, err = store.Delete(r.Ctx, "k")
		require.ErrorIs(t, err, ingest.ErrInvalid)
	}
	require.Equal(t, []string{"(a,7)", "(a,7)", "(ak,7)", "(ak,7)"}, r.Literals(`select what, n from events order by 1`))
	kept, err := inMemory.Appended()
	require.NoError(t, err)
	require.Equal(t, []event{{What: "a"}, {What: "a"}, {What: "ak"}, {What: "ak"}}, kept)
	_, err = onServers.Put(r.Ctx, "", event{What: "x", N: new(-1)}, ingest.WriteThrough())
	require.ErrorContains(t, err, "positive")

	bare := r.Connect(func(c *ingest.Config) { c.Postgres = nil })
	keyless, err := ingest.Open[struct{}, event](r.Ctx, bare, r.Settings.Streams[0])
	require.NoError(t, err)
	receipts, err := keyless.PutMany(r.Ctx, make([]ingest.Entry[struct{}, event], 600))
	require.NoError(t, err)
	require.NotEqual(t, receipts[0].Partition, receipts[256].Partition)
	require.NoError(t, keyless.Flush(r.Ctx))
	require.Equal(t, []string{"(600)"}, r.Literals(`select count(*) from events where what = ''`))
}
