package cachelayer

import (
	"bytes"
	"slices"
	"time"
)

// Reset empties a partition, for a follower that starts at checkpoint. The follower must then read
// the journal's end and pass it to [Cache.Require], before it calls [Cache.Followed].
func (c *core) Reset(partition int32, checkpoint Checkpoint) {
	p := &c.partitions[partition]
	p.mu.Lock()
	defer p.mu.Unlock()
	c.forget(p)
	p.checkpoint, p.confirmed, p.followed = checkpoint, checkpoint.Offset, checkpoint.Offset
	p.required, p.recent, p.started, p.recovered = 0, nil, true, false
}

// Require makes the partition's reads wait until the follower has reached offset, or until a Reset.
func (c *core) Require(partition int32, offset int64) {
	p := &c.partitions[partition]
	p.mu.Lock()
	defer p.mu.Unlock()
	p.required = max(p.required, offset)
}

// Wrote records this instance's own write, once the journal has acknowledged it. Every read that
// starts later sees it. The cache keeps change.Value.
func (c *core) Wrote(partition int32, key []byte, change Change) {
	p := &c.partitions[partition]
	p.mu.Lock()
	defer p.mu.Unlock()
	mark := c.markOf(key, change.Offset)
	switch {
	case p.recent.has(mark), p.mayHaveDemotedPast(change.Offset):
	case c.pin(p, key, change, false):
		p.recent.add(mark)
	default:
		p.required = max(p.required, change.Offset+1)
		c.setUnpinnedWrites(p, p.unpinnedWrites+1)
	}
}

// mayHaveDemotedPast reports whether the follower has brought the change at offset, and a later change of its key
// may be in the index. Pinning it again would hide that one.
func (p *partition) mayHaveDemotedPast(offset int64) bool {
	return offset < p.followed && p.hasDemoted()
}

// Follow records the journal's next change, and copies what it keeps. With no room for even its
// offset, the key gives [ErrBehind] until the checkpoint has passed it.
func (c *core) Follow(partition int32, key []byte, change Change) {
	p := &c.partitions[partition]
	p.mu.Lock()
	defer p.mu.Unlock()
	mark := c.markOf(key, change.Offset)
	pinned := p.recent.has(mark) && change.Offset >= p.checkpoint.Offset
	p.recent.add(mark)
	if !pinned && !c.pin(p, key, change, true) {
		c.spill(p, key, change)
	}
	p.followed = change.Offset + 1
}

// Followed says that every change below offset has been passed to [Cache.Follow], and that those include
// all that were acknowledged before caughtUp. A zero caughtUp says nothing.
func (c *core) Followed(partition int32, offset int64, caughtUp time.Time) {
	p := &c.partitions[partition]
	p.mu.Lock()
	p.followed = offset
	c.setUnpinnedWrites(p, min(p.unpinnedWrites, max(p.required-offset, 0)))
	if !caughtUp.IsZero() {
		p.caughtUp, p.recovered = caughtUp.Sub(c.born), true
	}
	p.mu.Unlock()
	p.moved.Fire()
}

// pin orders changes by offset, however they arrive: an own write comes twice, in either order.
func (c *core) pin(p *partition, key []byte, change Change, borrowed bool) bool {
	if p.closed || !p.started {
		return true
	}
	if change.Offset < p.checkpoint.Offset {
		c.invalidate(p, key, change.Offset)
		return true
	}
	e := p.dirty[string(key)]
	if e != nil && e.holds(change.Offset) {
		return true
	}
	if cost := c.Cost(key, change.Value); !c.fits(cost) {
		c.makeRoom(p, cost, anyEntry)
		if p.mayHaveDemotedPast(change.Offset) {
			return true
		}
		e = p.dirty[string(key)]
	}
	if (e == nil || e.flushed) && !c.roomForKey(p, key) {
		return false
	}
	if c.config.Keeps != nil && c.config.Fold == nil {
		if keeps := c.config.Keeps(change); keeps != 0 || e != nil && e.overlay != nil {
			return c.pinLayer(p, key, e, layer{change, keeps}, borrowed)
		}
	}
	growth := c.changeCost(change.Value)
	if e == nil {
		growth += entryBytes + int64(len(key))
	} else if e.tail == nil {
		growth += entryBytes + int64(len(key)) - e.cost // a look at the old value would miss the processor's cache
	}
	if !c.fitsIn(e, growth) {
		return false
	}

	e = c.dirtyEntry(p, key, e)
	if borrowed {
		change.Value = bytes.Clone(change.Value)
	}
	c.charge(e, growth)
	e.last = max(e.last, change.Offset)
	if e.tail == nil {
		e.view, e.keptUntil, e.partial = recordValue(change), 0, false
		return true
	}
	at, _ := e.tail.search(change.Offset)
	e.tail.changes = slices.Insert(e.tail.changes, at, change)
	if e.view == nil && !e.partial && len(e.tail.changes)%mostOffsets == 0 && !c.fits(c.config.PinnedBytes/2) {
		c.refresh(p, string(key), e) // with its row, the tail can be folded when room is needed
	}
	return true
}

// holds reports whether the entry has the change at offset, or one that hides it.
func (e *dirtyEntry) holds(offset int64) bool {
	if e.tail != nil {
		_, known := e.tail.search(offset)
		return known
	}
	return e.overlay == nil && offset <= e.last
}

func (c *core) fits(bytes int64) bool {
	return bytes <= c.config.PinnedBytes-c.pinnedBytes.Load()
}

// fitsIn reports whether there is room for an entry, which may be nil, to grow.
func (c *core) fitsIn(e *dirtyEntry, growth int64) bool {
	if e != nil && e.flushed {
		growth += e.cost
	}
	return growth <= 0 || c.fits(growth)
}

// dirtyEntry returns the entry to which to add a change. e is the one that the key has, or nil.
func (c *core) dirtyEntry(p *partition, key []byte, e *dirtyEntry) *dirtyEntry {
	if e != nil {
		c.setState(e, false, e.indexed)
		return e
	}
	e, row := &dirtyEntry{}, c.findClean(p, key)
	if p.hasDemoted() {
		hash := c.hash(key)
		e.indexed = p.index.has(hash)
		e.partial = row == nil && (e.indexed || p.overflow.has(hash))
	}
	if l := p.running(string(key)); l != nil && l.offsets != nil {
		e.partial = true // the index may have been trimmed since the fetch began
	}
	c.count(e, 1)
	if c.config.Fold != nil {
		e.tail = &tail{}
	}
	if row != nil {
		row.dead = true
		e.credit.Store(row.credit.Load())
		if e.tail != nil && !e.partial && row.expires > c.now() {
			e.tail.asOf = row.asOf
			c.setView(e, &row.value)
		}
	}
	if p.dirty == nil {
		p.dirty = map[string]*dirtyEntry{}
	}
	p.dirty[keyIn(&e.short, key)] = e
	return e
}
