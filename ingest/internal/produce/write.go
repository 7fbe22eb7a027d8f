package produce

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/writebehind/writebehind/ingest/internal/admit"
	"github.com/writebehind/writebehind/ingest/internal/outcome"
	"github.com/writebehind/writebehind/ingest/internal/progress"
	"github.com/writebehind/writebehind/internal/model"
)

// Write is one record from its admission to its outcome. Its size shows in the rate of pipelined writes.
//
// The caller fills the exported fields and passes it to [Writer.Start] or [Writer.Refuse], once.
// It ends exactly once, and Record is the producer's until then. mu is taken before the locks of
// the gate and of the store's failures, and is never held while waiting.
type Write struct {
	// Record needs its Key, Value and Partition. It has its Offset once Wait has returned nil.
	Record kgo.Record
	// Attempt is set if the caller retries a conflict.
	Attempt *progress.Attempt
	// Async says that the caller may never wait, and Holder that it holds the key in the gate.
	Async, Holder bool
	// Through says that the caller waits for the table too. Start sets it with Degraded, at the limit.
	Through, Degraded bool

	acknowledged atomic.Bool // it has ended well, which Wait can see without the lock

	writer     *Writer
	passage    passage
	ticket     admit.Ticket
	before     *model.Checkpoint // its partition's, as known before it was sent
	began      time.Duration     // on the writer's clock
	ackedAfter time.Duration     // of a write-through
	partition  int32             // Record's, which franz-go sets again on a goroutine of its own

	mu             sync.Mutex
	ended, claimed bool
	err            error
	failure        *outcome.Failure // set if it failed while it was unclaimed
	done           chan struct{}    // made only if someone has to wait
}

func (w *Write) lane() *lane { return &w.writer.lanes[w.partition] }

// answer takes the producer's answer.
func (w *Write) answer(_ *kgo.Record, err error) {
	w.writer.config.Producer.rounds.answer(w)
	if isTooLarge(err) {
		w.lane().note(w, err)
		return
	}
	w.lane().note(w, nil)
	w.finish(err)
}

func isTooLarge(err error) bool {
	return err != nil && (errors.Is(err, kerr.MessageTooLarge) || errors.Is(err, kerr.RecordListTooLarge))
}

// finish ends a write that was given to the producer.
func (w *Write) finish(err error) {
	wr, r := w.writer, &w.Record
	switch {
	case err == nil && r.Offset >= 0:
		wr.acknowledge(w)
	case isTooLarge(err):
		err = wr.NotWritten(fmt.Errorf("%w: %w", outcome.ErrTooLarge, err))
	default: // no other error proves that an earlier try did not get through
		if err == nil {
			err = errors.New("the broker took the record for a duplicate and gave no offset")
		} else if errors.Is(err, kgo.ErrRecordTimeout) {
			err = fmt.Errorf("%w (%w)", wr.timedOut(), err)
		}
		wr.unknown.Add(1)
		err = outcome.Unknown(err)
	}
	if wr.config.Tracer != nil {
		endSpan(r, err)
	}
	w.end(err, true)
}

func (wr *Writer) timedOut() error {
	return fmt.Errorf("the journal did not answer in %v: %w", wr.config.Timeout, context.DeadlineExceeded)
}

func (w *Write) end(err error, admitted bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.ended, w.err = true, err
	if err != nil && w.Async && !w.claimed {
		w.failure = w.writer.config.Failures.Add(w.Record.Key, err)
	}
	if admitted {
		w.writer.config.Gate.Leave(&w.ticket)
	}
	w.acknowledged.Store(err == nil)
	if w.done != nil {
		close(w.done)
	}
}

// Wait returns nil once the journal has the write. An error wraps [outcome.ErrNotWritten] or
// [outcome.ErrUnknown]. claim says that the application is given the result, so that a failure need
// not be reported in any other way.
func (w *Write) Wait(ctx context.Context, claim bool) error {
	if w.acknowledged.Load() {
		return nil
	}
	c := &w.writer.config
	w.mu.Lock()
	ended := w.ended
	if !ended && w.done == nil {
		w.done = make(chan struct{})
	}
	w.claimed = w.claimed || claim
	if claim && w.failure != nil {
		c.Failures.Claim(w.failure)
	}
	w.mu.Unlock()
	if ended {
		return w.err
	}
	c.Producer.rounds.hurry(w)
	// franz-go notices a timeout only between its tries, and one try to connect can take long.
	timeout := time.NewTimer(c.Timeout - w.age())
	defer timeout.Stop()
	select {
	case <-w.done:
		return w.err
	case <-timeout.C:
		return outcome.Unknown(w.writer.timedOut())
	case <-ctx.Done():
		return outcome.Unknown(context.Cause(ctx))
	}
}

// AckedAt returns when a write-through was acknowledged, once Wait has returned nil.
func (w *Write) AckedAt() time.Time { return w.writer.born.Add(w.began + w.ackedAfter) }

func (w *Write) age() time.Duration { return time.Since(w.writer.born) - w.began }
