package cachelayer

import (
	"context"
	"maps"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

type config = Config[string, []int]

// inWorld runs a test under a fake clock, in which synctest.Wait lets every goroutine settle.
func inWorld(t *testing.T, merge bool, test func(*testing.T, *world), changes ...func(*config)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, merge, changes...)
		defer w.cache.Close()
		test(t, w)
	})
}

func TestFlushingAnOlderWriteDoesNotUnpin(t *testing.T) {
	inWorld(t, false, func(t *testing.T, w *world) {
		w.put("k", "1")
		w.put("k", "2")
		w.flush(1)
		require.Equal(t, 2, w.get("k"))
		require.Zero(t, w.loadCount())
	})
}

func TestWritesAreOrderedByOffsetAndNotByArrival(t *testing.T) {
	inWorld(t, false, func(t *testing.T, w *world) {
		first, second := w.append("k", "1"), w.append("k", "2")
		w.ack(second)
		w.ack(first)
		require.Equal(t, 2, w.get("k"))
		w.follow(1)
		require.Equal(t, 2, w.get("k"))
		w.flush(2)
		w.ack(first)
		require.Equal(t, 2, w.get("k"), "nor does an acknowledgement that comes after the flush pin anything")
	})
}

func TestASlowFillDoesNotLandOverANewerWrite(t *testing.T) {
	inWorld(t, false, func(t *testing.T, w *world) {
		w.setRow("k", "1")
		release := w.holdLoads()
		early := w.getLater("k")
		synctest.Wait()
		w.put("k", "2")
		w.flush(1)
		late := w.getLater("k")
		synctest.Wait()
		release()
		require.Equal(t, 2, <-late, "it joined the slow load, after the write had returned")
		require.Equal(t, 2, <-early)
		require.Equal(t, 2, w.get("k"))
	})
}

func TestAnOlderCleanValueDoesNotShowAfterTheUnpin(t *testing.T) {
	inWorld(t, false, func(t *testing.T, w *world) {
		// Without a pause, the write comes while Ristretto still has the fill in its queue.
		for i := range 200 {
			key := strconv.Itoa(i)
			w.setRow(key, "1")
			require.Equal(t, 1, w.get(key))
			if i%2 == 0 {
				synctest.Wait()
			}
			w.put(key, "2")
			w.flush(i + 1)
			synctest.Wait()
			require.Equal(t, 2, w.get(key))
		}
	})
}

func TestAPendingDeleteHidesTheRow(t *testing.T) {
	inWorld(t, false, func(t *testing.T, w *world) {
		w.setRow("cached", "1")
		w.setRow("uncached", "1")
		require.Equal(t, 1, w.get("cached"))
		w.put("cached", "")
		w.put("uncached", "")
		require.Equal(t, []int{absent, absent}, []int{w.get("cached"), w.get("uncached")})
		w.flush(2)
		require.Equal(t, []int{absent, absent}, []int{w.get("cached"), w.get("uncached")})
	})
}

func TestARejectedValueIsWithdrawn(t *testing.T) {
	inWorld(t, false, func(t *testing.T, w *world) {
		w.put("k", "1")
		w.put("k", "!2")
		require.Equal(t, 2, w.get("k"))
		w.flush(2)
		require.Equal(t, 1, w.get("k"))
	})
}

func TestAValueThatCannotBeDecodedIsLeftToTheSink(t *testing.T) {
	inWorld(t, false, func(t *testing.T, w *world) {
		w.put("k", "1")
		w.put("k", "!junk")
		require.Equal(t, 1, w.get("k"))
	})
}

func TestAReadDoesNotChaseChangesThatOnlyTheSinkCanFold(t *testing.T) {
	inWorld(t, true, func(t *testing.T, w *world) {
		w.settled = func() {
			w.put("k", "10")
			w.put("k", "+1")
			w.followAll()
		}
		w.settled()
		require.Equal(t, 21, w.get("k"))
	})
}

