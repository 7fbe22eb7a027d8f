package integration

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/internal/model"
	"github.com/writebehind/writebehind/internal/testkit/testrig"
	"github.com/writebehind/writebehind/topics"
)

type tally[T any] struct {
	V T   `json:"v"`
	N int `json:"n"`
}

func addOne[T any](t tally[T], _ bool) (tally[T], error) { return tally[T]{t.V, t.N + 1}, nil }

type tallyOptions = ingest.Options[int64, tally[int64]]

const tallyTable = `create table t (id int primary key, v bigint, n int check (n >= 0))`

func optimisticStream() topics.Stream {
	return topics.Stream{Partitions: 1, Version: topics.Version{Column: "v", Rule: topics.Optimistic}}
}

func TestALoserIsToldThoughItsLetterIsSuperseded(t *testing.T) {
	t.Parallel()
	newerWins := topics.Stream{Version: topics.Version{Column: "v", OnConflict: topics.DeadLetter}}
	for name, c := range map[string]struct {
		stream   topics.Stream
		loser    tally[int64]
		conflict bool
	}{
		"optimistic":          {optimisticStream(), tally[int64]{0, 2}, true},
		"newer wins":          {newerWins, tally[int64]{0, 2}, true},
		"a broken constraint": {optimisticStream(), tally[int64]{1, -2}, false},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := testrig.New(t, tallyTable, c.stream)
			told := make(chan *ingest.RejectedError, 10)
			store := testrig.Open(r, tallyOptions{OnReject: func(e *ingest.RejectedError) { told <- e }})
			first, loser, last := put(r, store, 1, tally[int64]{0, 1}), put(r, store, 1, c.loser), put(r, store, 1, tally[int64]{1, 3})
			r.Drain()
			require.Len(t, r.Letters(model.StateSuperseded), 1)

			require.NoError(t, store.Wait(r.Ctx, first))
			require.NoError(t, store.Wait(r.Ctx, last))
			for _, err := range []error{store.Wait(r.Ctx, loser), store.Flush(r.Ctx)} {
				var rejected *ingest.RejectedError
				require.ErrorAs(t, err, &rejected)
				require.Equal(t, loser, rejected.Receipt)
				require.Equal(t, c.conflict, errors.Is(err, ingest.ErrConflict))
			}
			r.Eventually("OnReject is told", func() bool { return len(told) > 0 })
			require.Equal(t, loser, (<-told).Receipt)
		})
	}
}

// onFourInstances calls f 200 times, from two goroutines on each of four stores.
func onFourInstances[V any](r *testrig.Rig, options ingest.Options[int64, V], f func(*ingest.Store[int64, V]) error) (stores []*ingest.Store[int64, V]) {
	for range 4 {
		stores = append(stores, testrig.Open(r, options))
	}
	var callers errgroup.Group
	for i := range 8 {
		callers.Go(func() error {
			for range 25 {
				if err := f(stores[i%4]); err != nil {
					return err
				}
			}
			return nil
		})
	}
	require.NoError(r.T, callers.Wait())
	return stores
}

func TestEveryWriteThroughThatSucceedsIsCounted(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, tallyTable, optimisticStream())
	r.StartSink()
	var succeeded atomic.Int64
	onFourInstances(r, tallyOptions{}, func(store *ingest.Store[int64, tally[int64]]) error {
		_, err := store.Update(r.Ctx, 1, addOne, ingest.WriteThrough())
		if err == nil {
			succeeded.Add(1)
		} else if errors.Is(err, ingest.ErrConflict) {
			return nil
		}
		return err
	})
	require.Equal(t, []string{fmt.Sprint(succeeded.Load())}, r.Query("select n from t"))
}

func TestRetriedUpdatesAreAtomicAcrossInstances(t *testing.T) {
	t.Parallel()
	t.Run("integer", func(t *testing.T) { retryIncrements[int64](t, "bigint") })
	t.Run("timestamp", func(t *testing.T) { retryIncrements[time.Time](t, "timestamptz") })
}

