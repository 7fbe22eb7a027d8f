package integration

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/internal/model"
	"github.com/writebehind/writebehind/internal/testkit/testrig"
	"github.com/writebehind/writebehind/sinkworker"
	"github.com/writebehind/writebehind/topics"
)

// neighbours initialises n more streams, on tables other0, other1 and so on.
func neighbours(r *testrig.Rig, n int) (others []*testrig.Rig) {
	for i := range n {
		table := fmt.Sprint("other", i)
		r.Exec("create table " + table + " (id bigint primary key, name text default 'none', points bigint)")
		others = append(others, r.Sibling(topics.Stream{Table: table}))
	}
	return others
}

// sharing gives a sink the other streams too, and a pool of its own. No transaction times out, so only
// the sharing itself can free a connection.
func sharing(r *testrig.Rig, others []*testrig.Rig, connections int32) func(*sinkworker.Config) {
	config := r.Pool.Config()
	config.MaxConns = connections
	pool, err := pgxpool.NewWithConfig(r.Ctx, config)
	require.NoError(r.T, err)
	r.T.Cleanup(pool.Close)
	return func(c *sinkworker.Config) {
		c.Postgres, c.MaxTransactions, c.TransactionTimeout, c.ShutdownTimeout = pool, 8, time.Hour, 100*time.Millisecond
		for _, other := range others {
			c.Streams = append(c.Streams, other.Stream)
		}
	}
}

func onePointEach(n int) []string { return scoreLines(n, func(int) int { return 1 }) }

func TestLockedTablesStarveNoOtherStream(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name        string
		connections int32
		lockFirst   bool
	}{{"one connection", 1, false}, {"three connections", 3, false}, {"locked before the start", 2, true}} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			r := testrig.New(t, scoresTable, topics.Stream{Partitions: 1})
			others := neighbours(r, 3)
			const lock = "lock table other0, other1, other2"
			var locker pgx.Tx
			if c.lockFirst {
				locker = r.Begin(lock)
			}
			s := r.StartSink(sharing(r, others, c.connections))
			if !c.lockFirst {
				s.AwaitReady()
				locker = r.Begin(lock)
			}
			for _, other := range others {
				other.Produce(onePointEach(10)...)
			}
			for _, other := range others {
				s.AwaitReason(other, sinkworker.Waiting, "waiting for a lock on table public."+other.Stream.Table)
			}
			require.ErrorContains(t, s.Ready(), "waiting for a lock")

			r.Produce(onePointEach(20)...)
			r.AwaitCount(20)
			s.Await(sinkworker.Running)

			require.NoError(t, locker.Rollback(r.Ctx))
			for _, other := range others {
				other.AwaitCount(10)
				require.Empty(t, other.Letters(model.StateOpen))
			}
			s.AwaitReady()
		})
	}
}

func TestALockedRowShowsInTheState(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, scoresTable+"; insert into t values (1, 'old', 0)", topics.Stream{})
	locker := r.Begin("select from t for update")
	r.Produce(`1|{"name":"new"}`)
	s := r.StartSink()
	s.AwaitReason(r, sinkworker.Waiting, "waiting for a lock while writing to public.t")
	require.NoError(t, locker.Rollback(r.Ctx))
	r.AwaitRows("1|new|NULL")
	s.Await(sinkworker.Running)
}

func TestALongFlushIsNotFailed(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, scoresTable, topics.Stream{Partitions: 1})
	slow := neighbours(r, 1)[0]
	r.Exec(`create function slowly() returns trigger language plpgsql as $$ begin perform pg_sleep(7); return null; end $$;
		create trigger slowly after insert on other0 for each row execute function slowly()`)
	slow.Produce(`1|{}`)
	s := r.StartSink(sharing(r, []*testrig.Rig{slow}, 2))
	r.Eventually("the long flush has the only slot", func() bool {
		return len(r.Query("select from pg_stat_activity where datname = current_database() and wait_event = 'PgSleep'")) > 0 || s.Stats()[slow.Stream.Name].Rows > 0
	})
	r.Produce(`1|{}`)
	r.AwaitCount(1)
	slow.AwaitCount(1)
	require.Zero(t, s.Stats()[slow.Stream.Name].PassingRetries)
}

