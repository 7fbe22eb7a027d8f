package ingest

import (
	"context"
	"fmt"
	"math"
	"sync/atomic"
	"time"

	"github.com/writebehind/writebehind/internal/journal"
	"github.com/writebehind/writebehind/internal/wake"
)

const backlogTick = 100 * time.Millisecond

// lag is the part of the backlog that watchBacklog measures.
type lag struct {
	records, age atomic.Int64
	measured     wake.All
}

func (s *Store[K, V]) backlog() Backlog {
	b := Backlog{Records: s.lag.records.Load(), Age: time.Duration(s.lag.age.Load())}
	if s.cache != nil {
		b.Keys, b.Bytes = s.cache.Pinned()
	}
	return b
}

// room returns how many keys and bytes the limit has left.
func (s *Store[K, V]) room() (keys, bytes int64) {
	b, limit := s.backlog(), s.options.Limit
	switch {
	case b.reaches(Backlog{Records: limit.Records, Age: limit.Age}):
		return 0, 0
	case s.cache == nil:
		return unlimited()
	}
	return limit.Keys - b.Keys, limit.Bytes - b.Bytes
}

func unlimited() (keys, bytes int64) { return math.MaxInt64, math.MaxInt64 }

func (s *Store[K, V]) backpressure() error {
	b := s.backlog()
	return fmt.Errorf("%w (%d keys and %d bytes pinned, %d records behind, the oldest for %v); is a sink running?",
		ErrBackpressure, b.Keys, b.Bytes, b.Records, b.Age.Round(time.Millisecond))
}

// watchBacklog measures the sink's lag. It does no I/O, so the age keeps growing in an outage.
func (s *Store[K, V]) watchBacklog(ctx context.Context) {
	ticker := time.NewTicker(backlogTick)
	defer ticker.Stop()
	arrivals := make([]arrivals, len(s.stream.Checkpoints))
	for {
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
		now, records, age := time.Now(), int64(0), time.Duration(0)
		for partition, c := range s.progress.snapshot() {
			end := s.progress.ends[partition].Load()
			records += max(end-c.Offset, 0)
			age = max(age, now.Sub(arrivals[partition].oldest(journal.End{Offset: end, At: now}, c.Offset)))
		}
		s.lag.records.Store(records)
		s.lag.age.Store(int64(age))
		if records > 0 {
			s.progress.due.Fire()
		}
		s.lag.measured.Fire()
		s.gate.opened.Fire()
	}
}

// arrivals says when a partition's unflushed records were first seen: those below each entry's
// offset, and above the entry before it, at its time.
type arrivals []journal.End

// oldest notes the current end, and returns when the record at the checkpoint was first seen.
func (a *arrivals) oldest(end journal.End, checkpoint int64) time.Time {
	list := *a
	for len(list) > 0 && (list[0].Offset <= checkpoint || end.Offset <= checkpoint) {
		list = list[1:]
	}
	if end.Offset > checkpoint && (len(list) == 0 || list[len(list)-1].Offset < end.Offset) {
		list = append(list, end)
	}
	if len(list) == 1024 { // in a long outage, halve the resolution
		for i := range 512 {
			list[i] = journal.End{Offset: list[2*i+1].Offset, At: list[2*i].At}
		}
		list = list[:512]
	}
	if *a = list; len(list) == 0 {
		return end.At
	}
	return list[0].At
}
