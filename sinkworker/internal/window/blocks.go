package window

import "sync"

// blockBytes is the most memory that one small record can keep from being freed.
const blockBytes = 64 << 10

// block holds the keys and values of some records.
type block struct {
	data []byte
	// flushed says that a flush may have handed data on, so it is never written to again.
	flushed bool
}

// Pool lends windows their blocks, and takes back those that thinning has emptied. Without it, a backlog
// of hot keys keeps the garbage collector running. The zero value is ready, and safe for concurrent use.
type Pool struct{ free sync.Pool }

// New returns an empty window that uses the pool.
func (p *Pool) New() *Window {
	return &Window{pool: p, index: map[string]int32{}, refused: map[int]string{}}
}

// New returns an empty window with a pool of its own.
func New() *Window { return new(Pool).New() }

// get returns an empty block with room for size bytes, and little more.
func (p *Pool) get(size int) block {
	if size > blockBytes || size < blockBytes/16*15 {
		return block{data: make([]byte, 0, size)}
	}
	data, found := p.free.Get().(*[blockBytes]byte)
	if !found {
		data = new([blockBytes]byte)
	}
	return block{data: data[:0]}
}

func (p *Pool) put(blocks []block) {
	for _, b := range blocks {
		if !b.flushed && cap(b.data) == blockBytes {
			p.free.Put((*[blockBytes]byte)(b.data[:blockBytes]))
		}
	}
}
