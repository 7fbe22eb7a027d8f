package cachelayer

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

// TestCacheAgainstAPlainMap interleaves writers, late acknowledgements, the follower, the sink, the poller and
// reads, in each kind of cache. Every load and fetch waits until a step lets it go on. [shard.check] judges the reads.
func TestCacheAgainstAPlainMap(t *testing.T) {
	var fetches, refreshes int64
	property := func(t *rapid.T) {
		m := newMachine(t)
		defer time.Sleep(longestBackoff) // after a failure, reads may be left
		defer m.cache.Close()
		actions := m.actions(t)
		actions[""] = m.check
		t.Repeat(actions)
		m.end(t)
		stats := m.cache.Stats()
		fetches, refreshes = fetches+stats.Fetches, refreshes+stats.Refreshes
	}
	// One round of random cases can lack either by chance.
	for round := 0; round < 50 && min(fetches, refreshes) == 0 && !t.Failed(); round++ {
		rapid.Check(t, func(t *rapid.T) { rapid.SyncTest(t, property) })
	}
	require.Positive(t, fetches)
	require.Positive(t, refreshes)
}

// machine is a cache with a world for each partition. All else is at rest while one of its steps runs.
type machine struct {
	cache  *Cache[string, []int]
	shards []*shard
	keys   []string
	failed bool // a server has failed a call

	mu    sync.Mutex
	calls []chan verdict // that wait for a step
}

// verdict is how a server answers a call.
type verdict int

const (
	answer verdict = iota
	answerFromReplica
	refuse
)

const longestBackoff = 3 * time.Second

var errRefused = errors.New("refused")

func newMachine(t *rapid.T) *machine {
	m := &machine{keys: []string{"a", "b", "c", "d"}[:rapid.IntRange(1, 4).Draw(t, "keys")]}
	partitions := rapid.IntRange(1, 2).Draw(t, "partitions")
	change := func(c *config) {
		c.Partitions, c.Load, c.Fetch, c.Settle = partitions, m.load, m.fetch, m.settle
		c.TTL, c.ReadTimeout, c.MaxStaleness = 8*time.Second, 1000*time.Hour, 1000*time.Hour
		c.CleanBytes = rapid.SampledFrom([]int64{1 << 16, 400, 1}).Draw(t, "clean bytes")
		c.PinnedBytes = rapid.OneOf(rapid.Int64Range(200, 700), rapid.Int64Range(700, 1500), rapid.Just[int64](1<<20)).Draw(t, "pinned bytes")
		c.PinnedKeys = rapid.SampledFrom([]int64{1000, 1000, 1000, 2}).Draw(t, "pinned keys")
		if rapid.IntRange(0, 3).Draw(t, "refreshing") < 3 {
			refreshing(c)
		}
	}
	var first *world
	if kind := rapid.SampledFrom([]string{"kept parts", "merge", "state"}).Draw(t, "kind"); kind == "kept parts" {
		first = newOverlayWorld(t, change)
	} else {
		first = newWorld(t, kind == "merge", change)
	}
	m.cache = first.cache
	m.cache.hashMask = rapid.SampledFrom([]uint64{^uint64(0), 1 << 40, 0}).Draw(t, "hash bits")
	for partition := range int32(partitions) {
		w := &world{t: t, cache: m.cache, partition: partition, merge: first.merge, keeps: first.keeps, table: table{rows: map[string][]byte{}}}
		w.start()
		m.shards = append(m.shards, &shard{world: w, replica: table{rows: map[string][]byte{}}, seen: map[string]int{}})
	}
	return m
}

// pause returns once a step has let the call go on.
func (m *machine) pause(ctx context.Context) verdict {
	call := make(chan verdict, 1)
	m.mu.Lock()
	m.calls = append(m.calls, call)
	m.mu.Unlock()
	select {
	case v := <-call:
		return v
	case <-ctx.Done():
	case <-m.cache.stopped:
	}
	return refuse
}

func (m *machine) waiting() int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return len(m.calls)
}

func (m *machine) resume(i int, v verdict) {
	m.mu.Lock()
	call := m.calls[i]
	m.calls, m.failed = slices.Delete(m.calls, i, i+1), m.failed || v == refuse
	m.mu.Unlock()
	call <- v
	synctest.Wait()
}

func (m *machine) load(ctx context.Context, keys []Key[string]) (snapshot Snapshot, _ error) {
	v := m.pause(ctx)
	if v == refuse {
		return snapshot, errRefused
	}
	var tables []table
	for _, s := range m.shards {
		source := s.table
		if v == answerFromReplica {
			source = s.replica
		}
		tables, snapshot.Checkpoints = append(tables, source), append(snapshot.Checkpoints, source.at)
	}
	for _, key := range keys {
		snapshot.Rows = append(snapshot.Rows, tables[key.Partition].rows[key.Name])
	}
	m.pause(ctx) // the snapshot grows old on its way
	return snapshot, nil
}

func (m *machine) fetch(ctx context.Context, partition int32, from, to int64, each func([]byte, Change)) error {
	if m.pause(ctx) == refuse {
		return errRefused
	}
	return m.shards[partition].fetch(ctx, partition, from, to, each)
}

func (m *machine) settle(ctx context.Context, partition int32, offset int64, _ error) error {
	if m.pause(ctx) == refuse {
		return errRefused
	}
	m.shards[partition].commit(int(offset) + 1)
	m.shards[partition].poll()
	return nil
}

