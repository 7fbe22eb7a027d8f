package ingest

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/internal/journal"
)

func enter(t *testing.T, g *gate, hash uint64) *ticket {
	t.Helper()
	ticket := &ticket{hash: hash, cost: 1}
	wait, _, err := g.enter(ticket, false, unlimited)
	require.NoError(t, err)
	require.Nil(t, wait)
	return ticket
}

func later(f func() error) <-chan error {
	done := make(chan error, 1)
	go func() { done <- f() }()
	synctest.Wait()
	return done
}

func TestDrainWaitsForAllEarlierWritesAndNoLaterOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGate()
		a := enter(t, g, 1)
		first := later(func() error { return g.drain(t.Context()) })
		b := enter(t, g, 2)
		second := later(func() error { return g.drain(t.Context()) })
		enter(t, g, 3)

		g.leave(b)
		synctest.Wait()
		require.Empty(t, first)
		require.Empty(t, second)
		g.leave(a)
		require.NoError(t, <-first)
		require.NoError(t, <-second)
	})
}

func TestAHeldKeyWaitsForItsWritesAndKeepsNewOnesOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGate()
		inFlight := enter(t, g, 1)
		holding := later(func() error { return g.hold(t.Context(), 1) })
		require.Empty(t, holding)
		wait, _, _ := g.enter(&ticket{hash: 1}, false, unlimited)
		require.NotNil(t, wait)
		g.leave(enter(t, g, 2))

		g.leave(inFlight)
		require.NoError(t, <-holding)
		g.unhold(1)
		g.leave(enter(t, g, 1))
		require.Empty(t, g.held)
		require.Zero(t, g.writes)
	})
}

func TestArrivalsKeepTheOldestTimeInBoundedMemory(t *testing.T) {
	var a arrivals
	at := func(tick int) time.Time { return time.Unix(int64(tick), 0) }
	for tick := 1; tick <= 5000; tick++ {
		require.Equal(t, at(1), a.oldest(journal.End{Offset: int64(tick), At: at(tick)}, 0))
	}
	require.Less(t, len(a), 1024)
	require.Equal(t, at(5000), a.oldest(journal.End{Offset: 5000, At: at(5001)}, 4999))
	require.Equal(t, at(5002), a.oldest(journal.End{Offset: 5000, At: at(5002)}, 5000))
}

func TestReceiptsRoundTripAsText(t *testing.T) {
	for _, want := range []Receipt{{}, {"a.b-c", 3, 1042}} {
		got, err := ParseReceipt(want.String())
		require.NoError(t, err)
		require.Equal(t, want, got)
	}
	for _, text := range []string{"s", "s:1", ":1:1", "s:-1:1", "s:1:1:1", "s:1:9223372036854775807"} {
		_, err := ParseReceipt(text)
		require.ErrorIs(t, err, ErrInvalid, text)
	}
}
