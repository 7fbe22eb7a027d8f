package cachelayer

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

func (w *world) fetch(_ context.Context, _ int32, from, to int64, each func([]byte, Change)) error {
	w.mu.Lock()
	w.fetches++
	records := slices.Clone(w.journal[from:to])
	w.mu.Unlock()
	for i, r := range records {
		if !r.compacted {
			each([]byte(r.key), Change{Value: r.value, Offset: from + int64(i)})
		}
	}
	return nil
}

// demoting gives the cache a bound in bytes alone.
func demoting(bytes int64) func(*config) {
	return func(c *config) { c.PinnedBytes, c.PinnedKeys = bytes, 1<<40 }
}

func refreshing(c *config) { c.ParseKey = func(text string) (string, error) { return text, nil } }

func (w *world) overflows() bool {
	p := &w.cache.partitions[w.partition]
	p.mu.RLock()
	defer p.mu.RUnlock()
	return p.overflow != nil
}

func TestDemotedKeysAreCountedAndServedWithinTheBound(t *testing.T) {
	const bound, n = 1 << 20, 50_000
	inWorld(t, false, func(t *testing.T, w *world) {
		for range 2 {
			for i := range n {
				w.put(strconv.Itoa(i), strconv.Itoa(len(w.journal)))
				w.followAll()
			}
		}
		for i := 0; i < n; i += 97 {
			require.Equal(t, n+i, w.get(strconv.Itoa(i)))
		}
		keys, bytes, used := w.cache.Pinned()
		require.InDelta(t, n, keys, 2, "a collision hides a key from the count")
		require.LessOrEqual(t, max(bytes, used), int64(bound))
		require.Greater(t, w.cache.Stats().Demoted, int64(n*9/10))
		require.Zero(t, w.loadCount())

		w.flush(2 * n)
		synctest.Wait()
		keys, bytes, used = w.cache.Pinned()
		require.Equal(t, []int64{0, 0, 0}, []int64{keys, bytes, used})
	}, demoting(bound))
}

func TestCountersFoldWithoutAFetch(t *testing.T) {
	inWorld(t, true, func(t *testing.T, w *world) {
		w.setRow("3", "7")
		for i := range 100_000 {
			w.append(strconv.Itoa(i%10), "1")
			w.followAll()
			if i%100 == 0 {
				synctest.Wait()
			}
		}
		require.Equal(t, 10_007, w.get("3"))
		require.Zero(t, w.fetches)

		w.flush(50_000) // in the middle of what was folded
		w.cache.Confirm(0, 50_000)
		require.Equal(t, []int{10_007, 10_000}, []int{w.get("3"), w.get("4")})
	}, demoting(64<<10), refreshing)
}

func TestKeysThatAreChangedAgainDoNotStopTheWriters(t *testing.T) {
	const bound, n, rounds = 256 << 10, 9000, 7 // an offset for each key takes 70% of the writers' room
	inWorld(t, true, func(t *testing.T, w *world) {
		for i := range n * rounds {
			w.append(strconv.Itoa(i%n), "1")
			w.followAll()
			_, _, used := w.cache.Pinned()
			require.Less(t, used, int64(bound), "after %d changes", i+1)
		}
		for i := 0; i < n; i += 499 {
			require.Equal(t, rounds, w.get(strconv.Itoa(i)))
		}
	}, demoting(bound))
}

func TestGetManyTimesOutOnALoadThatNeverEnds(t *testing.T) {
	var release chan struct{}
	inWorld(t, false, func(t *testing.T, w *world) {
		release = make(chan struct{})
		defer close(release)
		ctx, cancel := context.WithTimeout(context.Background(), time.Hour)
		defer cancel()
		require.ErrorIs(t, w.cache.GetMany(ctx, []Key[string]{{Text: "k", Name: "k"}}, func(int, []int) {}), ErrBehind)
	}, func(c *config) {
		c.Load = func(context.Context, []Key[string]) (Snapshot, error) {
			<-release
			return Snapshot{}, context.Canceled
		}
	})
}

