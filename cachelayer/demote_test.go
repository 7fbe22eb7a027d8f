package cachelayer

import (
	"context"
	"slices"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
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

// demoting gives the cache the world's journal, and a bound.
func demoting(bytes int64) func(*config) {
	return func(c *config) { c.Fetch, c.PinnedBytes, c.PinnedKeys = new(world).fetch, bytes, 1<<40 }
}

func refreshing(c *config) { c.ParseKey = func(text string) (string, error) { return text, nil } }

// TestSmallBoundsAgainstAPlainMap runs each kind of cache with room for a few entries, and with hashes that
// collide. Loads run beside the steps.
func TestSmallBoundsAgainstAPlainMap(t *testing.T) {
	var fetches, refreshes int64
	property := func(t *rapid.T) {
		changes := []func(*config){demoting(rapid.Int64Range(300, 1500).Draw(t, "bytes")), refreshing, func(c *config) { c.ReadTimeout = time.Minute }}
		kind, values := rapid.IntRange(0, 2).Draw(t, "kind"), rapid.StringMatching(`([02-4]{3})|([02]{3})|`)
		var w *world
		if kind == 2 {
			w = newOverlayWorld(t, changes...)
		} else {
			w, values = newWorld(t, kind == 1, changes...), rapid.StringMatching(`[1-9][0-9]{2}|[1-9]|`)
		}
		defer w.cache.Close()
		w.cache.hashMask = rapid.SampledFrom([]uint64{0, 1 << 40, ^uint64(0)}).Draw(t, "hash bits")
		keys := rapid.SampledFrom([]string{"a", "b", "c", "d", "e"})
		var unacknowledged []int
		write := func(t *rapid.T) {
			for range rapid.IntRange(1, 6).Draw(t, "count") {
				offset := w.append(keys.Draw(t, "key"), values.Draw(t, "value"))
				if rapid.Bool().Draw(t, "own") {
					unacknowledged = append(unacknowledged, offset)
				}
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"write": write, "write more": write,
			"acknowledge": func(t *rapid.T) {
				if len(unacknowledged) == 0 {
					t.Skip()
				}
				i := rapid.IntRange(0, len(unacknowledged)-1).Draw(t, "which")
				w.ack(unacknowledged[i])
				unacknowledged = slices.Delete(unacknowledged, i, i+1)
			},
			"follow":     func(t *rapid.T) { w.follow(rapid.IntRange(w.followed, len(w.journal)).Draw(t, "to")) },
			"commit":     func(t *rapid.T) { w.commit(rapid.IntRange(int(w.table.at.Offset), len(w.journal)).Draw(t, "to")) },
			"poll":       func(*rapid.T) { w.flush(0) },
			"confirm":    func(*rapid.T) { w.cache.Confirm(0, anyOffset) },
			"invalidate": func(t *rapid.T) { w.cache.Invalidate(0, []byte(keys.Draw(t, "key"))) },
			"read": func(t *rapid.T) {
				key, want := keys.Draw(t, "key"), []byte(nil)
				if !w.followAll() || w.overflows() {
					return
				}
				for _, r := range w.journal {
					if r.key == key {
						want = w.apply(want, r.value)
					}
				}
				if want == nil {
					want = []byte(strconv.Itoa(absent))
				}
				require.Equal(t, number(want), w.get(key))
			},
		})
		stats := w.cache.Stats()
		fetches, refreshes = fetches+stats.Fetches, refreshes+stats.Refreshes
		w.cache.Close()
		keysPinned, bytesPinned, used := w.cache.Pinned()
		require.Equal(t, []int64{0, 0, 0, 0}, []int64{keysPinned, bytesPinned, used, w.cache.keptBytes.Load()})
	}
	// One round of random cases can lack either by chance.
	for round := 0; round < 50 && min(fetches, refreshes) == 0 && !t.Failed(); round++ {
		rapid.Check(t, property)
	}
	require.Positive(t, fetches)
	require.Positive(t, refreshes)
}

func (w *world) overflows() bool {
	p := &w.cache.partitions[0]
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
				require.True(t, w.followAll())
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
			require.True(t, w.followAll())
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
			require.True(t, w.followAll())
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
				for i := 0; w.followAll() && w.cache.partitions[0].dirty["k"] != nil; i++ {
					w.append(strconv.Itoa(i%20), "1")
				}
				for i := range 100 { // so that another key's offset is the last of the hash
					w.append(strconv.Itoa(i), "1")
				}
				require.True(t, w.followAll())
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
		require.True(t, w.followAll())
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
			require.True(t, w.followAll())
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

func TestWritesAheadOfTheFollowerCountTowardsTheLimit(t *testing.T) {
	const bound = 64 << 10
	inWorld(t, false, func(t *testing.T, w *world) {
		for used := int64(0); used < bound; _, _, used = w.cache.Pinned() {
			require.Less(t, len(w.journal), bound, "the writer is never stopped")
			w.put(strconv.Itoa(len(w.journal)), "1")
		}
		require.True(t, w.followAll())
		require.False(t, w.overflows())
		require.Zero(t, w.cache.unpinnedWrites.Load())
	}, demoting(bound))
}
