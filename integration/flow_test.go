package integration

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/internal/postgres"
	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/internal/testkit/testrig"
	"github.com/writebehind/writebehind/sinkworker"
	"github.com/writebehind/writebehind/topics"
)

// fillBacklog writes new keys until one is refused or blocks, and returns how many were taken.
func fillBacklog(r *testrig.Rig, scores *ingest.Store[int64, score]) (n int64) {
	r.T.Helper()
	r.Eventually("a write meets the limit", func() bool {
		ctx, cancel := context.WithCancel(r.Ctx)
		defer cancel()
		done := make(chan error, 1)
		go func() {
			_, err := scores.Put(ctx, n, score{"x", n})
			done <- err
		}()
		r.Eventually("the write ends or blocks", func() bool { return len(done) > 0 || scores.Stats().Backpressured > 0 })
		cancel()
		err := <-done
		if err == nil {
			n++
			return false
		}
		require.ErrorIs(r.T, err, ingest.ErrBackpressure)
		require.ErrorIs(r.T, err, ingest.ErrNotWritten)
		return true
	})
	return n
}

func TestBackpressureOnEachBound(t *testing.T) {
	t.Parallel()
	for name, limit := range map[string]ingest.Backlog{"keys": {Keys: 10}, "bytes": {Bytes: 3000}, "age": {Age: 300 * time.Millisecond}, "records": {Records: 10}} {
		for policy, policyName := range map[ingest.LimitPolicy]string{ingest.Block: "block", ingest.Fail: "fail"} {
			t.Run(name+" "+policyName, func(t *testing.T) {
				t.Parallel()
				r := testrig.New(t, scoresTable, topics.Stream{Window: time.Hour})
				scores := testrig.Open(r, scoreOptions{Limit: limit, AtLimit: policy})
				n := fillBacklog(r, scores)
				backlog := scores.Stats().Backlog
				switch name {
				case "keys":
					require.EqualValues(t, 10, n)
				case "bytes":
					require.InDelta(t, 2700, backlog.Bytes, 300)
				}
				require.GreaterOrEqual(t, backlog.Age, limit.Age)
				require.GreaterOrEqual(t, backlog.Records, limit.Records)
				require.EqualValues(t, n-1, get(r, scores, n-1).Points, "reads go on at the limit")

				r.StartSink() // its window is an hour, so only the writer's signal can make room
				r.Eventually("there is room again", func() bool {
					_, err := scores.Put(r.Ctx, n, score{})
					require.True(t, err == nil || policy == ingest.Fail, err)
					return err == nil
				})
			})
		}
	}
}

func TestAtTheLimitAWriteCanDegradeToWriteThrough(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, scoresTable, topics.Stream{Window: time.Hour})
	scores := testrig.Open(r, scoreOptions{Limit: ingest.Backlog{Keys: 1}, AtLimit: ingest.Degrade})
	put(r, scores, 1, score{"behind", 1})
	done := make(chan ingest.Pending, 1)
	go func() { done <- scores.PutAsync(r.Ctx, 2, score{"through", 2}) }()
	r.Eventually("it is in the journal", func() bool { return scores.Stats().Acknowledged == 2 })
	require.Empty(t, done, "even an asynchronous write waits")
	require.EqualValues(t, 1, scores.Stats().Backlog.Keys)

	r.StartSink()
	_, err := (<-done).Wait(r.Ctx)
	require.NoError(t, err)
	require.Contains(t, r.Rows(), "2|through|2")
	require.Equal(t, score{"through", 2}, get(r, scores, 2))
}

func TestTheHighWaterMarkIsReportedBothWays(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, scoresTable, topics.Stream{})
	told := make(chan bool, 10)
	scores := testrig.Open(r, scoreOptions{HighWater: ingest.Backlog{Records: 3}, OnHighWater: func(b ingest.Backlog, above bool) { told <- above && b.Records >= 3 }})
	for i := range int64(3) {
		put(r, scores, i, score{})
	}
	require.True(t, <-told)
	r.Drain()
	require.False(t, <-told)
}

