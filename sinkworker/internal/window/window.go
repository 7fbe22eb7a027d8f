// Package window gathers one partition's records by key, and says when they are due to be flushed.
// It does no I/O, and takes the time as an argument.
package window

import (
	"errors"
	"maps"
	"slices"
	"unsafe"

	"github.com/writebehind/writebehind/internal/row"
)

// Window is a queue of one partition's records, of which the first Len are flushed together. Where keys
// repeat it can be thinned, so that its size follows its keys and not its records.
//
// It is for one goroutine. Only Thin frees the bytes of keys and values for reuse, and never those that the
// window held at an Advance. So they may be handed to code that outlives the flush.
type Window struct {
	pool       *Pool
	entries    []Entry
	blocks     []block
	firstBlock int32            // the number of blocks[0]
	traces     map[int64]string // the traceparent of some records, by offset

	taken int
	bytes int // of the taken records
	// rowBytes has one record of each key, and so is about the size of the statement.
	rowBytes int
	thinning thinning

	keys      []Key
	index     map[string]int32 // by spelling
	spellings []byte           // the block that new keys are copied to, so that they keep no record in memory
	opaque    bool
	hasBadKey bool
	refused   map[int]string // the reason for each record that the database has refused on its own
}

// Limits say when a window is full. Records may be zero, for no limit.
type Limits struct {
	Keys, Records, Bytes int
	// HotKeys, if it is larger, takes the place of Keys while at least half of the records repeat a key.
	HotKeys int
}

// StatementCopies is how often a flush has each row in memory beside its record: in the statement's
// arrays, and in the driver's buffer as that grows.
const StatementCopies = 3

// Key is a key that some of the window's records have.
type Key struct {
	row.Key
	// Fault rejects every record that has this key.
	Fault error
}

// Misplaced reports whether the key is valid, but in the wrong spelling or partition.
func (k *Key) Misplaced() bool { return errors.Is(k.Fault, row.ErrMisplaced) }

// Fill takes queued records in, and reports whether the window is full. One record always fits.
func (w *Window) Fill(m *row.Mapping, partition int32, l Limits) bool {
	for ; ; w.taken++ {
		full := w.taken > 0 && (w.hasMostKeys(l) || w.bytes+StatementCopies*w.rowBytes >= l.Bytes || w.taken == l.Records)
		if full || w.taken == len(w.entries) {
			return full
		}
		if m.Append {
			w.takeAppended(&w.entries[w.taken])
			continue
		}
		e, spelling := &w.entries[w.taken], w.RawKey(w.taken)
		slot, known := w.index[string(spelling)]
		if !known || len(spelling) == 0 { // a null key and an empty one differ in their reason
			slot, w.rowBytes = w.addKey(m, partition, spelling), w.rowBytes+e.size()
		}
		e.Slot, w.bytes = slot, w.bytes+e.size()
	}
}

func (w *Window) hasMostKeys(l Limits) bool {
	keys := len(w.keys)
	return keys >= l.Keys && (keys >= l.HotKeys || w.taken+w.thinning.dropped < 2*keys)
}

// takeAppended puts all of an append stream's records under one empty key, since theirs name no row.
func (w *Window) takeAppended(e *Entry) {
	if len(w.keys) == 0 {
		w.keys = append(w.keys, Key{})
	}
	e.Slot, w.bytes, w.rowBytes = 0, w.bytes+e.size(), w.rowBytes+e.size()
}

func (w *Window) addKey(m *row.Mapping, partition int32, spelling []byte) int32 {
	spelling = w.copyKey(spelling)
	key, fault := m.Place(spelling, partition)
	shared := m.Foreign && fault == nil // several spellings share the canonical one's slot
	slot, known := int32(0), false
	if shared {
		slot, known = w.index[string(key.Text)]
	}
	if !known {
		slot, w.keys = int32(len(w.keys)), append(w.keys, Key{Key: key, Fault: fault})
		w.hasBadKey, w.opaque = w.hasBadKey || fault != nil, w.opaque || key.Opaque
		if shared {
			w.index[view(key.Text)] = slot
		}
	}
	w.index[view(spelling)] = slot
	return slot
}

func (w *Window) copyKey(spelling []byte) []byte {
	const spellingsBytes = 4 << 10
	if len(spelling) == 0 {
		return spelling
	}
	if len(spelling) > cap(w.spellings)-len(w.spellings) {
		w.spellings = make([]byte, 0, max(len(spelling), spellingsBytes))
	}
	w.spellings = append(w.spellings, spelling...)
	return slices.Clip(w.spellings[len(w.spellings)-len(spelling):])
}

// view is safe because nothing writes to a record or to a key's text.
func view(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }

// Len is the number of records that have been taken in.
func (w *Window) Len() int { return w.taken }

// Queued is the number of records that wait for a later window.
func (w *Window) Queued() int { return len(w.entries) - w.taken }

// Bytes is the size of the records that have been taken in.
func (w *Window) Bytes() int { return w.bytes }

// Keys lists the distinct keys, by slot.
func (w *Window) Keys() []Key { return w.keys }

// Key is a record's key.
func (w *Window) Key(record int) *Key { return &w.keys[w.entries[record].Slot] }

// Opaque says that two of the keys may name one row, so that the records must stay in order.
func (w *Window) Opaque() bool { return w.opaque }

// Refuse notes that the database has refused a record on its own.
func (w *Window) Refuse(record int, reason string) { w.refused[record] = reason }

// ForgetRefusals frees the reasons of the records below one, once their dead letters are stored.
func (w *Window) ForgetRefusals(below int) {
	maps.DeleteFunc(w.refused, func(record int, _ string) bool { return record < below })
}

// KnownBad returns the reason if a record did not decode, its key is bad, or the database has refused it.
func (w *Window) KnownBad(record int) (reason string, bad bool) {
	if w.entries[record].faulty {
		_, fault := w.Original(record).Unpack()
		return fault, true
	}
	if w.hasBadKey && w.Key(record).Fault != nil {
		return w.Key(record).Fault.Error(), true
	}
	if len(w.refused) == 0 {
		return "", false
	}
	reason, bad = w.refused[record]
	return reason, bad
}

// Advance drops the records that were taken in, and returns their bytes.
func (w *Window) Advance() int {
	bytes := w.bytes
	w.drop(w.taken)
	if len(w.keys) > 0 && cap(w.keys) > 16*len(w.keys)+64 { // clearing costs a map's capacity
		w.index, w.keys = map[string]int32{}, nil
	}
	clear(w.index)
	clear(w.keys)
	clear(w.refused)
	w.thinning = thinning{}
	w.taken, w.bytes, w.rowBytes, w.keys, w.opaque, w.hasBadKey = 0, 0, 0, w.keys[:0], false, false
	return bytes
}

// Empty drops all records, and returns their bytes.
func (w *Window) Empty() int {
	for ; w.taken < len(w.entries); w.taken++ {
		w.bytes += w.entries[w.taken].size()
	}
	return w.Advance()
}
