package cachelayer

import (
	"bytes"
	"context"
	"fmt"
	"slices"
)

// offsetsToFetch returns where a demoted key's changes lie, up to where the follower is. e may be nil.
func (c *core) offsetsToFetch(p *partition, hash uint64, e *dirtyEntry) (offsets []int64, span bool) {
	offsets, span = p.index.offsets(hash)
	add := func(offset int64) {
		if offset >= p.checkpoint.Offset && offset < p.followed {
			offsets = append(offsets, offset)
		}
	}
	switch {
	case e == nil:
	case e.tail != nil:
		for _, change := range e.tail.changes {
			add(change.Offset)
		}
	case e.overlay != nil:
		for _, l := range e.overlay.layers {
			add(l.Offset)
		}
	}
	slices.Sort(offsets)
	offsets = slices.Compact(offsets)
	return offsets, span || len(offsets) > 2*mostOffsets
}

// fetched gathers one key's changes from the journal, in bounded memory. One worker owns it.
type fetched struct {
	load        *load
	first, last int64 // -1 until a change has come
	found       int   // how many of the load's offsets had a change of this key
	// complete says that no change of this key can be missing between the last that was found and the last of
	// those offsets. Compaction may have taken one, which the index does not name if another key shares the hash.
	complete bool

	layers   []layer  // without Fold
	row      []byte   // under Fold: the row, with the changes so far
	changes  []Change // not yet folded into row
	unfolded error    // why the first of changes does not fold
}

func (c *core) gather(f *fetched, change Change) {
	const foldEvery = 256
	if f.first < 0 {
		f.first = change.Offset
	}
	f.last = change.Offset
	if f.unfolded != nil {
		return
	}
	change.Value = bytes.Clone(change.Value)
	if c.config.Fold == nil {
		add := layer{Change: change}
		if c.config.Keeps != nil {
			add.keeps = c.config.Keeps(change)
		}
		f.layers, _ = visible(append(f.layers, add))
		return
	}
	f.changes = append(f.changes, change)
	if len(f.changes) == foldEvery {
		c.foldFetched(f)
	}
}

func (c *core) foldFetched(f *fetched) {
	if f.unfolded == nil {
		var n int
		f.row, n, f.unfolded = c.fold(f.load.key.Text, f.row, f.changes)
		f.changes = slices.Delete(f.changes, 0, n)
	}
}

// fetch reads demoted keys of one partition from the journal. Under Fold it reads their rows first, since
// the rows' checkpoint says which changes they lack.
func (c *core) fetch(ctx context.Context, batch []*load) {
	number, snapshot := batch[0].key.Partition, Snapshot{}
	if c.config.Fold != nil {
		batch, snapshot = c.readRows(ctx, batch)
	}
	start := func(i int) (f *fetched, from int64) {
		f = &fetched{load: batch[i], first: -1, last: -1}
		if c.config.Fold == nil {
			return f, f.load.began
		}
		f.row = snapshot.Rows[i]
		return f, snapshot.Checkpoints[number].Offset
	}
	all, err := c.readChanges(ctx, batch, start)
	if err != nil {
		c.fail(batch, fmt.Errorf("%w: an unflushed write cannot be fetched from the journal: %w", ErrBehind, err))
		return
	}
	c.fetches.Add(int64(len(batch)))

	var ended, unchanged []*load
	var results []int
	for i, f := range all {
		// Compaction takes a record only if its key has a later one. Until that is found, the value is not known.
		if c.config.Fold == nil && f.first < 0 && f.complete {
			unchanged = append(unchanged, f.load) // the offsets were another key's
		} else {
			ended, results = append(ended, f.load), append(results, i)
		}
	}
	c.complete(ended, func(p *partition, i int) {
		f := all[results[i]]
		switch l := f.load; {
		case !f.complete && f.last < l.offsets[len(l.offsets)-1]:
			l.again, l.lagging = true, true
		case c.config.Fold == nil:
			c.acceptLayers(p, f)
		case c.admitLoad(p, l, snapshot.Checkpoints[number], f.row):
			c.acceptFolded(p, f, snapshot.Checkpoints[number].Offset)
		}
	})
	c.fill(ctx, unchanged)
}