// actions leaves some kinds of step out of each case, so that the others meet more often.
func (m *machine) actions(t *rapid.T) map[string]func(*rapid.T) {
	actions := map[string]func(*rapid.T){}
	add := func(name string, weight int, action func(t *rapid.T, s *shard, key string)) {
		if name != "write" && name != "read" && rapid.IntRange(0, 2).Draw(t, "leave out "+name) == 2 {
			return
		}
		for i := range weight {
			actions[fmt.Sprint(name, " ", i)] = func(t *rapid.T) {
				s := m.shards[rapid.IntRange(0, len(m.shards)-1).Draw(t, "partition")]
				action(t, s, m.drawKey(t, s))
			}
		}
	}
	counts := []int{1, 1, 3, 12}[:rapid.IntRange(2, 4).Draw(t, "bursts")]
	add("write", 4, func(t *rapid.T, s *shard, key string) {
		for range rapid.SampledFrom(counts).Draw(t, "count") {
			s.write(t, key)
			key = m.drawKey(t, s)
		}
	})
	add("acknowledge", 3, func(t *rapid.T, s *shard, _ string) {
		if len(s.unacknowledged) > 0 {
			key := s.acknowledge(rapid.IntRange(0, len(s.unacknowledged)-1).Draw(t, "which"))
			if rapid.Bool().Draw(t, "read") {
				s.read(key)
			}
		}
	})
	add("follow", 2, func(t *rapid.T, s *shard, _ string) {
		s.follow(rapid.IntRange(s.followed, len(s.journal)).Draw(t, "to"))
	})
	add("catch up", 2, func(_ *rapid.T, s *shard, _ string) { s.followAll() })
	add("commit", 2, func(t *rapid.T, s *shard, _ string) {
		s.commit(rapid.IntRange(int(s.table.at.Offset), len(s.journal)).Draw(t, "to"))
		if rapid.Bool().Draw(t, "poll") {
			s.poll()
		}
	})
	add("read", 4, func(_ *rapid.T, s *shard, key string) { s.read(key) })
	add("resume", 4, func(t *rapid.T, _ *shard, _ string) {
		if m.waiting() > 0 {
			verdicts := append(slices.Repeat([]verdict{answer}, 10), answerFromReplica, answerFromReplica, refuse)
			m.resume(rapid.IntRange(0, m.waiting()-1).Draw(t, "call"), rapid.SampledFrom(verdicts).Draw(t, "verdict"))
		}
	})
	add("resume all", 2, func(t *rapid.T, _ *shard, _ string) { m.resumeAll(t) })
	add("compact", 2, func(t *rapid.T, s *shard, key string) {
		s.write(t, key)
		s.compact(key)
		s.read(key)
	})
	add("disturb", 3, m.disturb)
	return actions
}

// drawKey returns a key that no other partition has.
func (m *machine) drawKey(t *rapid.T, s *shard) string {
	return rapid.SampledFrom(m.keys).Draw(t, "key") + strconv.Itoa(int(s.partition))
}

func (m *machine) disturb(t *rapid.T, s *shard, key string) {
	events := map[string]func(){
		"poll":           s.poll,
		"confirm":        func() { m.cache.Confirm(s.partition, anyOffset) },
		"invalidate":     func() { m.cache.Invalidate(s.partition, []byte(key)) },
		"invalidate all": m.cache.InvalidateAll,
		"reset":          s.reset,
		"new generation": func() { s.table.at.Generation++ },
		"replicate":      func() { s.replica = table{maps.Clone(s.table.rows), s.table.at} },
		"wait":           func() { time.Sleep(m.cache.config.TTL * 3 / 4) },
	}
	events[rapid.SampledFrom(slices.Sorted(maps.Keys(events))).Draw(t, "event")]()
}

func (m *machine) resumeAll(t *rapid.T) {
	synctest.Wait()
	for n := 0; m.waiting() > 0; n++ {
		require.Less(t, n, 1000, "the cache calls its servers without end")
		m.resume(0, answer)
	}
}

// check judges the reads that have ended, and counts the memory again.
func (m *machine) check(t *rapid.T) {
	synctest.Wait()
	var pinned, kept int64
	for _, s := range m.shards {
		s.check(t, m.failed)
		p := &m.cache.partitions[s.partition]
		p.mu.Lock()
		pinned += p.index.bytes + p.overflow.bytes()
		for _, e := range p.dirty {
			if e.flushed {
				kept += e.cost
			} else {
				pinned += e.cost
			}
		}
		p.mu.Unlock()
	}
	require.Equal(t, []int64{pinned, kept}, []int64{m.cache.pinnedBytes.Load(), m.cache.keptBytes.Load()})
}

// end reads every key before and after the last flush. No read may be stuck, and nothing may be left.
func (m *machine) end(t *rapid.T) {
	for _, flushed := range []bool{false, true} {
		for _, s := range m.shards {
			s.followAll()
			if flushed {
				s.commit(len(s.journal))
			}
			for _, key := range m.keys {
				s.read(key + strconv.Itoa(int(s.partition)))
			}
			synctest.Wait()
		}
		for range 3 { // a read that has met a lagging server backs off
			for _, s := range m.shards {
				s.poll()
			}
			m.resumeAll(t)
			time.Sleep(longestBackoff)
		}
		m.resumeAll(t)
		m.check(t)
		for _, s := range m.shards {
			compacted := slices.ContainsFunc(s.journal, func(r record) bool { return r.compacted })
			if flushed || !s.overflows() && (!compacted || m.cache.hashMask == ^uint64(0)) {
				require.Empty(t, s.reads, "flushed: %v", flushed)
			}
		}
	}
	keys, bytes, used := m.cache.Pinned()
	require.Equal(t, []int64{0, 0, 0, 0}, []int64{keys, bytes, used, m.cache.keptBytes.Load()})
	for i := range m.cache.partitions {
		require.Empty(t, m.cache.partitions[i].loads)
	}
}
