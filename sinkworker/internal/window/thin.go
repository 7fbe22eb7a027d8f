package window

import (
	"iter"
	"math"

	"github.com/writebehind/writebehind/internal/row"
)

// thinning is what a window knows of the records that it has dropped.
type thinning struct {
	done    bool
	dropped int
	// kept is how many records the last thinning left.
	kept int
	// bytes is the window's size after the last try.
	bytes int
	// oldest is the earliest timestamp among the dropped records.
	oldest int64
	// probe has the dropped values that only Postgres can judge.
	probe row.Probe
}

// WorthThinning reports whether at least half of the records repeat a key, and the window has doubled,
// and grown by least bytes, since the last try. So each record is copied a bounded number of times.
func (w *Window) WorthThinning(least int) bool {
	return !w.opaque && w.taken >= 2*len(w.keys) && w.bytes-w.thinning.bytes >= max(least, w.thinning.bytes, 1) && w.bytes < math.MaxInt32/4
}

// PutOffThinning makes WorthThinning false until the window has doubled.
func (w *Window) PutOffThinning() { w.thinning.bytes = w.bytes }

// Thin keeps only some of the records that were taken in, and returns the bytes that this frees.
// survivors yields them in order, each with its folded change or else nil.
//
// No part of a thinned window can be committed by itself, since it lacks records that the rest overwrites.
func (w *Window) Thin(survivors iter.Seq2[int, []byte], probe *row.Probe) (freed int) {
	t := &w.thinning
	t.oldest, t.done = w.OldestUnixMilli(), true
	t.probe.Merge(probe)

	var blocks []block
	kept, bytes := 0, t.probe.Bytes()
	for i, folded := range survivors {
		e := w.entries[i]
		head := w.part(&e, 0, int32(e.size()-entryBytes))
		if folded != nil {
			head = w.RawKey(i)
			e.valueLen, e.originalLen, e.Folded = int32(len(folded)), 0, true
		}
		size, last := len(head)+len(folded), len(blocks)-1
		if last < 0 || size > cap(blocks[last].data)-len(blocks[last].data) {
			room := size
			if size < blockBytes/16 { // a larger record could leave much of a block empty
				room = max(size, min(w.rowBytes, blockBytes))
			}
			blocks, last = append(blocks, w.pool.get(room)), last+1
		}
		e.block, e.at = int32(last), int32(len(blocks[last].data))
		blocks[last].data = append(append(blocks[last].data, head...), folded...)
		w.entries[kept], kept, bytes = e, kept+1, bytes+e.size()
	}

	// The queued records keep their blocks, which now follow the new ones.
	queued, emptied := w.entries[w.taken:], int32(len(w.blocks))
	if len(queued) > 0 {
		emptied = queued[0].block - w.firstBlock
	}
	for i := range queued {
		queued[i].block += int32(len(blocks)) - emptied - w.firstBlock
	}
	w.pool.put(w.blocks[:emptied])
	w.entries = append(w.entries[:kept], queued...)
	w.blocks, w.firstBlock = append(blocks, w.blocks[emptied:]...), 0
	freed, t.dropped = w.bytes-bytes, t.dropped+w.taken-kept
	w.taken, t.kept, w.bytes, t.bytes = kept, kept, bytes, bytes
	return freed
}

// Thinned reports whether the window must be committed whole.
func (w *Window) Thinned() bool { return w.thinning.done }

// Kept is the number of records, from the first, that the last thinning left.
func (w *Window) Kept() int { return w.thinning.kept }

// Dropped is the number of records that thinning has taken out.
func (w *Window) Dropped() int { return w.thinning.dropped }

// Probe has the values of dropped records that Postgres must still check.
func (w *Window) Probe() *row.Probe { return &w.thinning.probe }

// OldestUnixMilli is the earliest timestamp among the records that were taken in, the dropped ones too.
func (w *Window) OldestUnixMilli() int64 {
	oldest := int64(math.MaxInt64)
	if w.thinning.done {
		oldest = w.thinning.oldest
	}
	for i := range w.entries[:w.taken] {
		oldest = min(oldest, w.entries[i].UnixMilli)
	}
	return oldest
}