func TestAHungDatabaseCostsBoundedTimeAndMemory(t *testing.T) {
	inWorld(t, false, func(t *testing.T, w *world) {
		w.holdLoads()
		var reads []<-chan int
		for i := range 3 * loaders * loadBatch {
			if reads = append(reads, w.getLater(strconv.Itoa(i))); i < loaders {
				synctest.Wait()
			}
		}
		began := time.Now()
		for _, read := range reads {
			_, served := <-read
			require.False(t, served)
		}
		require.Equal(t, time.Minute, time.Since(began))
		time.Sleep(2*time.Minute + time.Second)
		synctest.Wait()
		require.Empty(t, w.cache.partitions[0].loads)
	})
}

func TestADatabaseBehindASeenCheckpointIsNotServed(t *testing.T) {
	inWorld(t, false, func(t *testing.T, w *world) {
		w.setRow("k", "1")
		w.replica = &table{rows: maps.Clone(w.table.rows)}
		w.put("k", "2")
		w.flush(1)
		_, err := w.tryGet("k")
		require.ErrorIs(t, err, ErrBehind)
		require.False(t, w.cache.Advance(0, w.replica.at))

		waiting := w.getLater("k")
		time.Sleep(time.Second)
		w.mu.Lock()
		w.replica = nil
		w.mu.Unlock()
		require.Equal(t, 2, <-waiting)
	})
}

func TestCleanEntriesDoNotOutliveAGeneration(t *testing.T) {
	inWorld(t, false, func(t *testing.T, w *world) {
		w.setRow("cached", "1")
		w.setRow("loading", "1")
		require.Equal(t, 1, w.get("cached"))
		release := w.holdLoads()
		loading := w.getLater("loading")
		synctest.Wait()
		w.setRow("cached", "2")
		w.setRow("loading", "2")
		w.table.at.Generation++
		require.True(t, w.cache.Advance(0, w.table.at))
		release()
		require.Equal(t, []int{2, 2}, []int{w.get("cached"), <-loading})
	})
}

func TestTheRowReplacesTheWrittenValue(t *testing.T) {
	inWorld(t, false, func(t *testing.T, w *world) {
		w.put("k", "1")
		w.commit(1)
		w.setRow("k", "100") // a trigger
		w.flush(1)
		require.Equal(t, 100, w.get("k"))
	})
}

func TestCallersAndTheFollowerKeepTheirOwnMemory(t *testing.T) {
	inWorld(t, false, func(t *testing.T, w *world) {
		fetched := []byte("1")
		w.cache.Follow(0, []byte("k"), Change{Value: fetched})
		fetched[0] = '9'
		value, _, err := w.cache.Get(t.Context(), 0, []byte("k"), "k")
		require.NoError(t, err)
		value[0] = 7
		require.Equal(t, 1, w.get("k"))
	})
}

func TestAChangeIsNotCountedInBothTheRowAndTheTail(t *testing.T) {
	inWorld(t, true, func(t *testing.T, w *world) {
		for range 3 {
			w.put("k", "1")
		}
		w.followAll()
		w.commit(2) // the load sees this before any poll does
		require.Equal(t, 3, w.get("k"))
		w.flush(2)
		require.Equal(t, 3, w.get("k"))
		w.flush(3)
		require.Equal(t, 3, w.get("k"))
	})
}

func TestAChangeIsNotMissedByARowFromBeforeItsFlush(t *testing.T) {
	inWorld(t, true, func(t *testing.T, w *world) {
		w.put("k", "1")
		w.put("k", "10")
		w.followAll()
		release := w.holdLoads()
		reading := w.getLater("k")
		synctest.Wait()
		w.flush(1)
		release()
		require.Equal(t, 11, <-reading)
	})
}

func TestAnOwnChangeWaitsForOthersEarlierOnes(t *testing.T) {
	inWorld(t, true, func(t *testing.T, w *world) {
		w.append("k", "1")
		w.put("k", "10")
		reading := w.getLater("k")
		synctest.Wait()
		require.Empty(t, reading)
		w.followAll()
		require.Equal(t, 11, <-reading)
	})
}

