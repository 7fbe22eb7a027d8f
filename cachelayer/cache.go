// Package cachelayer is the memory of a store: dirty keys pinned in front of Ristretto, which
// holds the clean ones. It knows neither Kafka nor Postgres. Services use it through package ingest.
//
// A key's value is its row at the checkpoint, plus the journal past the checkpoint. The cache pins
// that part of the journal. When memory is short it demotes a key: it keeps only the offsets of the
// key's changes, and fetches them again for a read.
//
// Defaults, rounding, triggers or a rejection can make a row differ from what was written. So once
// the checkpoint has passed a key, its row is read again: in the background if the key is in use,
// and otherwise by its next read.
//
// The methods of a [Cache] go by who calls them:
//
//   - A reader calls [Cache.Get], [Cache.GetMany], [Cache.GetStored] or [Cache.Preload]. To see a
//     certain change, it calls [Cache.Await] first.
//   - A writer compares [Cache.Cost] with [Cache.Pinned], appends to the journal, and calls [Cache.Wrote].
//   - A partition's follower, which reads the journal, starts with [Cache.Reset] and [Cache.Require]. It
//     then calls [Cache.Follow] for each record, and [Cache.Followed] after each batch.
//   - The poller, which reads the checkpoints, calls [Cache.Advance] and [Cache.Confirm].
//   - Whoever changes rows outside the journal calls [Cache.Invalidate] or [Cache.InvalidateAll].
package cachelayer

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dgraph-io/ristretto/v2"
)

// The errors of a read.
var (
	// ErrBehind says that the cache could not give a current value in time.
	ErrBehind = errors.New("the cache is behind")
	// ErrClosed says that the cache has been closed.
	ErrClosed = errors.New("the cache is closed")
)

// Stats is a snapshot of the cache's counters.
type Stats struct {
	// Hits and Misses count reads by whether memory could answer them.
	Hits, Misses int64
	// Refreshes counts the rows read in the background, and Fetches the demoted keys read from the journal.
	Refreshes, Fetches int64
	// Demoted is how many of the dirty keys are known by their offsets.
	Demoted int64
	// Staleness is the time since the slowest partition's follower was caught up.
	Staleness time.Duration
}

// core is a [Cache] without its types, so that it is compiled once and not for each pair of them. To it
// a key's Name is a K, and a decoded value is a *V.
//
// Each partition has a lock. Whoever holds one may take a queue's lock, and may only try another partition's.
type core struct {
	config     Config[any, any]
	valueBytes int64 // the size of a V
	// newEntry returns a clean entry, with its row decoded if Shared is set.
	newEntry   func(raw []byte) *cleanEntry
	partitions []partition
	clean      *ristretto.Cache[uint64, *cleanEntry]
	seed       maphash.Seed
	hashMask   uint64    // of a demoted key's hash; tests clear bits of it to cause collisions
	born       time.Time // times are kept as durations since, which take one clock read

	pinnedBytes, pinnedKeys atomic.Int64
	indexBytes              atomic.Int64 // the part of pinnedBytes that cannot be freed before a flush
	unpinnedWrites          atomic.Int64 // the sum of the partitions'
	keptBytes               atomic.Int64 // flushed entries that wait for their rows
	refreshes, fetches      atomic.Int64
	nextVictim              atomic.Uint32 // the partition in which to make room first
	// failingUntil is how long after born a read that can do without its row does not wait for it.
	// refreshAfter is how long after born no refresh starts.
	failingUntil, refreshAfter atomic.Int64

	readQueue, refreshQueue, fetchQueue *queue

	stop    context.CancelFunc
	stopped <-chan struct{}
	workers sync.WaitGroup
	closing sync.Once
}

func (c *core) start(config Config[any, any]) (err error) {
	c.config, err = config.withDefaults()
	if err != nil {
		return fmt.Errorf("cache: %w", err)
	}
	c.clean, err = ristretto.NewCache(&ristretto.Config[uint64, *cleanEntry]{
		MaxCost:     config.CleanBytes,
		NumCounters: max(config.CleanBytes/64, 1024), // about ten for each entry
		BufferItems: 64,
		KeyToHash:   func(hash uint64) (uint64, uint64) { return hash, 0 },
	})
	if err != nil {
		return fmt.Errorf("cache: %w", err)
	}
	ctx, stop := context.WithCancel(context.Background())
	c.partitions, c.seed, c.hashMask = make([]partition, config.Partitions), maphash.MakeSeed(), ^uint64(0)
	c.born, c.stop, c.stopped = time.Now(), stop, ctx.Done()
	c.readQueue, c.refreshQueue, c.fetchQueue = newQueue(), newQueue(), newQueue()
	for i := range c.partitions {
		c.partitions[i].number, c.partitions[i].loads = int32(i), map[string]*load{}
	}
	for range loaders {
		c.workers.Go(func() { c.work(ctx, c.readQueue, c.fill) })
	}
	for range fetchers {
		c.workers.Go(func() { c.work(ctx, c.fetchQueue, c.fetch) })
	}
	c.workers.Go(func() { c.work(ctx, c.refreshQueue, c.fill) })
	return nil
}

// Close frees the cache. Later reads fail with [ErrClosed], and later changes are ignored.
func (c *core) Close() {
	c.closing.Do(func() {
		// Ristretto panics if it is used while it closes. Every use is by a worker, or under the
		// lock of a partition that is open.
		for i := range c.partitions {
			p := &c.partitions[i]
			p.mu.Lock()
			c.forget(p)
			p.closed = true
			p.mu.Unlock()
		}
		c.stop()
		c.workers.Wait()
		c.clean.Close()
	})
}

// Cost returns the most bytes that pinning a change can take.
func (c *core) Cost(key, value []byte) int64 {
	cost := entryBytes + int64(len(key)) + c.changeCost(value)
	if c.config.Keeps != nil {
		cost += changeBytes // as a layer
	}
	return cost
}

// The memory of an entry and of a change, beside their keys and values.
const entryBytes, changeBytes = 176, 64

func (c *core) changeCost(value []byte) int64 {
	if c.config.Fold != nil {
		return changeBytes + int64(len(value))
	}
	return c.valueCost(value)
}

func (c *core) valueCost(value []byte) int64 {
	if c.config.Shared {
		return 2*int64(len(value)) + c.valueBytes
	}
	return int64(len(value))
}

// Pinned returns the dirty keys' count and memory. Writers should stop when used reaches PinnedBytes. It
// leaves out the values, which can be demoted, and includes the room that is kept for other instances' writes.
func (c *core) Pinned() (keys, bytes, used int64) {
	used = (c.indexBytes.Load() + c.unpinnedWrites.Load()*wordBytes) * sixteenths / writersShare
	return c.pinnedKeys.Load(), c.pinnedBytes.Load(), used
}

// Stats returns the counters.
func (c *core) Stats() Stats {
	s := Stats{Refreshes: c.refreshes.Load(), Fetches: c.fetches.Load()}
	for i := range c.partitions {
		p := &c.partitions[i]
		p.mu.RLock()
		s.Hits, s.Misses, s.Demoted = s.Hits+p.hits.Load(), s.Misses+p.misses, s.Demoted+p.index.keys
		s.Staleness = max(s.Staleness, c.now()-p.caughtUp)
		p.mu.RUnlock()
	}
	return s
}

func (c *core) now() time.Duration { return time.Since(c.born) }
