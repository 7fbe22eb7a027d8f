package window

import (
	"maps"
	"slices"

	"github.com/writebehind/writebehind/internal/journal"
	"github.com/writebehind/writebehind/internal/model"
)

const (
	// entryBytes is what an Entry takes, with its slice's spare room.
	entryBytes = 64
	// maxTraces is the number of links that the OpenTelemetry SDK keeps by default.
	maxTraces = 128
)

// Entry is a record without its key and value. It has no pointers: a sink holds hundreds of
// thousands, and scanning pointers in them costs the garbage collector a third of the sink's time.
type Entry struct {
	Offset, UnixMilli, Producer int64
	epoch, block, at            int32
	keyLen, valueLen            int32 // -1 for null
	originalLen                 int32
	// Slot is the key's number in the window, once the record is taken in.
	Slot int32
	// Partial says that the columns which the value leaves out keep their values.
	Partial bool
	// Folded says that the value stands for several changes, and was made by [row.Mapping.Pack].
	Folded bool
	// Unchecked says that earlier records may have been dropped for this one, whose value was not read.
	Unchecked bool
	// In a replay, Skip leaves the record out, and Restarts says that it follows a delete that is left out.
	Skip, Restarts bool
	faulty         bool // decoding has found a fault
}

func (e *Entry) size() int {
	return int(max(e.keyLen, 0)+max(e.valueLen, 0)+e.originalLen) + entryBytes
}

func lengthOf(b []byte) int32 {
	if b == nil {
		return -1
	}
	return int32(len(b))
}

// Push copies records to the end of the queue, and returns the bytes that they take there.
func (w *Window) Push(more []journal.Record) (bytes int) {
	for len(more) > 0 {
		n, size := 0, 0
		for ; n < len(more); n++ {
			next := len(more[n].Key) + len(more[n].Value) + len(more[n].Original)
			if n > 0 && size+next > blockBytes {
				break
			}
			size += next
		}
		data := w.pool.get(size).data
		for i := range more[:n] {
			r := &more[i]
			e := Entry{
				Offset: r.Offset, UnixMilli: r.UnixMilli, Producer: r.Producer, epoch: r.Epoch, Partial: r.Partial(),
				block: w.firstBlock + int32(len(w.blocks)), at: int32(len(data)), keyLen: lengthOf(r.Key), valueLen: lengthOf(r.Value),
				originalLen: int32(len(r.Original)), faulty: r.Original.Faulty(),
			}
			data = append(append(append(data, r.Key...), r.Value...), r.Original...)
			w.entries, bytes = append(w.entries, e), bytes+e.size()
			w.noteTrace(r)
		}
		w.blocks, more = append(w.blocks, block{data: data}), more[n:]
	}
	return bytes
}

// PushLetter queues a dead letter's record, for a redrive.
func (w *Window) PushLetter(l model.Letter) {
	w.Push([]journal.Record{{Key: l.Key, Value: l.Value, Offset: l.Offset, UnixMilli: l.WrittenAt.UnixMilli(), Producer: l.Producer}})
	w.entries[len(w.entries)-1].Partial = len(l.Overtaken) > 0
}

// Only returns a window in which one of this one's records, taken in or not, is queued. It shares this
// one's memory, and must not be used after this one has changed.
func (w *Window) Only(record int) *Window {
	only := w.pool.New()
	only.entries, only.blocks, only.firstBlock = []Entry{w.entries[record]}, w.blocks, w.firstBlock
	return only
}

func (w *Window) noteTrace(r *journal.Record) {
	const traceparentBytes = 55
	if header := r.Header(journal.HeaderTrace); len(header) == traceparentBytes && len(w.traces) < maxTraces {
		if w.traces == nil {
			w.traces = map[int64]string{}
		}
		w.traces[r.Offset] = string(header)
	}
}

// Traces returns the traceparents that were kept of the records from lo up to hi.
func (w *Window) Traces(lo, hi int) (headers []string) {
	for _, offset := range slices.Sorted(maps.Keys(w.traces)) {
		if (lo == 0 || offset >= w.entries[lo].Offset) && offset <= w.entries[hi-1].Offset {
			headers = append(headers, w.traces[offset])
		}
	}
	return headers
}

func (w *Window) part(e *Entry, skip, length int32) []byte {
	if length < 0 {
		return nil
	}
	return w.blocks[e.block-w.firstBlock].data[e.at+skip:][:length:length]
}

// Entry describes record i.
func (w *Window) Entry(i int) *Entry { return &w.entries[i] }

// RawKey is a record's key as it was pushed.
func (w *Window) RawKey(i int) []byte { return w.part(&w.entries[i], 0, w.entries[i].keyLen) }

// Value is a record's value, or nil for a delete.
func (w *Window) Value(i int) []byte {
	e := &w.entries[i]
	return w.part(e, max(e.keyLen, 0), e.valueLen)
}

// Original is what a record was before it was decoded. It is empty in a stream of text keys and JSON rows.
func (w *Window) Original(i int) journal.Original {
	e := &w.entries[i]
	return w.part(e, max(e.keyLen, 0)+max(e.valueLen, 0), e.originalLen)
}

// Deletes reports whether a record is a delete.
func (w *Window) Deletes(i int) bool { return w.entries[i].valueLen < 0 }

// After is the position that follows a record.
func (w *Window) After(i int) model.Position {
	return model.Position{Offset: w.entries[i].Offset + 1, Epoch: w.entries[i].epoch}
}

// drop removes the first n records.
func (w *Window) drop(n int) {
	if rest := w.entries[n:]; len(rest) > n { // moving them would cost more than the window did
		w.entries = rest
	} else {
		w.entries = w.entries[:copy(w.entries, rest)]
	}
	if len(w.entries) == 0 {
		w.blocks, w.firstBlock, w.traces = nil, 0, nil
		return
	}
	spent := w.entries[0].block - w.firstBlock
	clear(w.blocks[:spent])
	w.blocks, w.firstBlock = w.blocks[spent:], w.entries[0].block
	for i := range w.blocks {
		w.blocks[i].flushed = true
	}
	for offset := range w.traces {
		if offset < w.entries[0].Offset {
			delete(w.traces, offset)
		}
	}
}