func TestACompactedRecordIsNotTakenForAnOlderValue(t *testing.T) {
	for name, hashMask := range map[string]uint64{"distinct hashes": ^uint64(0), "one hash for all keys": 0} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, false, func(t *testing.T, w *world) {
				w.cache.hashMask = hashMask
				w.setRow("k", "1")
				w.append("k", "2")
				w.followAll()
				for i := 0; w.cache.partitions[0].dirty["k"] != nil; i++ {
					w.append(strconv.Itoa(i%20), "1")
					w.followAll()
				}
				for i := range 100 { // so that another key's offset is the last of the hash
					w.append(strconv.Itoa(i), "1")
				}
				w.followAll()
				w.append("k", "3")
				w.journal[0].compacted = true
				reading := w.getLater("k")
				time.Sleep(time.Second)
				require.Empty(t, reading, "the follower has yet to bring the record that replaced it")
				w.followAll()
				require.Equal(t, 3, <-reading)
			}, demoting(1000))
		})
	}
}

func TestALateAcknowledgementDoesNotHideTheChangesThatItDemotes(t *testing.T) {
	for bound := int64(300); bound < 800; bound += 10 { // at some of these, the key's entry just fits
		w := newOverlayWorld(t, demoting(bound))
		deleted := w.append("k", "")
		w.append("k", "220")
		w.followAll()
		w.ack(deleted)
		require.Equal(t, 221, w.get("k"), "within %d bytes", bound)
		w.cache.Close()
	}
}

func TestUntouchedKeysOutlastATenfoldOverrun(t *testing.T) {
	const bound = 256 << 10
	inWorld(t, false, func(t *testing.T, w *world) {
		write := func() {
			w.append(strconv.Itoa(len(w.journal)), "1")
			w.followAll()
		}
		for used := int64(0); used < bound; _, _, used = w.cache.Pinned() {
			write()
		}
		admitted := len(w.journal)
		for range 8 {
			write()
		}
		require.False(t, w.overflows(), "writers stop short of the follower's room")
		for len(w.journal) < 10*admitted {
			write()
		}
		_, bytes, _ := w.cache.Pinned()
		require.LessOrEqual(t, bytes, int64(bound))

		readable := 0
		for i := range 20_000 {
			if value, err := w.tryGet("untouched " + strconv.Itoa(i)); err == nil {
				require.Equal(t, absent, value)
				readable++
			} else {
				require.ErrorIs(t, err, ErrBehind)
			}
		}
		require.Greater(t, readable, 19_000)
		last := strconv.Itoa(len(w.journal) - 1)
		_, err := w.tryGet(last)
		require.ErrorIs(t, err, ErrBehind)
		w.flush(len(w.journal))
		require.Equal(t, 1, w.get(last))
	}, demoting(bound))
}

func TestAnOverrunOutlastsASinkThatStopsAgainAndAgain(t *testing.T) {
	const bound, keysPerRound = 64 << 10, 8000 // the index takes under half of a round's
	inWorld(t, false, func(t *testing.T, w *world) {
		for round := range 5 {
			for range keysPerRound {
				w.append(strconv.Itoa(len(w.journal)), "1")
			}
			w.followAll()
			_, bytes, _ := w.cache.Pinned()
			require.LessOrEqual(t, bytes, int64(bound+bound/8), "so small an index has five buckets, which the allocator rounds up")

			readable := 0
			for i := range 100 {
				if _, err := w.tryGet(fmt.Sprint("untouched ", round, i)); err == nil {
					readable++
				}
				if value, err := w.tryGet(strconv.Itoa(i * len(w.journal) / 100)); err == nil {
					require.Equal(t, 1, value)
				}
			}
			require.Greater(t, readable, 70)
			w.flush(len(w.journal) - 1000) // into the keys that have overflowed
		}
		w.flush(len(w.journal))
		require.False(t, w.overflows())
	}, demoting(bound))
}

func TestWritesAheadOfTheFollowerCountTowardsTheLimit(t *testing.T) {
	const bound = 64 << 10
	inWorld(t, false, func(t *testing.T, w *world) {
		for used := int64(0); used < bound; _, _, used = w.cache.Pinned() {
			require.Less(t, len(w.journal), bound, "the writer is never stopped")
			w.put(strconv.Itoa(len(w.journal)), "1")
		}
		w.followAll()
		require.False(t, w.overflows())
		require.Zero(t, w.cache.unpinnedWrites.Load())
	}, demoting(bound))
}