// readChanges gathers each load's changes, from the offset that start gives. It reads them by their
// offsets if it can. A span, a collision or compaction makes it read the whole stretch.
func (c *core) readChanges(ctx context.Context, batch []*load, start func(int) (*fetched, int64)) ([]*fetched, error) {
	all, froms := make([]*fetched, len(batch)), make([]int64, len(batch))
	wanted, expected := map[int64][]*fetched{}, make([]int, len(batch))
	var offsets []int64
	for i, l := range batch {
		all[i], froms[i] = start(i)
		for _, offset := range l.offsets {
			if offset >= froms[i] && !l.span {
				wanted[offset], offsets, expected[i] = append(wanted[offset], all[i]), append(offsets, offset), expected[i]+1
			}
		}
	}
	for _, run := range runsOf(offsets) {
		err := c.config.Fetch(ctx, batch[0].key.Partition, run.from, run.to, func(key []byte, change Change) {
			for _, f := range wanted[change.Offset] {
				if f.load.key.Text == string(key) {
					f.found++
					c.gather(f, change)
				}
			}
		})
		if err != nil {
			return nil, err
		}
	}

	scanned, stretch := map[string]int{}, run{from: anyOffset}
	lasts := map[int64][]int{}
	for i, l := range batch {
		last := l.offsets[len(l.offsets)-1]
		if last < froms[i] || !l.span && all[i].found == expected[i] {
			all[i].complete = true
			continue
		}
		all[i], _ = start(i)
		scanned[l.key.Text], lasts[last] = i, append(lasts[last], i)
		stretch = run{min(stretch.from, froms[i]), max(stretch.to, l.followed)}
	}
	if len(scanned) > 0 {
		unbroken := run{stretch.from, stretch.from} // the latest offsets that all had a record
		err := c.config.Fetch(ctx, batch[0].key.Partition, stretch.from, stretch.to, func(key []byte, change Change) {
			if change.Offset > unbroken.to {
				unbroken.from = change.Offset
			}
			unbroken.to = change.Offset + 1
			for _, i := range lasts[change.Offset] {
				// Under Fold the journal keeps every unflushed record.
				all[i].complete = c.config.Fold != nil || unbroken.from <= max(all[i].last+1, froms[i])
			}
			if i, found := scanned[string(key)]; found && change.Offset >= froms[i] && change.Offset < batch[i].followed {
				c.gather(all[i], change)
			}
		})
		if err != nil {
			return nil, err
		}
	}
	for _, f := range all {
		c.foldFetched(f)
	}
	return all, nil
}

type run struct{ from, to int64 }

// runsOf joins offsets that lie so close that one fetch would bring them anyway.
func runsOf(offsets []int64) (runs []run) {
	const longestGap = 256
	slices.Sort(offsets)
	for _, offset := range offsets {
		if n := len(runs); n > 0 && offset < runs[n-1].to+longestGap {
			runs[n-1].to = offset + 1
		} else {
			runs = append(runs, run{offset, offset + 1})
		}
	}
	return runs
}

// fetchedEntry returns the entry of a key whose changes have been fetched. It may be new.
func (c *core) fetchedEntry(p *partition, f *fetched) *dirtyEntry {
	key := f.load.key.Text
	old := p.dirty[key]
	e := c.dirtyEntry(p, []byte(key), old)
	if old == nil {
		c.charge(e, entryBytes+int64(len(key)))
	}
	e.last = max(e.last, f.last)
	return e
}

// acceptLayers puts fetched changes beneath those that have come since.
func (c *core) acceptLayers(p *partition, f *fetched) {
	l, layers := f.load, f.layers
	if l.need > l.began {
		l.again = true
		return
	}
	c.makeRoom(p, c.overlayCost(len(l.key.Text), &overlay{layers: layers}, nil), idleEntry)
	l.again = !c.current(p, c.now())
	if e := p.dirty[l.key.Text]; e != nil && !e.partial {
		c.acceptEntry(p, l, e) // a later change holds the whole value
		return
	}
	e := c.fetchedEntry(p, f)
	if e.overlay != nil {
		layers = append(layers, slices.DeleteFunc(e.overlay.layers, func(later layer) bool { return later.Offset < l.followed })...)
	}
	layers, _ = visible(layers)
	c.setLayers(len(l.key.Text), e, &overlay{layers: layers, first: f.first})
	c.acceptEntry(p, l, e)
}

// acceptFolded takes a row, read at the checkpoint asOf, with the fetched changes folded into it.
func (c *core) acceptFolded(p *partition, f *fetched, asOf int64) {
	l := f.load
	if f.unfolded != nil {
		l.outcome = outcome{value: &value{raw: f.row}, pending: f.changes[0].Offset, restsOn: f.first, unfolded: f.unfolded}
		if e := p.dirty[l.key.Text]; e != nil {
			e.credit.Store(0) // another refresh would do no better
		}
		return
	}
	if f.first < 0 {
		c.acceptRow(p, l, c.newClean(l.key.Text, f.row), asOf)
		return
	}
	e := c.fetchedEntry(p, f)
	n, _ := e.tail.search(l.followed)
	c.dropChanges(e, n)
	c.setView(e, nil)
	c.setView(e, &value{raw: f.row})
	e.tail.asOf, e.tail.thinned, e.tail.thinnedFrom = asOf, true, f.first
	e.credit.Store(max(e.credit.Load()-1, 0))
	for _, offset := range l.offsets { // some were the entry's alone
		c.addToIndex(p, c.hashString(l.key.Text), offset, false)
	}
	c.setState(e, false, p.index.has(c.hashString(l.key.Text)))
	c.acceptEntry(p, l, e)
}
