package journal

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strings"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// batchHeader is the part of a record batch (format 2) that can be read without decompressing.
type batchHeader struct {
	length      int
	first, next int64
	epoch       int32
	count       int64
}

func readHeader(data []byte) (h batchHeader, whole bool) {
	const headerBytes = 61
	if len(data) < headerBytes {
		return h, false
	}
	be := binary.BigEndian
	h.first, h.length, h.epoch = int64(be.Uint64(data)), 12+int(be.Uint32(data[8:])), int32(be.Uint32(data[12:]))
	h.next, h.count = h.first+int64(be.Uint32(data[23:]))+1, int64(be.Uint32(data[57:]))
	return h, h.length >= headerBytes && h.length <= len(data)
}

// skim moves the fetch position over the whole batches in data and returns them: a response may
// end in part of one. The caller holds reader.mu.
func (c *Cursor) skim(data []byte) []byte {
	const magicAt = 16
	for rest := data; ; {
		h, whole := readHeader(rest)
		if len(rest) > magicAt && rest[magicAt] != 2 {
			c.err = fmt.Errorf("kafka: topic %s holds records in a format from before Kafka 0.11", c.reader.config.Topic)
			whole = false
		}
		if !whole {
			return data[:len(data)-len(rest)]
		}
		if rest = rest[h.length:]; h.next > c.fetch.Offset {
			c.fetch = Position{Offset: h.next, Epoch: h.epoch}
		}
	}
}

// decode adds the next batch to chunk, and returns the memory that it takes.
func (c *Cursor) decode(chunk *Chunk) (int, error) {
	h, _ := readHeader(c.current.batches)
	slab := c.reader.slabs.Get().(*slab)
	defer c.reader.slabs.Put(slab)
	defer slab.clear()
	parsed, _ := kgo.ProcessFetchPartition(
		kgo.ProcessFetchPartitionOpts{
			KeepControlRecords: true, Offset: c.read.Offset, IsolationLevel: kgo.ReadCommitted(),
			Topic: c.reader.config.Topic, Partition: c.partition, Pools: slab.pools,
		},
		&kmsg.FetchResponseTopicPartition{Partition: c.partition, RecordBatches: c.current.batches[:h.length], AbortedTransactions: c.current.aborted},
		c.decompressor, nil)
	if parsed.Err != nil {
		return 0, fmt.Errorf("kafka: topic %s, partition %d: the batch at offset %d: %w", c.reader.config.Topic, c.partition, h.first, parsed.Err)
	}
	c.current.batches = c.current.batches[h.length:]
	size := 1
	chunk.Records = slices.Grow(chunk.Records, len(parsed.Records))
	for _, r := range parsed.Records {
		for _, header := range r.Headers {
			size += len(header.Value)
		}
		if r.Attrs.IsControl() {
			c.current.endTransaction(r)
			continue
		}
		record := Record{Key: r.Key, Value: r.Value, Offset: r.Offset, UnixMilli: r.Timestamp.UnixMilli(), Producer: r.ProducerID, Epoch: h.epoch}
		if len(r.Headers) > 0 {
			record.keepHeaders(r.Headers)
		}
		chunk.Records, size = append(chunk.Records, record), size+len(r.Key)+len(r.Value)+recordBytes
	}
	if h.next > c.read.Offset {
		chunk.Gap = chunk.Gap || h.first > c.read.Offset || h.count < h.next-h.first
		c.read = Position{Offset: h.next, Epoch: h.epoch}
	}
	return size, nil
}

// endTransaction forgets the aborted transaction that a marker ends. franz-go does that within
// one call only, and would drop the producer's next, committed records too.
func (f *fetched) endTransaction(marker *kgo.Record) {
	f.aborted = slices.DeleteFunc(f.aborted, func(a kmsg.FetchResponseTopicPartitionAbortedTransaction) bool {
		return a.ProducerID == marker.ProducerID && a.FirstOffset <= marker.Offset
	})
}

func (r *Record) keepHeaders(headers []kgo.RecordHeader) {
	for _, h := range headers {
		if strings.HasPrefix(h.Key, headerPrefix) {
			if r.ours == nil {
				r.ours = new([]kgo.RecordHeader)
			}
			*r.ours = append(*r.ours, h)
		}
	}
}

// slab lends franz-go the memory for its own form of a batch's records, which decode drops at once.
type slab struct {
	records []kgo.Record
	pools   []kgo.Pool
}

func newSlab() any {
	s := new(slab)
	s.pools = []kgo.Pool{s}
	return s
}

// GetRecords implements kgo.PoolRecords.
func (s *slab) GetRecords(n int) []kgo.Record {
	s.records = slices.Grow(s.records[:0], n)[:n]
	return s.records
}

// PutRecords implements kgo.PoolRecords.
func (s *slab) PutRecords([]kgo.Record) {}

func (s *slab) clear() {
	clear(s.records)
	s.records = s.records[:0]
}
