package cachelayer

import (
	"cmp"
	"slices"
	"sync/atomic"
	"time"
	"unsafe"
)

// value is a stored value, or a key's absence if raw is nil. raw never changes.
type value struct {
	raw     []byte
	decoded atomic.Value
	// isChange says that raw is a change's value, which Complete has yet to see; partial is that change's.
	isChange, partial bool
}

func recordValue(change Change) *value {
	return &value{raw: change.Value, isChange: true, partial: change.Partial}
}

// credit is how many more times a key's row is refreshed without being read. So the background
// reads follow the application's, whatever its pace.
type credit struct{ atomic.Int32 }

const fullCredit = 8

// renew notes a read. It seldom writes, since readers on all cores share the entry.
func (c *credit) renew() {
	if c.Load() != fullCredit {
		c.Store(fullCredit)
	}
}

type cleanEntry struct {
	epoch uint64
	// A read after refreshAt has the row refreshed, which moves refreshAt to expires.
	refreshAt time.Duration
	credit    credit
	dead      bool
	key       string
	value
	expires time.Duration
	asOf    int64 // the checkpoint in the row's snapshot

	// A hit costs a cache miss for each allocation that it touches, so a short key is kept here, and a
	// shared value right behind. key and decoded point at them.
	short [24]byte
}

func (c *core) newClean(key string, raw []byte) *cleanEntry {
	e := c.newEntry(raw)
	e.key, e.raw = keyIn(&e.short, key), raw
	return e
}

// keyIn returns a key as a string, which lies in short if it fits. Nothing may write to short again.
func keyIn[T string | []byte](short *[24]byte, key T) string {
	if len(key) > len(short) {
		return string(key)
	}
	return unsafe.String(&short[0], copy(short[:], key))
}

func (c *core) cleanCost(key string, raw []byte) int64 {
	return int64(unsafe.Sizeof(cleanEntry{})) + int64(len(key)) + c.valueCost(raw)
}

type dirtyEntry struct {
	short [24]byte // as in cleanEntry; the key in dirty points at it

	last int64 // the highest offset
	cost int64
	// view is the key's value: the last change, or under Fold the row with the first folded
	// changes applied, and nil while the row is not known.
	view    *value
	tail    *tail    // under Fold only
	overlay *overlay // without Fold, if the last change keeps something; view is then nil until it is read

	keptUntil time.Duration // not zero while it holds changes below the checkpoint
	credit    credit
	flushed   bool // all its changes are below the checkpoint, so it is no part of the backlog
	indexed   bool // the index counts its key
	partial   bool // some of its key's changes may be in the index or the overflow only
}

type tail struct {
	changes  []Change // by offset
	folded   int
	asOf     int64 // of the row beneath view
	viewCost int64
	// thinned says that view also holds changes that were moved to the index. The first was at thinnedFrom.
	thinned     bool
	thinnedFrom int64
}

// search returns how many changes lie below offset, and whether one lies at it.
func (t *tail) search(offset int64) (int, bool) {
	if n := len(t.changes); n == 0 || t.changes[n-1].Offset < offset {
		return n, false
	}
	return slices.BinarySearchFunc(t.changes, offset, func(c Change, offset int64) int { return cmp.Compare(c.Offset, offset) })
}

// first returns the lowest offset that the entry's value rests on.
func (e *dirtyEntry) first() int64 {
	switch t := e.tail; {
	case e.overlay != nil:
		return e.overlay.first
	case t != nil && t.thinned:
		return t.thinnedFrom
	case t != nil && len(t.changes) > 0:
		return t.changes[0].Offset
	}
	return e.last
}

// usable reports whether a read may take the entry's value, when the changes below confirmed must come from the row.
func (e *dirtyEntry) usable(confirmed int64, now time.Duration) bool {
	return e.keptUntil == 0 || e.first() >= confirmed && now < e.keptUntil
}

func (c *core) charge(e *dirtyEntry, bytes int64) {
	e.cost += bytes
	if e.flushed {
		c.keptBytes.Add(bytes)
	} else {
		c.pinnedBytes.Add(bytes)
	}
}

// count adds an entry to the counters that its state calls for, or with a negative sign takes it out.
func (c *core) count(e *dirtyEntry, sign int64) {
	if e.flushed {
		c.keptBytes.Add(sign * e.cost)
		return
	}
	c.pinnedBytes.Add(sign * e.cost)
	if !e.indexed {
		c.pinnedKeys.Add(sign)
	}
}

func (c *core) setState(e *dirtyEntry, flushed, indexed bool) {
	if e.flushed != flushed || e.indexed != indexed {
		c.count(e, -1)
		e.flushed, e.indexed = flushed, indexed
		c.count(e, 1)
	}
}

func (c *core) remove(p *partition, key string, e *dirtyEntry) {
	c.count(e, -1)
	delete(p.dirty, key)
}

// setView replaces the value of an entry under Fold with a row, or with nil.
func (c *core) setView(e *dirtyEntry, view *value) {
	t, cost := e.tail, int64(0)
	if view != nil {
		cost = c.valueCost(view.raw)
	} else {
		e.partial, t.folded, t.thinned = e.partial || t.thinned, 0, false
	}
	c.charge(e, cost-t.viewCost)
	e.view, t.viewCost = view, cost
}

// dropChanges frees the first n changes of an entry under Fold.
func (c *core) dropChanges(e *dirtyEntry, n int) {
	if n == 0 {
		return
	}
	t, freed := e.tail, int64(0)
	for _, change := range t.changes[:n] {
		freed += c.changeCost(change.Value)
	}
	c.charge(e, -freed)
	t.changes, t.folded = append([]Change(nil), t.changes[n:]...), max(t.folded-n, 0)
}