func TestWaitersDoNotSitOutTheWindowButPausesHold(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, scoresTable, topics.Stream{Partitions: 1, Window: time.Hour})
	s := r.StartSink()
	scores := testrig.Open(r, scoreOptions{})
	put(r, scores, 1, score{"through", 1}, ingest.WriteThrough())
	r.RequireRows("1|through|1")
	put(r, scores, 2, score{"flushed", 2})
	time.Sleep(300 * time.Millisecond)
	require.Len(t, r.Rows(), 1, "without a waiter the window stays open")
	require.NoError(t, scores.Flush(r.Ctx))
	require.Len(t, r.Rows(), 2)

	require.NoError(t, postgres.SetPaused(r.Ctx, r.Pool, r.Stream.Name, "maintenance"))
	receipt := put(r, scores, 3, score{"paused", 3})
	require.ErrorIs(t, scores.Wait(briefly(r), receipt), ingest.ErrNotFlushed)
	s.Stop()
	s = r.StartSink()
	require.Contains(t, s.Await(sinkworker.Paused).Reason, "maintenance")
	r.Eventually("a paused worker is in its group", func() bool { return s.StreamStats().Partitions == 1 })
	require.NoError(t, s.Ready())
	require.Error(t, scores.Flush(briefly(r)))
	require.Len(t, r.Rows(), 2)

	require.NoError(t, postgres.SetPaused(r.Ctx, r.Pool, r.Stream.Name, ""))
	require.NoError(t, scores.Wait(r.Ctx, receipt))
	require.Len(t, r.Rows(), 3)
}

func TestFlushHours(t *testing.T) {
	t.Parallel()
	hours := func(from, to time.Duration) func(*sinkworker.Config) {
		now := time.Now().UTC()
		return func(c *sinkworker.Config) {
			c.Streams[0].FlushHours = []string{now.Add(from).Format("15:04") + "-" + now.Add(to).Format("15:04")}
		}
	}
	r := testrig.New(t, scoresTable, topics.Stream{})
	scores := testrig.Open(r, scoreOptions{})
	receipt := put(r, scores, 1, score{"ada", 1})
	s := r.StartSink(hours(time.Hour, 2*time.Hour))
	require.Contains(t, s.Await(sinkworker.Paused).Reason, "flush hours")
	require.ErrorIs(t, scores.Wait(briefly(r), receipt), ingest.ErrNotFlushed)
	s.Stop()
	r.RequireRows()

	weekly := func(c *sinkworker.Config) { c.Streams[0].FlushHours = []string{"Sun 01:00-02:00"} }
	require.ErrorContains(t, sinkworker.Init(r.Ctx, r.SinkConfig(weekly)), "raise the retention")
	s = r.StartSink(weekly)
	require.Contains(t, s.Await(sinkworker.Held).Reason, "raise the retention")
	s.Stop()

	r.Drain(hours(-time.Hour, time.Hour))
	r.RequireRows("1|ada|1")
}

func TestTheRowRateIsLimited(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, `create table t (id int primary key, points int, at timestamptz default clock_timestamp())`, topics.Stream{})
	r.Produce(scoreLines(500, func(int) int { return 1 })...)
	began := time.Now()
	r.Drain(func(c *sinkworker.Config) { c.MaxRowsPerSecond = 200 })
	// The first 50 are the burst. A slow machine can only make this longer.
	require.GreaterOrEqual(t, time.Since(began), 2250*time.Millisecond)
	require.Len(t, r.Rows(), 500)
}

func writing(writer sinkworker.Writer) func(*sinkworker.Config) {
	return func(c *sinkworker.Config) { c.Writers = map[string]sinkworker.Writer{c.Streams[0].Name: writer} }
}

func TestPartitionsFlushSideBySideUpToTheLimit(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, scoresTable, topics.Stream{Partitions: 6})
	r.Produce(scoreLines(100, func(int) int { return 1 })...)
	var running atomic.Int32
	release := make(chan struct{})
	r.StartSink(func(c *sinkworker.Config) { c.MaxTransactions = 2 }, writing(func(ctx context.Context, _ pgx.Tx, _ []sinkworker.Change) error {
		running.Add(1)
		defer running.Add(-1)
		select {
		case <-release:
		case <-ctx.Done():
		}
		return nil
	}))
	defer close(release)
	r.Eventually("two run at once", func() bool { return running.Load() == 2 })
	time.Sleep(500 * time.Millisecond)
	require.EqualValues(t, 2, running.Load())
}

