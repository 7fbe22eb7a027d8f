package integration

import (
	"context"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/internal/journal"
	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/internal/testkit/testrig"
	"github.com/writebehind/writebehind/topics"
)

func awaitLog(r *testrig.Rig, text string) {
	r.T.Helper()
	r.Eventually("the log has "+text, func() bool { return strings.Contains(r.Logs.String(), text) })
}

func TestFailuresThatNobodyWaitedForAreReportedOnce(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, scoresTable, topics.Stream{})
	scores := testrig.Open(r, scoreOptions{})
	huge := score{Name: strings.Repeat("x", 2<<20)}

	_, err := scores.Put(r.Ctx, 1, huge)
	require.ErrorIs(t, err, ingest.ErrTooLarge)
	_, err = scores.PutAsync(r.Ctx, 2, huge).Wait(r.Ctx)
	require.ErrorIs(t, err, ingest.ErrTooLarge)
	require.NoError(t, scores.Flush(r.Ctx), "their callers were told")

	scores.PutAsync(r.Ctx, 3, huge)
	awaitLog(r, `key="\"3\""`)
	err = scores.Flush(r.Ctx)
	require.ErrorIs(t, err, ingest.ErrTooLarge)
	require.ErrorContains(t, err, `key "3"`)
	require.NoError(t, scores.Flush(r.Ctx))

	scores.PutAsync(r.Ctx, 4, huge)
	require.ErrorContains(t, scores.Close(r.Ctx), `key "4"`)
	require.Contains(t, r.Logs.String(), `key="\"4\""`)
}

func TestAWriteIsNotSentAfterItsTimeout(t *testing.T) {
	t.Parallel()
	// A write is held up either on an open connection, or while it waits for a new one.
	for name, connected := range map[string]bool{"sent once": true, "never sent": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := testrig.New(t, scoresTable, topics.Stream{Partitions: 1})
			cluster, proxy := r.ProxiedKafka()
			late := testrig.Open(r, scoreOptions{}, func(c *ingest.Config) { c.Kafka, c.WriteTimeout = cluster, 2*time.Second })
			r.Eventually("a write succeeds", func() bool { _, err := late.Put(r.Ctx, 9, score{}); return err == nil })

			proxy.SetBlackHole(true)
			if !connected {
				proxy.Cut()
			}
			_, err := late.Put(r.Ctx, 1, score{"late", 1})
			require.ErrorIs(t, err, ingest.ErrOutcomeUnknown)
			require.ErrorIs(t, err, context.DeadlineExceeded)
			_, err = testrig.Open(r, scoreOptions{}).Delete(r.Ctx, 1)
			require.NoError(t, err)
			if connected {
				proxy.Cut() // what the proxy holds is lost, so only the client could send it again
			}
			proxy.Heal()

			// A later write of the partition would follow the late one.
			r.Eventually("a write succeeds", func() bool { _, err := late.Put(r.Ctx, 2, score{"next", 2}); return err == nil })
			r.Drain()
			r.RequireRows("2|next|2", "9||0")
		})
	}
}

func TestAWriteAfterOneThatTimedOutIsNotTakenForItsDuplicate(t *testing.T) {
	t.Parallel()
	testenv.RealKafka(t)
	r := testrig.New(t, scoresTable, topics.Stream{Partitions: 1})
	cluster, proxy := r.ProxiedKafka()
	scores := testrig.Open(r, scoreOptions{}, func(c *ingest.Config) { c.Kafka, c.WriteTimeout = cluster, 2*time.Second })
	var first ingest.Receipt
	r.Eventually("a write succeeds", func() bool {
		var err error
		first, err = scores.Put(r.Ctx, 1, score{"first", 1})
		return err == nil
	})

	proxy.SetDelay(time.Minute) // requests arrive, and their answers do not
	scores.PutAsync(r.Ctx, 2, score{"unanswered", 2})
	r.Eventually("it has landed", func() bool {
		ends, err := journal.Ends(r.Ctx, r.Client, r.Stream.Name, 1)
		return err == nil && ends[0] == first.Offset+2
	})
	r.Eventually("it is given up", func() bool { return scores.Stats().Unknown > 0 })
	proxy.Heal()
	proxy.Cut()

	r.Eventually("a write succeeds", func() bool { _, err := scores.Put(r.Ctx, 3, score{"next", 3}); return err == nil })
	r.Drain()
	r.RequireRows("1|first|1", "2|unanswered|2", "3|next|3")
	err := scores.Flush(r.Ctx)
	require.ErrorIs(t, err, ingest.ErrOutcomeUnknown)
	require.ErrorContains(t, err, `key "2"`)
}

