package integration

import (
	"context"
	"runtime"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/internal/model"
	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/internal/testkit/testrig"
	"github.com/writebehind/writebehind/sinkworker"
	"github.com/writebehind/writebehind/topics"
)

func shortShutdown(c *sinkworker.Config) { c.ShutdownTimeout = 100 * time.Millisecond }

// requireStops fails the test, and does not hang, if Run never returns.
func requireStops(t *testing.T, s *testrig.Sink) {
	t.Helper()
	var stopped atomic.Bool
	go func() {
		s.Stop()
		stopped.Store(true)
	}()
	testenv.Eventually(t, "Run has returned", stopped.Load)
}

func TestAWriterThatCrashesHoldsItsStream(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		crash  func(context.Context, pgx.Tx)
		reason string
	}{
		"panic, with its stack": {func(context.Context, pgx.Tx) { panic("boom") }, "sink_callbacks_test.go"},
		"panic with ErrReject":  {func(context.Context, pgx.Tx) { panic(sinkworker.ErrReject) }, "the custom writer panicked: rejected"},
		"panic in a query": {func(ctx context.Context, tx pgx.Tx) {
			_, _ = tx.Query(ctx, "select generate_series(1, 100000)") // the rows are left open
			panic("boom")
		}, "the custom writer panicked: boom"},
		"Goexit": {func(context.Context, pgx.Tx) { runtime.Goexit() }, "without returning"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := testrig.New(t, scoresTable, topics.Stream{Partitions: 1})
			r.Produce(`1|{}`)
			var fixed atomic.Bool
			s := r.StartSink(writing(func(ctx context.Context, tx pgx.Tx, _ []sinkworker.Change) error {
				_, err := tx.Exec(ctx, "insert into t values (1, 'written', 1)")
				if !fixed.Load() {
					c.crash(ctx, tx)
				}
				return err
			}))
			s.AwaitReason(r, sinkworker.Held, c.reason)
			require.Error(t, s.Ready())
			require.Empty(t, r.Rows())
			require.Zero(t, r.Stored().Checkpoints[0].Offset)

			fixed.Store(true)
			r.AwaitRows("1|written|1")
			s.Await(sinkworker.Running)
			require.Empty(t, r.Letters(model.StateOpen))
		})
	}
}

func TestAPanicInOnDeadLetterIsLogged(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, scoresTable, topics.Stream{Partitions: 1})
	r.Produce(`1|{`, `2|{`, `3|{"name":"good"}`)
	var calls atomic.Int32
	r.Drain(func(c *sinkworker.Config) {
		c.OnDeadLetter = func(sinkworker.DeadLetter) {
			calls.Add(1)
			panic("boom")
		}
	})
	require.EqualValues(t, 2, calls.Load())
	r.RequireRows("3|good|NULL")
	require.Contains(t, r.Logs.String(), "OnDeadLetter panicked: boom")
	require.Contains(t, r.Logs.String(), "sink_callbacks_test.go")
}

func TestABlockedOnDeadLetterShowsAndDoesNotKeepRun(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, scoresTable, topics.Stream{Partitions: 1})
	r.Produce(`1|{`)
	release := make(chan struct{})
	defer close(release)
	s := r.StartSink(shortShutdown, func(c *sinkworker.Config) { c.OnDeadLetter = func(sinkworker.DeadLetter) { <-release } })
	s.AwaitReason(r, sinkworker.Waiting, "OnDeadLetter has not returned")
	requireStops(t, s)
	require.Len(t, r.Letters(model.StateOpen), 1)
}

func TestAnAbandonedWriterKeepsNothingAndWritesNothing(t *testing.T) {
	t.Parallel()
	for name, statement := range map[string]string{"between statements": "select", "in a statement": "select pg_sleep(3600)"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := testrig.New(t, scoresTable, topics.Stream{Partitions: 1})
			r.Produce(`1|{"name":"first"}`)
			release := make(chan struct{})
			defer close(release)
			type result struct {
				value string
				err   error
			}
			late := make(chan result, 1)
			s := r.StartSink(sharing(r, nil, 2), writing(func(ctx context.Context, tx pgx.Tx, batch []sinkworker.Change) error {
				ctx = context.WithoutCancel(ctx)
				_, _ = tx.Exec(ctx, "insert into t values (1, 'abandoned', 0); "+statement) // it may be cancelled
				<-release
				_, err := tx.Exec(ctx, "insert into t values (9, 'late', 0)")
				late <- result{string(batch[0].Value), err}
				return nil
			}))
			r.Eventually("the writer is blocked", func() bool {
				return len(r.Query(`select from pg_stat_activity where datname = current_database() and query like 'insert%abandoned%'
					and wait_event in ('PgSleep', 'ClientRead')`)) > 0
			})
			requireStops(t, s)
			r.Eventually("its transaction has ended", func() bool {
				return len(r.Query("select from pg_stat_activity where datname = current_database() and query like 'insert%abandoned%'")) == 0
			})

			r.Produce(`2|{"name":"second"}`)
			r.Drain()
			release <- struct{}{}
			got := <-late
			require.Error(t, got.err)
			require.JSONEq(t, `{"name":"first"}`, got.value)
			r.RequireRows("1|first|NULL", "2|second|NULL")
		})
	}
}