func retryIncrements[T any](t *testing.T, column string) {
	t.Parallel()
	r := testrig.New(t, `create table t (id int primary key, v `+column+`, n int check (n >= 0))`, optimisticStream())
	r.StartSink()
	told := make(chan *ingest.RejectedError, 10_000)
	stores := onFourInstances(r, ingest.Options[int64, tally[T]]{OnReject: func(e *ingest.RejectedError) { told <- e }},
		func(store *ingest.Store[int64, tally[T]]) error {
			_, err := store.Update(r.Ctx, 1, addOne, ingest.RetryConflicts())
			return err
		})
	require.Equal(t, []string{"200"}, r.Query("select n from t"))
	require.NotEmpty(t, r.Letters(model.StateSuperseded), "there were conflicts")
	r.RequireDead(nil)
	for _, store := range stores {
		require.NoError(t, store.Flush(r.Ctx))
		require.Equal(t, 200, get(r, store, 1).N)
		// OnReject goes in journal order, so a retried conflict would come before this.
		bad := put(r, store, 2, tally[T]{N: -1})
		r.Eventually("OnReject is told", func() bool { return len(told) > 0 })
		require.Equal(t, bad, (<-told).Receipt)
	}
}

func TestARetriedUpdateIsNotBasedOnAValueThatIsRejected(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, tallyTable, optimisticStream())
	store := testrig.Open(r, tallyOptions{})
	put(r, store, 1, tally[int64]{0, -1}) // predicted to win, and rejected
	put(r, store, 1, tally[int64]{0, 50})
	require.Equal(t, tally[int64]{1, -1}, get(r, store, 1))
	_, err := store.Update(briefly(r), 1, addOne, ingest.RetryConflicts())
	require.ErrorIs(t, err, ingest.ErrNotWritten)
	require.ErrorIs(t, err, context.DeadlineExceeded)

	r.StartSink()
	_, err = store.Update(r.Ctx, 1, addOne, ingest.RetryConflicts())
	require.NoError(t, err)
	r.RequireRows("1|2|51")
}

func TestRetryConflictsEndsWhereARetryCannotHelp(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, tallyTable+`; insert into t values (1, 1, 0)`, optimisticStream())
	sink := r.StartSink()
	store := testrig.Open(r, tallyOptions{})
	update := func(ctx context.Context, change func(*tally[int64])) (calls int, err error) {
		_, err = store.Update(ctx, 1, func(t tally[int64], _ bool) (tally[int64], error) {
			calls++
			change(&t)
			return t, nil
		}, ingest.RetryConflicts())
		return calls, err
	}

	_, err := store.Put(r.Ctx, 1, tally[int64]{}, ingest.RetryConflicts())
	require.ErrorIs(t, err, ingest.ErrInvalid)
	require.ErrorIs(t, err, ingest.ErrNotWritten)

	_, err = update(r.Ctx, func(t *tally[int64]) { t.V++ })
	require.ErrorIs(t, err, ingest.ErrConflict)
	require.ErrorContains(t, err, "Update's function changes it")

	calls, err := update(r.Ctx, func(t *tally[int64]) { t.N = -1 })
	require.ErrorAs(t, err, new(*ingest.RejectedError))
	require.Equal(t, 1, calls)
	require.Error(t, store.Flush(r.Ctx))

	// The caller gives up before the sink finds the conflict, so Flush has to report it.
	ctx, cancel := context.WithCancel(r.Ctx)
	before, ended := store.Stats().Acknowledged, make(chan error)
	go func() {
		_, err := update(ctx, func(t *tally[int64]) { sink.Stop(); t.V = 7 })
		ended <- err
	}()
	r.Eventually("it is in the journal", func() bool { return store.Stats().Acknowledged > before })
	cancel()
	require.ErrorIs(t, <-ended, context.Canceled)
	r.Drain()
	require.ErrorIs(t, store.Flush(r.Ctx), ingest.ErrConflict)
}

func TestRetryConflictsRefusesAStreamThatDoesNotTellLosers(t *testing.T) {
	t.Parallel()
	for want, version := range map[string]topics.Version{
		"has the rule optimistic": {},
		"the rule optimistic":     {Column: "v", OnConflict: topics.DeadLetter},
		"under discard":           {Column: "v", Rule: topics.Optimistic, OnConflict: topics.Discard},
		"under overwrite":         {Column: "v", Rule: topics.Optimistic, OnConflict: topics.Overwrite},
	} {
		r := testrig.New(t, tallyTable, topics.Stream{Partitions: 1, Version: version})
		_, err := testrig.Open(r, tallyOptions{}).Update(r.Ctx, 1, addOne, ingest.RetryConflicts())
		require.ErrorIs(t, err, ingest.ErrNotWritten)
		require.ErrorContains(t, err, want)
	}
}