type explosive struct{}

func (*explosive) UnmarshalJSON([]byte) error { panic("in UnmarshalJSON") }

func TestAPanicInTheApplicationsCodeIsAnError(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, scoresTable+`; insert into t values (1, 'ada', 1)`, topics.Stream{Partitions: 1})
	requirePanic := func(err error, text string) {
		t.Helper()
		require.ErrorContains(t, err, text)
		require.ErrorContains(t, err, "outcomes_test.go")
	}
	_, err := testrig.Open(r, ingest.Options[int64, explosive]{}).Get(r.Ctx, 1)
	requirePanic(err, "in UnmarshalJSON")

	var rejects atomic.Int64
	scores := testrig.Open(r, scoreOptions{
		Load:      func(context.Context, pgx.Tx, []int64) (map[int64]score, error) { panic("in Load") },
		HighWater: ingest.Backlog{Keys: 1}, OnHighWater: func(ingest.Backlog, bool) { panic("in OnHighWater") },
		OnReject: func(*ingest.RejectedError) { rejects.Add(1); panic("in OnReject") },
	})
	_, err = scores.Get(r.Ctx, 1)
	requirePanic(err, "in Load")

	put(r, scores, 2, score{"bo", -1})
	_, err = scores.Update(r.Ctx, 2, func(score, bool) (score, error) { panic("in Update") })
	requirePanic(err, "in Update")
	require.ErrorIs(t, err, ingest.ErrNotWritten)
	put(r, scores, 2, score{"the key is free", -2})

	awaitLog(r, "OnHighWater panicked")
	r.Drain()
	r.Eventually("each rejection is told", func() bool { return rejects.Load() == 2 })
	awaitLog(r, "OnReject panicked")
	require.Contains(t, r.Logs.String(), "outcomes_test.go")
}

func TestCodeThatBlocksDoesNotKeepCloseWaiting(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, scoresTable, topics.Stream{})
	var blocked atomic.Int64
	release := make(chan struct{})
	defer close(release)
	block := func() { blocked.Add(1); <-release }
	client := r.Connect()
	scores, err := ingest.OpenWith(r.Ctx, client, r.Stream, scoreOptions{
		ReadTimeout: patience,
		Load:        func(context.Context, pgx.Tx, []int64) (map[int64]score, error) { block(); return nil, nil },
		HighWater:   ingest.Backlog{Keys: 1}, OnHighWater: func(ingest.Backlog, bool) { block() },
	})
	require.NoError(t, err)
	put(r, scores, 1, score{})
	read := make(chan error, 1)
	go func() { _, err := scores.Get(r.Ctx, 2); read <- err }()
	r.Eventually("both block", func() bool { return blocked.Load() == 2 })

	ctx, closed := briefly(r), make(chan error, 1)
	go func() { closed <- client.Close(ctx) }()
	r.Eventually("Close has returned", func() bool { return len(closed) == 1 })
	require.NoError(t, <-closed)
	require.ErrorIs(t, <-read, ingest.ErrClosed)
	_, err = scores.Get(r.Ctx, 1)
	require.ErrorIs(t, err, ingest.ErrClosed)
}