func TestBlockedWritersStarveNoOtherStream(t *testing.T) {
	t.Parallel()
	for _, heedsContext := range []bool{true, false} {
		t.Run(fmt.Sprint("they heed their context: ", heedsContext), func(t *testing.T) {
			t.Parallel()
			r := testrig.New(t, scoresTable, topics.Stream{Partitions: 1})
			others := neighbours(r, 2)
			unblocked := make(chan struct{})
			unblock := sync.OnceFunc(func() { close(unblocked) })
			defer unblock()
			writers := map[string]sinkworker.Writer{}
			for _, other := range others {
				other.Produce(`1|{}`)
				writers[other.Stream.Name] = func(ctx context.Context, tx pgx.Tx, batch []sinkworker.Change) error {
					var interrupted <-chan struct{}
					if heedsContext {
						interrupted = ctx.Done()
					}
					select {
					case <-unblocked:
					case <-interrupted:
						return fmt.Errorf("%w: %w", sinkworker.ErrReject, ctx.Err())
					}
					_, err := tx.Exec(context.WithoutCancel(ctx), "insert into "+other.Stream.Table+" (id) values ($1::text::int)", batch[0].Key)
					return err
				}
			}
			s := r.StartSink(sharing(r, others, 3), func(c *sinkworker.Config) { c.Writers = writers })
			for _, other := range others {
				s.AwaitReason(other, sinkworker.Waiting, "the custom writer has not returned")
			}
			require.ErrorContains(t, s.Ready(), "the custom writer has not returned")

			r.Produce(onePointEach(20)...)
			r.AwaitCount(20)

			unblock()
			s.AwaitReady()
			for _, other := range others {
				other.AwaitCount(1)
				require.Empty(t, other.Letters(model.StateOpen))
			}
		})
	}
}

// The limit allows one row a second. If retries paid for their rows, each would put the healthy stream
// off by a second, and there could be no more of them than seconds.
func TestAHeldStreamSpendsNoRate(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, scoresTable, topics.Stream{Partitions: 1})
	held := neighbours(r, 3)
	r.Exec(`create function broken() returns trigger language plpgsql as $$ begin insert into missing values (1); return new; end $$`)
	for _, other := range held {
		r.Exec("create trigger broken before insert on " + other.Stream.Table + " for each row execute function broken()")
		other.Produce(onePointEach(10)...)
	}
	s := r.StartSink(sharing(r, held, 5), func(c *sinkworker.Config) { c.MaxRowsPerSecond = 1 })
	for _, other := range held {
		s.AwaitReason(other, sinkworker.Held, "missing")
	}
	began := time.Now()
	retries := func() (n int64) {
		for _, other := range held {
			n += s.Stats()[other.Stream.Name].SetupRetries
		}
		return n
	}
	before := retries()
	r.Eventually("the retries outnumber the rows that the limit has allowed", func() bool {
		return retries()-before > int64(time.Since(began).Seconds())+10
	})
	r.Produce(onePointEach(3)...)
	r.AwaitCount(3)
}

func TestDeadLettersAreStoredAndRedrivenWithinTheMemoryBound(t *testing.T) {
	t.Parallel()
	const memory = 2 << 20
	for _, c := range []struct {
		name               string
		letters, valueSize int
		mostAtOnce         int // more would not fit in memory
	}{{"large", 24, 200_000, 2}, {"small", 5000, 1, 500}} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			r := testrig.New(t, scoresTable, topics.Stream{Partitions: 1})
			var lines []string
			for i := range c.letters {
				lines = append(lines, fmt.Sprintf(`%d|{"extra":"%s"}`, i, strings.Repeat("x", c.valueSize)))
			}
			r.Produce(lines...)
			bounded := func(c *sinkworker.Config) { c.MemoryBytes = memory }
			requireSmallTransactions := func(table string) {
				t.Helper()
				require.Equal(t, []string{fmt.Sprint(c.letters, "|t")},
					r.Query(fmt.Sprintf("select sum(n), max(n) <= %d from (select count(*) n from %s group by xmin::text) x", c.mostAtOnce, table)))
			}
			r.Drain(bounded)
			requireSmallTransactions("writebehind.dead_letters")

			r.Exec("alter table t add extra text")
			r.Redrive()
			r.Drain(bounded)
			requireSmallTransactions("t")
			require.Empty(t, r.Letters(model.StateOpen))
		})
	}
}
