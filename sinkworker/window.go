package sinkworker

import (
	"errors"
	"unsafe"

	"github.com/writebehind/writebehind/internal/journal"
	"github.com/writebehind/writebehind/internal/table"
)

// window is a run of one partition's records that is flushed together. It keeps every record,
// not just each key's last: if that one is rejected, the one before it counts. No value is
// parsed until the flush, so most of a hot key's never are.
type window struct {
	// records[:taken] are in the window. The rest have been read, and wait for the next one.
	records []journal.Record
	taken   int
	bytes   int // of the taken records

	slots []int32 // for each taken record, its place in keys
	keys  []windowKey
	index map[string]int32 // by spelling; the strings share the records' memory
	// opaque says that two spellings may name one row, so that the records must stay in order.
	opaque bool
	// refused has the reason for each record that Postgres has refused on its own.
	refused map[int]string
}

type windowKey struct {
	table.Key
	fault error // rejects every record that has this key
}

func newWindow() *window { return &window{index: map[string]int32{}, refused: map[int]string{}} }

// extend takes the records slice back from a read that appended to it, and returns the bytes added.
func (w *window) extend(records []journal.Record) (bytes int) {
	bytes = sizeOf(records[len(w.records):])
	w.records = records
	return bytes
}

func sizeOf(records []journal.Record) (bytes int) {
	for i := range records {
		bytes += records[i].Size()
	}
	return bytes
}

// fill takes waiting records in, and reports whether the window is full.
func (w *window) fill(m *table.Mapping, partition int32, l limits) bool {
	for ; ; w.taken++ {
		full := w.taken > 0 && (len(w.keys) >= l.keys || w.bytes >= l.bytes || w.taken == l.records)
		if full || w.taken == len(w.records) {
			return full
		}
		r := &w.records[w.taken]
		slot, known := w.index[string(r.Key)]
		if !known || len(r.Key) == 0 { // a null key and an empty one differ in their reason
			slot = w.addKey(m, partition, r.Key)
		}
		w.slots, w.bytes = append(w.slots, slot), w.bytes+r.Size()
	}
}

func (w *window) addKey(m *table.Mapping, partition int32, spelling []byte) int32 {
	key, fault := m.Place(spelling, partition)
	slot, known := int32(0), false
	if m.Foreign && fault == nil { // several spellings share the canonical one's slot
		slot, known = w.index[string(key.Text)]
	}
	if !known {
		slot, w.keys = int32(len(w.keys)), append(w.keys, windowKey{Key: key, fault: fault})
		if w.opaque = w.opaque || key.Opaque; m.Foreign && fault == nil {
			w.index[view(key.Text)] = slot
		}
	}
	w.index[view(spelling)] = slot
	return slot
}

// view is safe because nothing writes to a record or to a key's text.
func view(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }

func (w *window) key(record int) *windowKey { return &w.keys[w.slots[record]] }

func (k *windowKey) misplaced() bool { return errors.Is(k.fault, table.ErrMisplaced) }

// advance drops the taken records, and returns their bytes.
func (w *window) advance() int {
	bytes, waiting := w.bytes, w.records[w.taken:]
	if len(waiting) > w.taken { // moving them would cost more than the window did
		clear(w.records[:w.taken])
		w.records = waiting
	} else {
		n := copy(w.records, waiting)
		clear(w.records[n:])
		w.records = w.records[:n]
	}
	if len(w.keys) > 0 && cap(w.keys) > 16*len(w.keys)+64 { // clearing costs a map's capacity
		w.index, w.keys = map[string]int32{}, nil
	}
	clear(w.index)
	clear(w.keys)
	clear(w.refused)
	w.taken, w.bytes, w.slots, w.keys, w.opaque = 0, 0, w.slots[:0], w.keys[:0], false
	return bytes
}

// dropWaiting drops the records that have not been taken, and returns their bytes.
func (w *window) dropWaiting() int {
	waiting := w.records[w.taken:]
	bytes := sizeOf(waiting)
	clear(waiting)
	w.records = w.records[:w.taken]
	return bytes
}
