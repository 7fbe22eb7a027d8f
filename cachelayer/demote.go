package cachelayer

import "hash/maphash"

// The shares of PinnedBytes, in sixteenths. Writers stop when the index has reached theirs, and the
// follower goes on to its own. The overflow filters take the third. Values have whatever is not in use.
const sixteenths, writersShare, followersShare, overflowShare = 16, 7, 8, 7

func (c *core) share(n int64) int64 { return c.config.PinnedBytes / sixteenths * n }

func (c *core) hash(key []byte) uint64 { return maphash.Bytes(c.seed, key) & c.hashMask }

func (c *core) hashString(key string) uint64 { return maphash.String(c.seed, key) & c.hashMask }

func (p *partition) hasDemoted() bool { return p.index.keys > 0 || p.overflow != nil }

// indexable reports whether the index can hold the offsets that the follower has reached.
func (p *partition) indexable() bool { return p.followed-p.checkpoint.Offset < offsetRange/2 }

// roomForKey reports whether a key that has no unflushed entry may have one.
func (c *core) roomForKey(p *partition, key []byte) bool {
	if c.indexBytes.Load() > c.share(followersShare) {
		return false
	}
	// Instances admit their writes at the same moment, and so pass the limit together.
	return c.pinnedKeys.Load()-c.config.PinnedKeys < c.config.PinnedKeys/sixteenths || p.index.has(c.hash(key))
}

// changeIndex runs change, and counts what it has done to the index.
func (c *core) changeIndex(p *partition, change func()) {
	keys, bytes := p.index.keys, p.index.bytes
	change()
	c.pinnedKeys.Add(p.index.keys - keys)
	if grown := p.index.bytes - bytes; grown != 0 {
		c.indexBytes.Add(grown)
		c.pinnedBytes.Add(grown)
	}
}

func (c *core) addToIndex(p *partition, hash uint64, offset int64, whole bool) {
	if offset < p.checkpoint.Offset || offset >= p.followed {
		return
	}
	c.changeIndex(p, func() {
		if p.index.buckets == nil {
			// A full bucket has about a thousand words, so an insertion moves little.
			p.index.open(int(min(c.config.PinnedBytes/int64(len(c.partitions))/(16<<10), 1<<14))+1, p.checkpoint.Offset)
		}
		p.index.add(hash, offset, whole)
		// Slower reads are better than writers who are stopped by keys that are counted already.
		if c.indexBytes.Load() > c.share(writersShare)/16*15 {
			p.index.squeeze()
		}
	})
}

// addEntryToIndex notes those of an entry's changes that the follower has passed. The entry keeps them.
func (c *core) addEntryToIndex(p *partition, key string, e *dirtyEntry) {
	hash := c.hashString(key)
	switch {
	case e.tail != nil:
		n, _ := e.tail.search(p.followed)
		for _, change := range e.tail.changes[max(0, n-mostOffsets-1):n] { // that many make a span
			c.addToIndex(p, hash, change.Offset, false)
		}
	case e.overlay != nil:
		for _, l := range e.overlay.layers {
			c.addToIndex(p, hash, l.Offset, l.keeps == 0)
		}
	default:
		c.addToIndex(p, hash, e.last, true)
	}
}

func (c *core) trimDemoted(p *partition, below int64) {
	c.changeIndex(p, func() { p.index.trim(below) })
	for f := &p.overflow; *f != nil; f = &(*f).older {
		if (*f).last < below {
			c.pinnedBytes.Add(-(*f).bytes())
			*f = nil
			p.moved.Fire()
			return
		}
	}
}

// victims says which entries may be demoted. Each kind includes those before it.
type victims int

const (
	unreadEntry victims = iota // not read since it was last passed over
	idleEntry                  // with no load running
	anyEntry
)

// makeRoom folds and demotes entries until bytes more would fit, or none is found. The caller holds held's lock.
func (c *core) makeRoom(held *partition, bytes int64, upTo victims) {
	if c.fits(bytes) {
		return
	}
	first := int(c.nextVictim.Add(1) % uint32(len(c.partitions)))
	for kind := range upTo + 1 {
		for i := range c.partitions {
			if p := &c.partitions[(first+i)%len(c.partitions)]; p == held {
				c.makeRoomIn(p, bytes, kind)
			} else if p.mu.TryLock() {
				c.makeRoomIn(p, bytes, kind)
				p.mu.Unlock()
			}
			if c.fits(bytes) {
				return
			}
		}
	}
}

