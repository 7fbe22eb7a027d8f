package produce

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kgo"
	"go.opentelemetry.io/otel/trace"

	"github.com/writebehind/writebehind/cachelayer"
	"github.com/writebehind/writebehind/ingest/internal/admit"
	"github.com/writebehind/writebehind/ingest/internal/outcome"
	"github.com/writebehind/writebehind/ingest/internal/progress"
	"github.com/writebehind/writebehind/internal/journal"
	"github.com/writebehind/writebehind/internal/model"
	"github.com/writebehind/writebehind/internal/row"
)

// Cache is the part of [cachelayer.Cache] that takes a store's own writes.
type Cache interface {
	Cost(key, value []byte) int64
	Require(partition int32, offset int64)
	Wrote(partition int32, key []byte, change cachelayer.Change)
}

// Config sets up a [Writer].
type Config struct {
	// View returns the table as it was last seen. It is set with Cache.
	View func() *row.View

	Stream         *model.Stream
	MaxRecordBytes int
	// Timeout is that of the Producer.
	Timeout    time.Duration
	Producer   *Producer
	Limiter    *admit.Limiter
	Gate       *admit.Gate
	Tracker    *progress.Tracker
	Rejections *progress.Rejections
	Failures   *outcome.Failures

	// These three may be nil.
	Cache      Cache
	Tracer     trace.Tracer
	AckSeconds prometheus.Observer
}

// Writer admits and sends the writes of one store. It is safe for concurrent use, and has no lock.
//
// Before a write leaves the gate, its outcome has reached the cache, the tracker and the list of
// failures. So whoever has drained the gate sees all of that.
type Writer struct {
	config                            Config
	born                              time.Time
	lanes                             []lane // by partition
	acknowledged, notWritten, unknown atomic.Int64
}

// NewWriter returns a Writer.
func NewWriter(config Config) *Writer {
	return &Writer{config: config, born: time.Now(), lanes: make([]lane, config.Stream.KeyFormat.Partitions)}
}

// Counts returns how many writes have ended in each way.
func (wr *Writer) Counts() (acknowledged, notWritten, unknown int64) {
	return wr.acknowledged.Load(), wr.notWritten.Load(), wr.unknown.Load()
}

// NotWritten counts a write that was not sent, and returns its error.
func (wr *Writer) NotWritten(cause error) error {
	wr.notWritten.Add(1)
	return outcome.NotWritten(cause)
}

// Refuse ends a write that was not sent.
func (wr *Writer) Refuse(w *Write, cause error) {
	w.writer = wr
	w.end(wr.NotWritten(cause), false)
}

// Start admits and sends a write, or refuses it. ctx bounds only the admission.
func (wr *Writer) Start(ctx context.Context, w *Write) {
	c, r := &wr.config, &w.Record
	w.writer = wr
	if err := wr.admit(ctx, w); err != nil {
		wr.Refuse(w, err)
		return
	}
	r.Topic = c.Stream.Topic
	if c.Tracer != nil {
		startSpan(ctx, c.Tracer, c.Stream.Name, r)
	}
	r.Timestamp, w.partition = time.Now(), r.Partition
	w.began, w.before = r.Timestamp.Sub(wr.born), c.Tracker.Checkpoint(r.Partition)
	w.passage.route = &w.lane().route
	w.lane().send(w)
}

func (wr *Writer) admit(ctx context.Context, w *Write) (err error) {
	const writeBytes = 384 // the write itself, and franz-go's hold on it
	c, r := &wr.config, &w.Record
	size := len(r.Key) + len(r.Value)
	if size > c.MaxRecordBytes {
		return fmt.Errorf("%w: its key and value take %d bytes, and the stream's limit is %d", outcome.ErrTooLarge, size, c.MaxRecordBytes)
	}
	w.ticket = admit.Ticket{Hash: c.Gate.Hash(r.Key), Cost: int64(size) + writeBytes}
	if c.Cache != nil {
		w.ticket.Cost = c.Cache.Cost(r.Key, r.Value)
	}
	w.Degraded, err = c.Limiter.Admit(ctx, &w.ticket, w.Holder)
	w.Through = w.Through || w.Degraded
	return err
}

// acknowledge makes a write that is in the journal known to the store.
func (wr *Writer) acknowledge(w *Write) {
	c, r := &wr.config, &w.Record
	if w.Through {
		w.ackedAfter = w.age()
	}
	c.Producer.noteID(r.ProducerID)
	c.Tracker.SawWrite(w.before, r.Offset)
	c.Rejections.SawWrite(model.Place{Partition: r.Partition, Offset: r.Offset}, w.Attempt)
	if c.Cache != nil && c.View().VersionsByTime() {
		// The broker may have replaced the record's timestamp, so the cache takes this write from the journal.
		c.Cache.Require(r.Partition, r.Offset+1)
	} else if c.Cache != nil {
		c.Cache.Wrote(r.Partition, r.Key, cachelayer.Change{Value: wr.valueOf(r), Offset: r.Offset, UnixMilli: r.Timestamp.UnixMilli(), Partial: isPartial(r)})
	}
	wr.acknowledged.Add(1)
	if c.AckSeconds != nil {
		c.AckSeconds.Observe(w.age().Seconds())
	}
}

// valueOf returns an own record's value as a follower would pin it.
func (wr *Writer) valueOf(r *kgo.Record) []byte {
	for _, h := range r.Headers {
		if h.Key == journal.HeaderGoTypes {
			return wr.config.View().Respell(r.Value, h.Value)
		}
	}
	return r.Value
}

func isPartial(r *kgo.Record) bool {
	return slices.ContainsFunc(r.Headers, func(h kgo.RecordHeader) bool { return h.Key == journal.HeaderAbsent })
}
