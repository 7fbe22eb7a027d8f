package journal

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/writebehind/writebehind/internal/retry"
)

const (
	partitionBytes = 1 << 20
	// A cursor that a fetch leaves out cannot join until it returns, so such a fetch waits little.
	longPoll, shortPoll = 200, 10 // ms
	readCommitted       = 1
)

// fetch is one request to one broker.
type fetch struct {
	broker  int32
	request *kmsg.FetchRequest
	cursors map[int32]*Cursor
	from    map[int32]Position
	sentAt  time.Time
}

// newFetch is for the cursors that have less than share queued, and nil if there is none. The caller holds r.mu.
func (r *Reader) newFetch(broker int32, cursors []*Cursor, allowance, share int) *fetch {
	f := &fetch{broker: broker, request: kmsg.NewPtrFetchRequest(), cursors: map[int32]*Cursor{}, from: map[int32]Position{}, sentAt: time.Now()}
	f.request.MinBytes, f.request.MaxBytes, f.request.MaxWaitMillis = 1, int32(allowance), longPoll
	f.request.IsolationLevel = readCommitted
	if f.sentAt.Sub(r.openedAt) < time.Second/4 { // cursors are opened in bursts
		f.request.MaxWaitMillis = shortPoll
	}
	topic := kmsg.NewFetchRequestTopic()
	topic.Topic, topic.TopicID = r.config.Topic, r.config.TopicID
	// The broker fills a response from the front, so no partition may always come last.
	rand.Shuffle(len(cursors), func(i, j int) { cursors[i], cursors[j] = cursors[j], cursors[i] })
	for _, c := range cursors {
		if c.err != nil || c.queued >= share {
			f.request.MaxWaitMillis = shortPoll
			continue
		}
		p := kmsg.NewFetchRequestTopicPartition()
		p.Partition, p.PartitionMaxBytes, p.CurrentLeaderEpoch = c.partition, partitionBytes, r.leaders[c.partition].epoch
		p.FetchOffset, p.LastFetchedEpoch = c.fetch.Offset, c.fetch.Epoch
		topic.Partitions, f.cursors[c.partition], f.from[c.partition] = append(topic.Partitions, p), c, c.fetch
	}
	if len(f.cursors) == 0 {
		return nil
	}
	f.request.Topics = []kmsg.FetchRequestTopic{topic}
	return f
}

func (r *Reader) fetch(ctx context.Context, f *fetch) {
	response, err := f.request.RequestWith(ctx, r.client.Broker(int(f.broker)))
	if err == nil {
		err = kerr.ErrorForCode(response.ErrorCode)
	}
	if ctx.Err() != nil {
		return
	}
	r.trouble.Report(err)

	hurry := r.hurry.C()
	r.mu.Lock()
	r.buffered -= int(f.request.MaxBytes)
	pause := false
	if err != nil {
		for partition := range f.cursors {
			delete(r.leaders, partition)
		}
	} else {
		pause = r.deliver(f, response) && r.hurriedAt.Before(f.sentAt)
	}
	r.mu.Unlock()

	if pause && r.config.Pace > 0 {
		r.changed.Fire()
		timer := time.NewTimer(r.config.Pace)
		select {
		case <-timer.C:
		case <-hurry:
		case <-ctx.Done():
		}
		timer.Stop()
	}
	r.mu.Lock()
	r.fetching[f.broker] = false
	r.mu.Unlock()
	r.changed.Fire()
}

// deliver hands a response to its cursors, and reports whether it brought records and left
// none behind. The caller holds r.mu.
func (r *Reader) deliver(f *fetch, response *kmsg.FetchResponse) (trickle bool) {
	brought, behind := false, false
	for _, topic := range response.Topics {
		for _, p := range topic.Partitions {
			c := f.cursors[p.Partition]
			// When the leader changes, the old one and the new one can both answer for one position.
			if c == nil || r.cursors[p.Partition] != c || c.fetch != f.from[p.Partition] {
				continue
			}
			switch err := kerr.ErrorForCode(p.ErrorCode); {
			case errors.Is(err, kerr.OffsetOutOfRange):
				c.err = ErrOutOfRange
			case kerr.IsRetriable(err):
				delete(r.leaders, p.Partition)
			case err != nil:
				c.err = fmt.Errorf("kafka: fetch from topic %s: %w", r.config.Topic, err)
			case p.DivergingEpoch.EndOffset >= 0:
				c.err = &DivergedError{At: p.DivergingEpoch.EndOffset}
			default:
				c.end = End{Offset: p.HighWatermark, At: f.sentAt}
				if batches := c.skim(p.RecordBatches); len(batches) > 0 {
					// The copy frees the response, which a slow partition would otherwise hold whole.
					c.push(fetched{batches: bytes.Clone(batches), aborted: p.AbortedTransactions})
					brought = true
				}
				behind = behind || c.fetch.Offset < p.LastStableOffset
			}
			c.ready.Fire()
		}
	}
	return brought && !behind
}

// DivergedError is [ErrDiverged] with the offset up to which the journal is still the same.
type DivergedError struct{ At int64 }

func (e *DivergedError) Error() string { return fmt.Sprintf("%v, at offset %d", ErrDiverged, e.At) }

// Unwrap returns [ErrDiverged].
func (e *DivergedError) Unwrap() error { return ErrDiverged }

// locate finds the partitions' leaders.
func (r *Reader) locate(ctx context.Context) {
	began := time.Now()
	request := kmsg.NewPtrMetadataRequest()
	request.Topics = []kmsg.MetadataRequestTopic{{Topic: &r.config.Topic}}
	response, err := request.RequestWith(ctx, r.client)

	r.mu.Lock()
	if err == nil {
		for _, topic := range response.Topics {
			if err = kerr.ErrorForCode(topic.ErrorCode); err == nil {
				r.adopt(topic)
			}
		}
	}
	r.mu.Unlock()
	if err != nil && ctx.Err() == nil {
		r.trouble.Report(err)
	}
	r.changed.Fire()

	// A leader that has just died is still named for a while; do not ask again at once.
	retry.Sleep(ctx, 100*time.Millisecond+min(time.Since(began), time.Second))
	r.mu.Lock()
	r.locating = false
	r.mu.Unlock()
	r.changed.Fire()
}

func (r *Reader) adopt(topic kmsg.MetadataResponseTopic) {
	if topic.TopicID != r.config.TopicID {
		for _, c := range r.cursors {
			c.err = ErrRecreated
			c.ready.Fire()
		}
		return
	}
	for _, p := range topic.Partitions {
		if p.Leader >= 0 {
			r.leaders[p.Partition] = leader{broker: p.Leader, epoch: p.LeaderEpoch}
		}
	}
}
