package integration

import (
	"context"
	"fmt"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/internal/journal"
	"github.com/writebehind/writebehind/internal/testkit/faultproxy"
	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/internal/testkit/testrig"
	"github.com/writebehind/writebehind/sinkworker"
	"github.com/writebehind/writebehind/topics"
)

const (
	backUp  = `create table rows_then as table t; create table checkpoints_then as table writebehind.checkpoints`
	restore = `lock writebehind.checkpoints; delete from t; insert into t table rows_then; delete from writebehind.checkpoints; insert into writebehind.checkpoints table checkpoints_then`
)

func TestAnOlderCopyOfTheDatabaseIsRefilled(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, countersTable, adding(topics.Stream{}))
	r.Produce(`1|{"n":1}`, `2|{"n":1}`, `3|{"n":1}`)
	r.Drain()
	r.Pool.Reset() // a template must have no connection
	old := *r
	old.URL = testenv.Database(t)
	server := testenv.Pool(t)
	r.Eventually("the copy is made", func() bool {
		_, _ = server.Exec(r.Ctx, "drop database "+databaseOf(old.URL)) // it is gone after the first try
		_, err := server.Exec(r.Ctx, "create database "+databaseOf(old.URL)+" template "+databaseOf(r.URL))
		return err == nil
	})
	old.Pool = testenv.PoolOn(t, old.URL)

	r.Produce(`1|{"n":10}`, `2|`, `4|{"n":4}`)
	r.Drain()
	old.RequireRows("1|1|new", "2|1|new", "3|1|new")
	old.Drain() // in the same group, whose offsets are at the end
	old.RequireRows("1|11|new", "3|1|new", "4|4|new")
}

func databaseOf(address string) string {
	parsed, _ := url.Parse(address)
	return strings.TrimPrefix(parsed.Path, "/")
}

func TestARestoreUnderAnIdleSinkAndCacheIsNoticed(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, countersTable+`; insert into t values (1, 100)`, adding(topics.Stream{}))
	r.Exec(backUp)
	s := r.StartSink()
	counters := testrig.Open(r, counterOptions{})
	put(r, counters, 1, counter{N: 1}, ingest.WriteThrough())

	r.Exec(restore)
	require.NoError(t, counters.Flush(r.Ctx))
	r.RequireRows("1|101|new")

	s.Stop()
	r.Exec(restore)
	counters.InvalidateAll()
	require.EqualValues(t, 101, get(r, counters, 1).N, "with no sink, the store recovers from the journal itself")
	r.RequireRows("1|100|new")
}

func TestALostCommitReplyAppliesAndAnnouncesOnce(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, countersTable, adding(topics.Stream{Partitions: 1}))
	r.Produce(`1|{"n":1}`, `1|{"n":"junk"}`, `1|{"n":1}`)
	pool, proxy := r.ProxiedPool()
	dropped := proxy.DropReply(faultproxy.PostgresCommit)
	s := r.StartSink(func(c *sinkworker.Config) { c.Postgres = pool })
	<-dropped
	r.Produce(`1|{"n":10}`)
	r.Eventually("it has gone on", func() bool { return r.Stored().Checkpoints[0].Offset == 4 })
	r.RequireRows("1|12|new")
	require.EqualValues(t, 1, s.StreamStats().DeadLetters)
	require.Positive(t, s.StreamStats().PassingRetries)
}

func TestALostProduceReplyWritesOnce(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, countersTable, adding(topics.Stream{Partitions: 1}))
	cluster, proxy := r.ProxiedKafka()
	counters := testrig.Open(r, counterOptions{}, func(c *ingest.Config) { c.Kafka = cluster })
	dropped := proxy.DropReply(faultproxy.KafkaProduce)
	put(r, counters, 1, counter{N: 1})
	<-dropped
	require.EqualValues(t, 1, get(r, counters, 1, ingest.Strong()).N)
}

func TestStaleGroupOffsetsRepeatNothing(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, countersTable, adding(topics.Stream{Partitions: 1}))
	r.Produce(`1|{"n":1}`)
	r.Drain()
	var offsets kadm.Offsets
	offsets.AddOffset(r.Stream.Name, 0, 0, -1)
	require.NoError(t, kadm.NewClient(r.Client).CommitAllOffsets(r.Ctx, r.Stream.Name, offsets))
	r.Produce(`1|{"n":10}`)
	r.Drain()
	r.RequireRows("1|11|new")
}

func TestWorkersOfTwoGroupsFenceEachOther(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, countersTable, adding(topics.Stream{Partitions: 1, Window: 50 * time.Millisecond}))
	a, b := r.StartSink(), r.StartSink(func(c *sinkworker.Config) { c.Group += "-other" })
	n := 0
	r.Eventually("a flush has been fenced", func() bool {
		r.Produce(`1|{"n":1}`)
		n++
		return a.StreamStats().Fenced+b.StreamStats().Fenced > 2
	})
	r.Eventually("all is applied", func() bool { return r.Stored().Checkpoints[0].Offset == int64(n) })
	r.RequireRows(fmt.Sprintf("1|%d|new", n))
}

