package ingest

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/writebehind/writebehind/internal/books"
	"github.com/writebehind/writebehind/internal/wake"
)

// An urge lapses unless it is repeated, so a caller that gives up need not withdraw it.
const urgeEvery, urgeLasts = 500 * time.Millisecond, time.Second

// progress is what a store knows of the journal's end and of the sink, and what it wants of the sink.
type progress struct {
	ends   []atomic.Int64 // by partition; the highest seen
	due    wake.One       // asks for a poll
	polled wake.All
	always <-chan struct{} // closed

	mu          sync.Mutex
	checkpoints []books.Checkpoint // as last polled; replaced, never changed
	halted      string             // why the stream is paused or stopped
	stopped     bool
	wanted      map[int32]int64 // offsets that callers wait for
	urgedAt     time.Time
	grewAt      time.Time // when wanted last grew
	flushed     []int64   // Flush has reported the rejections below these offsets
}

func newProgress(s *books.Stream) *progress {
	always := make(chan struct{})
	close(always)
	p := &progress{ends: make([]atomic.Int64, len(s.Checkpoints)), due: wake.NewOne(), always: always, checkpoints: s.Checkpoints, wanted: map[int32]int64{}}
	p.flushed = offsetsOf(s.Checkpoints)
	p.setState(s)
	return p
}

func offsetsOf(checkpoints []books.Checkpoint) []int64 {
	offsets := make([]int64, len(checkpoints))
	for i, c := range checkpoints {
		offsets[i] = c.Offset
	}
	return offsets
}

func (p *progress) setState(s *books.Stream) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.halted, p.stopped = "", s.Stopped != ""
	if p.stopped {
		p.halted = "the stream is stopped: " + s.Stopped
	} else if s.Paused != "" {
		p.halted = "the stream is paused: " + s.Paused
	}
}

func (p *progress) sawEnd(partition int32, end int64) {
	for known := &p.ends[partition]; ; {
		if old := known.Load(); old >= end || known.CompareAndSwap(old, end) {
			return
		}
	}
}

func (p *progress) snapshot() []books.Checkpoint {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.checkpoints
}

func (p *progress) checkpoint(partition int32) books.Checkpoint { return p.snapshot()[partition] }

func (p *progress) publish(checkpoints []books.Checkpoint) {
	p.mu.Lock()
	p.checkpoints = checkpoints
	p.mu.Unlock()
	p.polled.Fire()
}

// urge asks for a partition's checkpoint to reach an offset, and reports whether it is short of
// it. The caller holds mu.
func (p *progress) urge(partition int32, offset int64) bool {
	if p.checkpoints[partition].Offset >= offset {
		return false
	}
	if p.urgedAt = time.Now(); offset > p.wanted[partition] {
		p.wanted[partition], p.grewAt = offset, p.urgedAt
		p.due.Fire()
	}
	return true
}

// urgeAll asks for all that is known to be flushed, to make room.
func (p *progress) urgeAll() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if time.Since(p.grewAt) < 20*time.Millisecond { // or a writer at the limit would make every window tiny
		return
	}
	for partition := range p.ends {
		p.urge(int32(partition), p.ends[partition].Load())
	}
}

// outstanding returns what is wanted and not yet reached, and when that last grew.
func (p *progress) outstanding() (map[int32]int64, time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	open := map[int32]int64{}
	for partition, offset := range p.wanted {
		if p.checkpoints[partition].Offset >= offset || time.Since(p.urgedAt) > urgeLasts {
			delete(p.wanted, partition)
		} else {
			open[partition] = offset
		}
	}
	return open, p.grewAt
}

// await waits until the checkpoints have reached the given offsets, and returns them. By then the
// cache has unpinned what they passed.
func (p *progress) await(ctx context.Context, stopped <-chan struct{}, offsets map[int32]int64) ([]books.Checkpoint, error) {
	for {
		polled := p.polled.C()
		p.mu.Lock()
		short := false
		for partition, offset := range offsets {
			short = p.urge(partition, offset) || short
		}
		checkpoints, halted, unfit := p.checkpoints, p.halted, p.stopped
		p.mu.Unlock()
		if unfit { // offsets may have been used twice, so a checkpoint proves nothing
			return nil, errors.New(halted)
		}
		if !short {
			return checkpoints, nil
		}
		select {
		case <-polled:
		case <-time.After(urgeEvery):
		case <-stopped:
			return nil, ErrClosed
		case <-ctx.Done():
			if halted != "" {
				return nil, fmt.Errorf("%s: %w", halted, context.Cause(ctx))
			}
			return nil, context.Cause(ctx)
		}
	}
}
