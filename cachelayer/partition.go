package cachelayer

import (
	"hash/maphash"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/writebehind/writebehind/internal/wake"
)

// partition keeps these invariants, under mu:
//
//   - Every change from the checkpoint up to followed is in dirty, in index or in overflow. An entry that
//     is not partial gives its key's value without the other two, which hold only offsets below followed.
//   - An entry holds changes below the checkpoint only while it is kept: see [core.keep].
//   - A row read at offset n is used only while no change at or above n has left dirty, or
//     been refused entry.
//   - A dirty key has no live clean entry, and a live clean entry can always be found: through
//     loads until Ristretto has applied its Set, and in Ristretto after. So a change can always
//     kill it, and nothing depends on Ristretto's deletes or on the order of its writes.
type partition struct {
	mu         sync.RWMutex
	number     int32
	checkpoint Checkpoint
	confirmed  int64         // reads take the changes below this from the row only; at most the checkpoint
	followed   int64         // the follower has seen all below this
	required   int64         // reads wait until followed has reached this
	caughtUp   time.Duration // when the follower last had all that was acknowledged
	started    bool          // it has been Reset
	recovered  bool          // caughtUp has been set since the last Reset
	epoch      uint64        // clean entries of another epoch are dead
	filled     bool          // this epoch has had a clean entry
	revisit    bool          // a kept entry may have no load running
	closed     bool
	dirty      map[string]*dirtyEntry
	index      index
	overflow   *filter // nil unless changes have found no room at all
	recent     recent
	loads      map[string]*load
	misses     int64
	// unpinnedWrites counts the own writes that found no room, until the follower brings them to the index.
	unpinnedWrites int64

	hits  atomic.Int64
	moved wake.All // followed, caughtUp, overflow
}

// findClean returns the key's live clean entry, expired or not.
func (c *core) findClean(p *partition, key []byte) *cleanEntry {
	if !p.filled {
		return nil
	}
	var e *cleanEntry
	if l := p.loads[string(key)]; l != nil && l.clean != nil {
		e = l.clean
	} else {
		e, _ = c.clean.Get(maphash.Bytes(c.seed, key))
	}
	if e == nil || e.key != string(key) || e.dead || e.epoch != p.epoch {
		return nil
	}
	return e
}

// running returns the key's load, unless it has none or that has its result.
func (p *partition) running(key string) *load {
	if l := p.loads[key]; l != nil && l.clean == nil {
		return l
	}
	return nil
}

// needRowAt makes the key's running load void unless it has read the row at offset or later.
func (p *partition) needRowAt(key string, offset int64) {
	if l := p.loads[key]; l != nil {
		l.need = max(l.need, offset)
	}
}

// invalidate drops whatever rests on a row from before the change at offset, which dirty does not hold.
func (c *core) invalidate(p *partition, key []byte, offset int64) {
	p.needRowAt(string(key), offset+1)
	if e := p.dirty[string(key)]; e != nil {
		c.invalidateEntry(p, string(key), e, offset)
	} else if e := c.findClean(p, key); e != nil && e.asOf <= offset {
		e.dead = true
	}
}

func (c *core) invalidateEntry(p *partition, key string, e *dirtyEntry, offset int64) {
	switch {
	case e.tail != nil && e.tail.asOf <= offset:
		c.setView(e, nil)
	case e.overlay != nil && e.overlay.asOf <= offset:
		c.dropRow(len(key), e)
	case e.tail != nil || e.overlay != nil || offset <= e.last:
		return
	}
	c.release(p, key, e)
}

// anyOffset invalidates every row.
const anyOffset = math.MaxInt64 - 1

// invalidateAll drops every row, and keeps the unflushed changes.
func (c *core) invalidateAll(p *partition) {
	p.epoch, p.filled = p.epoch+1, false
	for _, l := range p.loads {
		l.need = anyOffset
	}
	for key, e := range p.dirty {
		c.invalidateEntry(p, key, e, anyOffset)
	}
}

// forget drops everything.
func (c *core) forget(p *partition) {
	for key, e := range p.dirty {
		c.remove(p, key, e)
	}
	p.dirty = nil
	c.invalidateAll(p)
	c.trimDemoted(p, anyOffset)
	c.setUnpinnedWrites(p, 0)
}

func (c *core) setUnpinnedWrites(p *partition, n int64) {
	if n != p.unpinnedWrites {
		c.unpinnedWrites.Add(n - p.unpinnedWrites)
		p.unpinnedWrites = n
	}
}

// Invalidate drops what the cache has read of one row, after a change made outside the journal.
func (c *core) Invalidate(partition int32, key []byte) {
	p := &c.partitions[partition]
	p.mu.Lock()
	defer p.mu.Unlock()
	c.invalidate(p, key, anyOffset)
}

// InvalidateAll drops every row that the cache has read. Unflushed changes stay.
func (c *core) InvalidateAll() {
	for i := range c.partitions {
		p := &c.partitions[i]
		p.mu.Lock()
		c.invalidateAll(p)
		p.mu.Unlock()
	}
}