// makeRoomIn relies on the map's random order to choose among the entries.
func (c *core) makeRoomIn(p *partition, bytes int64, kind victims) {
	const mostPassedOver = 32
	passedOver := 0
	for key, e := range p.dirty {
		if c.fits(bytes) || passedOver == mostPassedOver || !p.indexable() {
			return
		}
		switch {
		case e.flushed, kind < anyEntry && p.running(key) != nil:
		case c.thin(p, key, e):
			continue
		case e.last >= p.followed: // an own write, which the follower will bring again
		case kind == unreadEntry && e.tail != nil && e.tail.thinned: // it would take a scan of the journal to get back
		case kind == unreadEntry && e.credit.CompareAndSwap(fullCredit, fullCredit-1):
		default:
			c.demote(p, key, e)
			continue
		}
		passedOver++
	}
}

func (c *core) demote(p *partition, key string, e *dirtyEntry) {
	c.addEntryToIndex(p, key, e)
	p.needRowAt(key, e.last+1)
	c.remove(p, key, e)
}

// thin folds a tail into its row and frees the changes, if it has several that fold.
func (c *core) thin(p *partition, key string, e *dirtyEntry) bool {
	t := e.tail
	if t == nil || e.view == nil || len(t.changes) < 2 {
		return false
	}
	c.evaluate(p, key, e)
	if t.folded < 2 {
		return false
	}
	c.addEntryToIndex(p, key, e)
	c.setState(e, false, p.index.has(c.hashString(key)))
	p.needRowAt(key, t.changes[t.folded-1].Offset+1)
	t.thinned, t.thinnedFrom = true, e.first()
	c.dropChanges(e, t.folded)
	return true
}

// spill notes a change that could not be pinned: by its offset if there is room, and else in the overflow filter.
func (c *core) spill(p *partition, key []byte, change Change) {
	text, hash := string(key), c.hash(key)
	whole := c.config.Fold == nil && (c.config.Keeps == nil || c.config.Keeps(change) == 0)
	e := p.dirty[text]
	indexed := p.indexable() && (c.roomForKey(p, key) || whole && p.index.has(hash) || e != nil && !e.flushed)
	if !indexed {
		c.openOverflow(p, change.Offset)
	}

	p.followed = change.Offset + 1
	c.invalidate(p, key, change.Offset)
	switch e = p.dirty[text]; {
	case e == nil:
	case e.last > change.Offset:
		e.partial = true
		c.setState(e, false, e.indexed || indexed)
	case indexed:
		c.demote(p, text, e)
	default:
		c.remove(p, text, e)
	}
	if indexed {
		c.addToIndex(p, hash, change.Offset, whole)
	} else {
		p.overflow.add(hash, change.Offset)
	}
}

// openOverflow makes the filter ready for a change. One that the checkpoint has entered takes no more, or steady
// traffic could keep it from ever being dropped. It then leaves half of the room to a new one. The checkpoint
// passes it before it enters that one, so there are never more than two.
func (c *core) openOverflow(p *partition, offset int64) {
	older := p.overflow
	if older != nil && p.checkpoint.Offset <= older.first {
		return
	}
	const bytesPerKey = 16 // of PinnedKeys
	bytes := min(c.share(overflowShare)/bytesPerKey, max(c.config.PinnedKeys, 1024), 1<<24) * bytesPerKey
	words := bytes/16/int64(len(c.partitions)) + 1 // half of the partition's room
	if older == nil {
		words *= 2
	} else if int64(len(older.bits)) > words {
		older.halve()
		c.pinnedBytes.Add(-8 * words)
	}
	c.makeRoom(p, 8*words, anyEntry)
	p.overflow = &filter{bits: make([]uint64, words), first: offset, older: older}
	c.pinnedBytes.Add(8 * words)
}
