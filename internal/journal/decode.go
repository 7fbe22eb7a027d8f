package journal

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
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

// A batch's attributes.
const codecBits, brokerTimeBit, transactionalBit, controlBit = 0x07, 0x08, 0x10, 0x20

// decode adds the next batch to chunk, and returns the memory that it takes.
func (c *Cursor) decode(chunk *Chunk) (size int, err error) {
	h, _ := readHeader(c.current.batches)
	var batch kmsg.RecordBatch
	const checkedFrom = 21
	switch data := c.current.batches[:h.length]; {
	case batch.ReadFrom(data) != nil || crc32.Checksum(data[checkedFrom:], crc32.MakeTable(crc32.Castagnoli)) != uint32(batch.CRC):
		err = errors.New("it is damaged: its checksum does not match")
	case batch.Attributes&controlBit != 0:
		c.current.endTransaction(&batch)
	case h.next > c.read.Offset && !c.current.isAborted(&batch):
		size, err = c.addRecords(chunk, &batch)
	}
	if err != nil {
		return 0, fmt.Errorf("kafka: topic %s, partition %d: the batch at offset %d: %w", c.reader.config.Topic, c.partition, h.first, err)
	}
	if c.current.batches = c.current.batches[h.length:]; h.next > c.read.Offset {
		chunk.Gap = chunk.Gap || h.first > c.read.Offset || h.count < h.next-h.first
		c.read = Position{Offset: h.next, Epoch: h.epoch}
	}
	return size + 1, nil
}

// addRecords leaves out those below the cursor's position, which may lie inside a batch.
func (c *Cursor) addRecords(chunk *Chunk, batch *kmsg.RecordBatch) (size int, err error) {
	codec := kgo.CompressionCodecType(batch.Attributes & codecBits)
	rest, err := c.decompressor.Decompress(batch.Records, codec)
	switch {
	case errors.Is(err, kgo.ErrMaxDecompress):
		return 0, fmt.Errorf("%w; raise kafka.max_decompressed_bytes", err)
	case err != nil:
		return 0, err
	case batch.NumRecords < 0:
		return 0, errors.New("it is damaged: its count of records is negative")
	}
	if codec != kgo.CodecNone && len(batch.Records) >= reuseFrom {
		chunk.lent = append(chunk.lent, rest)
	}
	size = len(rest)
	var r kmsg.Record
	for range batch.NumRecords {
		length, used := binary.Varint(rest)
		if used <= 0 || length < 0 || length > int64(len(rest)-used) || r.ReadFrom(rest[:used+int(length)]) != nil {
			return 0, errors.New("it is damaged: a record is cut short")
		}
		rest = rest[used+int(length):]
		record := Record{
			Key: r.Key, Value: r.Value, Offset: batch.FirstOffset + int64(r.OffsetDelta),
			UnixMilli: batch.FirstTimestamp + r.TimestampDelta64, Producer: batch.ProducerID, Epoch: batch.PartitionLeaderEpoch,
		}
		if batch.Attributes&brokerTimeBit != 0 {
			record.UnixMilli = batch.MaxTimestamp
		}
		if record.Offset >= c.read.Offset {
			if len(r.Headers) > 0 {
				record.ours = ourHeaders(r.Headers)
			}
			chunk.Records, size = append(chunk.Records, record), size+recordBytes
		}
	}
	return size, nil
}

func (f *fetched) isAborted(batch *kmsg.RecordBatch) bool {
	return batch.Attributes&transactionalBit != 0 && slices.ContainsFunc(f.aborted, holds(batch))
}

// endTransaction forgets the aborted transaction that a marker ends, so that the producer's next one counts.
func (f *fetched) endTransaction(marker *kmsg.RecordBatch) {
	f.aborted = slices.DeleteFunc(f.aborted, holds(marker))
}

// holds tests whether a transaction that has not ended has the batch in it.
func holds(batch *kmsg.RecordBatch) func(abortedTransaction) bool {
	producer, offset := batch.ProducerID, batch.FirstOffset
	return func(a abortedTransaction) bool { return a.ProducerID == producer && a.FirstOffset <= offset }
}

func ourHeaders(headers []kmsg.Header) (ours *[]kmsg.Header) {
	for _, h := range headers {
		if strings.HasPrefix(h.Key, headerPrefix) {
			if ours == nil {
				ours = new([]kmsg.Header)
			}
			*ours = append(*ours, h)
		}
	}
	return ours
}
