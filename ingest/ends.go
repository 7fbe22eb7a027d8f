package ingest

import (
	"context"
	"sync"

	"github.com/writebehind/writebehind/internal/journal"
	"github.com/writebehind/writebehind/internal/wake"
)

// endsLookup lets concurrent callers share one look at the journal's end. A caller joins only a
// look that has not begun: one in flight may have missed a write that it must see.
type endsLookup struct {
	asked wake.One

	mu   sync.Mutex
	next *look
}

type look struct {
	done chan struct{}
	ends []int64
	err  error
}

func newEndsLookup() *endsLookup { return &endsLookup{asked: wake.NewOne()} }

func (e *endsLookup) ask() *look {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.next == nil {
		e.next = &look{done: make(chan struct{})}
		e.asked.Fire()
	}
	return e.next
}

// of waits for the look, and returns one partition's end. Trouble with others does not fail it.
func (l *look) of(ctx context.Context, partition int32) (int64, error) {
	select {
	case <-l.done:
	case <-ctx.Done():
		return 0, context.Cause(ctx)
	}
	if l.ends[partition] < 0 {
		return 0, l.err
	}
	return l.ends[partition], nil
}

func (e *endsLookup) serve(ctx context.Context, read func(context.Context) ([]int64, error)) {
	for {
		select {
		case <-e.asked:
		case <-ctx.Done():
			return
		}
		e.mu.Lock()
		l := e.next
		e.next = nil
		e.mu.Unlock()
		l.ends, l.err = read(ctx)
		close(l.done)
	}
}

func (s *Store[K, V]) readEnds(ctx context.Context) ([]int64, error) {
	ctx, cancel := context.WithTimeout(ctx, s.options.ReadTimeout)
	defer cancel()
	before := s.progress.knownEnds()
	ends, err := journal.Ends(ctx, s.client.kafka, s.stream.Topic, len(before))
	for partition, end := range ends {
		if end >= 0 { // a truncated journal's end goes back
			s.progress.ends[partition].CompareAndSwap(before[partition], end)
		}
		s.progress.sawEnd(int32(partition), end)
	}
	return ends, err
}
