package sinkworker

import (
	"sync"

	"github.com/writebehind/writebehind/internal/wake"
)

// budget bounds the decompressed records of one stream. A batch's size is known only once it is
// decompressed, so reads take turns, and the limit is passed by one read at most.
type budget struct {
	limit int
	freed wake.All

	reading sync.Mutex
	mu      sync.Mutex
	used    int
}

// spend calls read, which returns the bytes that it took, unless the budget is used up. Then it
// returns a channel that closes when some is free again.
func (b *budget) spend(read func() int) (wait <-chan struct{}) {
	b.reading.Lock()
	defer b.reading.Unlock()
	b.mu.Lock()
	if b.used >= b.limit && b.used > 0 {
		defer b.mu.Unlock()
		return b.freed.C()
	}
	b.mu.Unlock()
	bytes := read()
	b.mu.Lock()
	defer b.mu.Unlock()
	b.used += bytes
	return nil
}

func (b *budget) free(bytes int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.used -= bytes
	b.freed.Fire()
}
