package journal

import (
	"sync"

	"github.com/twmb/franz-go/pkg/kgo"
)

// A batch takes a used buffer from reuseFrom compressed bytes on: a chunk of many small ones would
// hold a large buffer for each. No buffer above reuseUpTo is kept.
const reuseFrom, reuseUpTo = 32 << 10, 2 << 20

// buffers lends franz-go the memory that it decompresses into. Without it, that memory is half of
// what a sink allocates.
type buffers struct{ free sync.Pool }

// GetDecompressBytes implements kgo.PoolDecompressBytes.
func (b *buffers) GetDecompressBytes(compressed []byte, _ kgo.CompressionCodecType) []byte {
	if len(compressed) >= reuseFrom {
		if buffer, found := b.free.Get().(*[]byte); found {
			return *buffer
		}
	}
	return nil
}

// PutDecompressBytes implements kgo.PoolDecompressBytes.
func (b *buffers) PutDecompressBytes(buffer []byte) {
	if cap(buffer) >= reuseFrom && cap(buffer) <= reuseUpTo {
		b.free.Put(&buffer)
	}
}

// Recycle lets later reads use a chunk's memory. Nothing may refer to its records any longer. A
// chunk that is not recycled is left to the garbage collector.
func (c *Cursor) Recycle(chunk Chunk) {
	clear(chunk.Records)
	for _, buffer := range chunk.lent {
		c.reader.buffers.PutDecompressBytes(buffer)
	}
}