func TestWhilePostgresIsDown(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, scoresTable+`; insert into t values (1, 'cached', 1), (2, 'not cached', 2)`, topics.Stream{})
	pool, proxy := r.ProxiedPool()
	s := r.StartSink(func(c *sinkworker.Config) { c.Postgres = pool })
	s.Await(sinkworker.Running)
	scores := testrig.Open(r, scoreOptions{MaxStaleness: patience}, func(c *ingest.Config) { c.Postgres = pool })
	get(r, scores, 1)

	nobody := r.StartProxy(faultproxy.Raw, proxy.Addr())
	nobody.Close()
	proxy.SetTarget(nobody.Addr())
	proxy.Cut()
	receipt := put(r, scores, 3, score{"written", 3})
	require.Equal(t, []string{"cached", "written"}, []string{get(r, scores, 1).Name, get(r, scores, 3).Name})
	_, err := scores.Get(r.Ctx, 2)
	require.ErrorContains(t, err, "postgres")
	s.Await(sinkworker.Waiting)
	require.Error(t, s.Ready())
	r.Eventually("the lag keeps growing", func() bool {
		stats := s.StreamStats()
		return stats.LagRecords == 1 && stats.Lag > 3*time.Second && stats.RetentionLeft < stats.Horizon-3*time.Second && scores.Stats().Backlog.Age > 2*time.Second
	})

	address, _ := url.Parse(r.URL)
	proxy.SetTarget(address.Host)
	require.NoError(t, scores.Wait(r.Ctx, receipt))
	r.RequireDead(nil)
	s.Await(sinkworker.Running)
	require.Less(t, strings.Count(r.Logs.String(), "\n"), 25, "an outage does not flood the log")
}

func TestWhileKafkaIsDown(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, scoresTable, topics.Stream{})
	cluster, proxy := r.ProxiedKafka()
	client := r.Connect(func(c *ingest.Config) { c.Kafka = cluster })
	scores, err := ingest.OpenWith(r.Ctx, client, r.Stream, scoreOptions{MaxStaleness: time.Second, ReadTimeout: patience})
	require.NoError(t, err)
	put(r, scores, 1, score{"before", 1})

	proxy.SetBlackHole(true)
	pending := scores.PutAsync(r.Ctx, 1, score{"during", 2})
	_, err = pending.Wait(briefly(r))
	require.ErrorIs(t, err, ingest.ErrOutcomeUnknown)
	require.ErrorIs(t, err, context.DeadlineExceeded)
	_, err = scores.Get(briefly(r), 1, ingest.Strong())
	require.ErrorIs(t, err, ingest.ErrBehind)
	r.Eventually("plain reads say that they are behind", func() bool {
		value, err := scores.Get(briefly(r), 1)
		require.NotEqual(t, "during", value.Name)
		return err != nil
	})
	cancelled, cancel := context.WithCancel(r.Ctx)
	cancel()
	_, err = scores.Put(cancelled, 2, score{})
	require.ErrorIs(t, err, ingest.ErrNotWritten)

	proxy.Heal()
	proxy.Cut()
	_, err = pending.Wait(r.Ctx)
	require.NoError(t, err)
	require.Equal(t, "during", get(r, scores, 1).Name)

	proxy.SetBlackHole(true)
	scores.PutAsync(r.Ctx, 1, score{})
	require.ErrorIs(t, client.Close(briefly(r)), ingest.ErrOutcomeUnknown)
}

func TestAStatementTimeoutMakesTheBatchesSmaller(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, scoresTable+`;
		create function slow() returns trigger language plpgsql as $$ begin
			if (select count(*) from batch) > 10 then raise exception 'too slow' using errcode = 'query_canceled'; end if; return null; end $$;
		create trigger slow after insert on t referencing new table as batch for each statement execute function slow()`, topics.Stream{Partitions: 1})
	r.Produce(scoreLines(40, func(int) int { return 1 })...)
	r.Drain()
	require.Len(t, r.Rows(), 40)
}

func TestAbortedRecordsNeverApplyAndADrainEnds(t *testing.T) {
	t.Parallel()
	testenv.RealKafka(t)
	r := testrig.New(t, countersTable, adding(topics.Stream{Partitions: 1}))
	producer, err := r.Kafka.NewClient(kgo.TransactionalID(r.Stream.Name), kgo.DefaultProduceTopic(r.Stream.Name))
	require.NoError(t, err)
	defer producer.Close()
	for i, outcome := range []kgo.TransactionEndTry{kgo.TryAbort, kgo.TryCommit, kgo.TryAbort, kgo.TryAbort, kgo.TryCommit, kgo.TryAbort} {
		require.NoError(t, producer.BeginTransaction())
		require.NoError(t, producer.ProduceSync(r.Ctx, kgo.KeyStringRecord("1", fmt.Sprintf(`{"n":1e%d}`, i+1))).FirstErr())
		r.Produce(`1|{"n":1}`)
		require.NoError(t, producer.EndTransaction(r.Ctx, outcome))
	}
	require.EqualValues(t, 100106, get(r, testrig.Open(r, counterOptions{}), 1, ingest.Strong()).N)
	r.Eventually("the last marker is written", func() bool {
		ends, err := journal.Ends(r.Ctx, r.Client, r.Stream.Name, 1)
		return err == nil && ends[0] == 18
	})
	r.Drain()
	r.RequireRows("1|100106|new")
	require.EqualValues(t, 18, r.Stored().Checkpoints[0].Offset)
}

func TestABatchTooLargeToDecompressHoldsItsStream(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, scoresTable, topics.Stream{Partitions: 1})
	r.Produce(`1|{"name":"` + strings.Repeat("x", 100_000) + `"}`)
	s := r.StartSink(func(c *sinkworker.Config) { c.Kafka.Options = []kgo.Opt{kgo.MaxDecompressBatchBytes(50_000)} })
	require.Contains(t, s.Await(sinkworker.Held).Reason, "max_decompressed_bytes")
	s.Stop()
	r.Drain()
	require.Equal(t, []string{"100000"}, r.Query("select length(name) from t"))
}
