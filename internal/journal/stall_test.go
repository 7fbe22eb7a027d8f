package journal

import (
	"errors"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestWhenACursorCountsAsStalled(t *testing.T) {
	broken := errors.New("broken")
	for _, c := range []struct {
		event func(*health)
		after time.Duration
		cause error
	}{
		{func(*health) {}, 10 * time.Second, errSilence},
		{func(h *health) { h.backOff(broken) }, 3 * time.Second, broken},
		{func(h *health) { h.idle(true) }, 30 * time.Second, errOpenTransaction},
		{func(h *health) { h.throttled(broken, time.Millisecond) }, 3 * time.Second, broken},
		{func(h *health) { h.backOff(errNoBatch); h.crowdedOut() }, 3 * time.Second, errNoBatch},
		{func(h *health) { h.backOff(broken); h.crowdedOut() }, 10 * time.Second, errSilence},
	} {
		h := health{movedAt: time.Now()}
		c.event(&h)
		require.NoError(t, h.stall(h.movedAt.Add(c.after-time.Millisecond)))
		require.ErrorIs(t, h.stall(h.movedAt.Add(c.after)), c.cause)
	}
}

func TestAnUnreadBatchThatStopsOtherCursorsIsAStall(t *testing.T) {
	r := &Reader{config: ReaderConfig{BufferBytes: 100}, mu: new(sync.Mutex), fetcher: new(Fetcher)}
	empty, full := &Cursor{reader: r}, &Cursor{reader: r, partition: 1}
	r.cursors = map[int32]*Cursor{0: empty, 1: full}
	full.push(fetched{batches: make([]byte, 1000)})
	require.Zero(t, r.demand([]*Cursor{empty}, 1).share)

	empty.health.movedAt = time.Now()
	require.NoError(t, r.Stall())
	empty.health.movedAt = time.Now().Add(-stallInSilence)
	require.ErrorContains(t, r.Stall(), "partition 0, at offset 0: the buffer is full, since partition 1 has")
}

func TestAFetchIsSizedToItsLink(t *testing.T) {
	const mib = 1 << 20
	l := link{limit: 4 * mib}
	l.resize(4*mib, 0, time.Millisecond, nil)
	require.Equal(t, 4*mib, l.limit, "an idle fetch shows no speed")
	l.resize(4*mib, 4*mib, 4*time.Second, nil)
	require.Equal(t, mib, l.limit)
	l.resize(mib, 0, silence, errors.New("timeout"))
	require.Equal(t, mib/4, l.limit)
	for range 10 {
		l.resize(l.limit, l.limit, time.Millisecond, nil)
	}
	require.Equal(t, mostFetchBytes, l.limit)
}