func TestAFollowerBehindTheCheckpointStillInvalidates(t *testing.T) {
	inWorld(t, false, func(t *testing.T, w *world) {
		require.Equal(t, absent, w.get("k"))
		w.append("k", "1")
		w.append("k", "2")
		w.flush(2)
		w.follow(1)
		require.Equal(t, 2, w.get("k"))
		loads := w.loadCount()
		w.follow(2)
		require.Equal(t, 2, w.get("k"))
		require.Equal(t, loads, w.loadCount(), "that row already held the change")
	})
}

func TestConcurrentMissesShareQueriesAndAbsenceIsRememberedUntilTheTTL(t *testing.T) {
	inWorld(t, false, func(t *testing.T, w *world) {
		release := w.holdLoads()
		var reads []<-chan int
		for i := range 200 {
			reads = append(reads, w.getLater(strconv.Itoa(i%100)))
		}
		synctest.Wait()
		release()
		for _, read := range reads {
			require.Equal(t, absent, <-read)
		}
		loads := w.loadCount()
		require.LessOrEqual(t, loads, loaders+1)

		w.setRow("7", "1")
		w.setRow("8", "1")
		require.Equal(t, absent, w.get("7"))
		require.Equal(t, loads, w.loadCount())
		w.cache.Invalidate(0, []byte("8"))
		require.Equal(t, []int{absent, 1}, []int{w.get("7"), w.get("8")})
		time.Sleep(time.Hour)
		require.Equal(t, 1, w.get("7"))
	})
}

func TestAFullOrSilentFollowerSaysThatItIsBehind(t *testing.T) {
	inWorld(t, false, func(t *testing.T, w *world) {
		for _, key := range []string{"a", "b", "c"} {
			w.append(key, "1")
		}
		w.follow(2)
		require.Equal(t, absent, w.get("c"), "within MaxStaleness")
		time.Sleep(3 * time.Minute)
		_, err := w.tryGet("c")
		require.ErrorIs(t, err, ErrBehind)

		w.followAll()
		_, err = w.tryGet("c")
		require.ErrorIs(t, err, ErrBehind, "it is one key too many")
		w.flush(3)
		require.Equal(t, 1, w.get("c"))

		w.put("a", "2")
		w.put("b", "2")
		w.put("d", "1") // no room for it, so reads must wait for it
		ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		defer cancel()
		_, _, err = w.cache.Get(ctx, 0, []byte("d"), "d")
		require.ErrorIs(t, err, ErrBehind)
		require.ErrorIs(t, err, context.DeadlineExceeded)
	}, func(c *config) { c.PinnedKeys, c.MaxStaleness = 2, 2*time.Minute })
}

func TestNoReadIsServedBeforeRecoveryOrAfterClose(t *testing.T) {
	inWorld(t, false, func(t *testing.T, w *world) {
		w.append("k", "1")
		w.cache.Reset(0, Checkpoint{})
		w.cache.Require(0, 1)
		reading := w.getLater("k")
		w.cache.Followed(0, 0, time.Now())
		synctest.Wait()
		require.Empty(t, reading)
		w.followAll()
		require.Equal(t, 1, <-reading)

		w.holdLoads()
		loading := w.getLater("other")
		synctest.Wait()
		w.cache.Close()
		_, served := <-loading
		require.False(t, served)
		w.put("k", "2")
		_, err := w.tryGet("k")
		require.ErrorIs(t, err, ErrClosed)
	})
}

func TestAnOffsetThatIsGivenOutAgainIsNotTakenForAnOwnWrite(t *testing.T) {
	inWorld(t, false, func(t *testing.T, w *world) {
		w.setRow("other", "1")
		require.Equal(t, 1, w.get("other"))
		w.put("lost", "5")
		w.journal = w.journal[:0] // truncated where the follower stands, so that it sees no divergence
		w.append("other", "2")
		w.followAll()
		require.Equal(t, 2, w.get("other"))
	})
}