func TestWithoutCoalescingTriggersSeeEveryWriteInOrder(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, `create table t (region text, id int, n int, primary key (region, id)); create table seen (place serial, what text);
		create function see() returns trigger language plpgsql as $$ begin
			insert into seen (what) values (tg_op || ' ' || coalesce(new.id, old.id) || ' ' || coalesce(new.n, old.n)); return null; end $$;
		create trigger see after insert or update or delete on t for each row execute function see()`,
		topics.Stream{Partitions: 12, NoCoalescing: true, PartitionBy: []string{"region"}})
	type key struct {
		Region string
		ID     int
	}
	store := testrig.Open(r, ingest.Options[key, counter]{})
	partitions := map[int32]bool{}
	for i, id := range []int{9, 1, 9, 5, 9} {
		partitions[put(r, store, key{"eu", id}, counter{N: int64(i + 1)}).Partition] = true
	}
	_, err := store.Delete(r.Ctx, key{"eu", 1})
	require.NoError(t, err)
	require.Len(t, partitions, 1, "partition_by keeps a region together")
	r.Drain()
	require.Equal(t, []string{"INSERT 9 1", "INSERT 1 2", "UPDATE 9 3", "INSERT 5 4", "UPDATE 9 5", "DELETE 1 2"}, r.Query("select what from seen order by place"))
}

func TestACustomWriterKeepsFencingRetriesAndIsolation(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, countersTable+`; create table ledger (key text, change jsonb check (change->>'n' <> '13'))`, adding(topics.Stream{Partitions: 1}))
	r.Produce(`1|{"n":1}`, `1|{"N":2,"note":"x"}`, `2|{"n":13}`, `3|{"n":3}`, `4|`, `5|{"n":"junk"}`, `6|{"n":6}`)
	var failOnce sync.Once
	stats := r.Drain(writing(func(ctx context.Context, tx pgx.Tx, batch []sinkworker.Change) (err error) {
		if tx.Commit(ctx) == nil {
			return errors.New("a writer must not be able to commit")
		}
		for _, change := range batch {
			if change.Key == "3" {
				return fmt.Errorf("%w: three is not allowed", sinkworker.ErrReject)
			}
			if _, err := tx.Exec(ctx, `insert into ledger values ($1, $2)`, change.Key, change.Value); err != nil {
				return err
			}
		}
		failOnce.Do(func() { err = errors.New("a passing failure, after the writes") })
		return err
	}))
	require.Equal(t, []string{"1|3|x", "4|NULL|NULL", "6|6|NULL"},
		r.Query(`select key, sum((change->>'n')::int), max(change->>'note') from ledger group by 1 order by 1`))
	r.RequireRows()
	r.RequireDead(map[string]string{"2": "ledger_change_check", "3": "three is not allowed", "5": "junk"})
	require.EqualValues(t, 1, stats.PassingRetries)
}

func TestASmallMemoryBudgetStillDrainsManyPartitions(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, scoresTable, topics.Stream{Partitions: 24, Window: time.Hour})
	r.Produce(scoreLines(20_000, func(i int) int { return i })...)
	r.Drain(func(c *sinkworker.Config) { c.MemoryBytes = 32 << 10 })
	require.Equal(t, []string{"20000"}, r.Query("select count(*) from t"))
}

func TestAWriteThroughBatchSharesItsLooksAtTheCheckpoints(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, scoresTable, topics.Stream{})
	r.StartSink()
	pool := testenv.PoolOn(t, r.URL)
	scores := testrig.Open(r, scoreOptions{}, func(c *ingest.Config) { c.Postgres = pool })
	entries := make([]ingest.Entry[int64, score], 4000)
	for i := range entries {
		entries[i].Key = int64(i)
	}
	_, err := scores.PutMany(r.Ctx, entries, ingest.WriteThrough())
	require.NoError(t, err)
	require.Equal(t, []string{"4000"}, r.Query("select count(*) from t"))
	require.Less(t, pool.Stat().AcquireCount(), int64(len(entries)))
}
