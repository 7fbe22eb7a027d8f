package cachelayer

import (
	"bytes"
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

// keepDigits applies a change in which a 0 keeps the row's digit. A new row's is 1, and an unknown row's 0.
func keepDigits(row []byte, known bool, change []byte) []byte {
	value := bytes.Clone(change)
	for i := range value {
		switch {
		case value[i] != '0':
		case row != nil:
			value[i] = row[i]
		case known:
			value[i] = '1'
		}
	}
	return value
}

// newOverlayWorld has values of three digits, under [keepDigits].
func newOverlayWorld(t require.TestingT, changes ...func(*config)) *world {
	w := newWorld(t, false, append(changes, func(c *config) {
		c.Keeps = func(change Change) (keeps uint64) {
			for i, digit := range change.Value {
				if digit == '0' {
					keeps |= 1 << i
				}
			}
			return keeps
		}
		c.Complete = func(_ string, row []byte, known bool, changes []Change) []byte {
			for _, change := range changes {
				row, known = keepDigits(row, known, change.Value), known || change.Value == nil
			}
			return row
		}
	})...)
	w.keeps = true
	return w
}

func TestAHotKeyThatKeepsPartsPinsOneChange(t *testing.T) {
	w := newOverlayWorld(t)
	defer w.cache.Close()
	w.setRow("a", "999")
	w.put("a", "200")
	_, once, _ := w.cache.Pinned()
	for range 100 {
		w.put("a", "300")
	}
	_, after, _ := w.cache.Pinned()
	require.Equal(t, once, after)
	require.Equal(t, 399, w.get("a"), "it did not wait for the follower")
	w.put("a", "400")
	require.Equal(t, 499, w.get("a"))
	require.Equal(t, 1, w.loadCount())
}

func TestAPinnedKeyIsReadWithoutItsRowInAnOutage(t *testing.T) {
	for name, load := range map[string]func(context.Context) error{
		"refused": func(context.Context) error { return errors.New("refused") },
		"hanging": func(ctx context.Context) error { <-ctx.Done(); return ctx.Err() },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				w := newOverlayWorld(t, func(c *config) {
					c.Load = func(ctx context.Context, _ []Key[string]) (Snapshot, error) { return Snapshot{}, load(ctx) }
				})
				defer w.cache.Close()
				w.put("a", "200")
				w.put("b", "300")
				require.Equal(t, 200, w.get("a"))
				began := time.Now()
				require.Equal(t, 300, w.get("b"))
				require.Zero(t, time.Since(began), "only the first read waits")
			})
		})
	}
}

func TestASharedBitHidesNoChange(t *testing.T) {
	layers, keeps := visible([]layer{{Change{Offset: 1}, sharedPart | 1}, {Change{Offset: 2}, sharedPart | 1}, {Change{Offset: 3}, sharedPart}})
	require.Len(t, layers, 3)
	require.Equal(t, uint64(sharedPart), keeps)
}

func TestOnlyAPatientGetDoesWithoutTheRow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newOverlayWorld(t)
		defer w.cache.Close()
		w.setRow("a", "999")
		w.put("a", "200")
		w.holdLoads()
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, _, err := w.cache.Get(ctx, 0, []byte("a"), "a")
		require.ErrorIs(t, err, context.DeadlineExceeded)
		_, err = w.cache.GetStored(t.Context(), 0, []byte("a"), "a")
		require.ErrorIs(t, err, ErrBehind)

		w.cache.failingUntil.Store(0)
		time.AfterFunc(time.Second, w.cache.Close)
		_, err = w.tryGet("a")
		require.ErrorIs(t, err, ErrClosed)
	})
}

func TestAChangeThatKeepsPartsIsPinnedInTheRoomOfItsCost(t *testing.T) {
	sizing := newOverlayWorld(t)
	defer sizing.cache.Close()
	cost := sizing.cache.Cost([]byte("a"), []byte("200"))
	w := newOverlayWorld(t, func(c *config) { c.PinnedBytes, c.ReadTimeout = cost, time.Second })
	defer w.cache.Close()
	w.setRow("a", "999")
	require.Equal(t, 999, w.get("a"))
	w.put("a", "200")
	keys, bytes, _ := w.cache.Pinned()
	require.Equal(t, []int64{1, cost}, []int64{keys, bytes})
	require.Equal(t, 299, w.get("a"))
}
