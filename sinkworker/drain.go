package sinkworker

import (
	"context"
	"fmt"
	"time"
)

// heldPatience lets a drain outlast a fault of a moment, such as a table that is being swapped.
const heldPatience = 3 * time.Second

// drain waits until the stream's checkpoints have reached the first ends that the monitor saw.
func (s *stream) drain(ctx context.Context) error {
	var target []int64
	var heldSince time.Time
	for {
		looked := s.looked.C()
		seen := s.see()
		if len(target) != len(seen.ends) && seen.ends != nil {
			target = seen.ends
			s.mu.Lock()
			s.target = target
			s.mu.Unlock()
			for id, end := range target {
				s.want(int32(id), end)
			}
		}
		state, reason := s.state()
		if (state == Running || state == Paused) && seen.reached(target) {
			return nil
		}
		if held := s.heldElsewhere(&seen, target); state == Running && held != "" {
			state, reason = Held, held
		}
		switch {
		case state != Held:
			heldSince = time.Time{}
		case heldSince.IsZero():
			heldSince = time.Now()
		}
		if state == Paused || state == Stopped || state == Held && time.Since(heldSince) > heldPatience {
			return fmt.Errorf("stream %s is not drained, and is %s: %s", s.config.Name, state, reason)
		}
		select {
		case <-looked:
		case <-time.After(lookEvery / 5): // another worker may be the one that finishes
			s.due.Fire()
		case <-ctx.Done():
			return fmt.Errorf("stream %s is not drained: %w", s.config.Name, context.Cause(ctx))
		}
	}
}

// heldElsewhere returns the fault that another worker has noted on a partition that is short of its
// target. Before this one has joined the group, such a note may be left from one that is gone.
func (s *stream) heldElsewhere(seen *sight, target []int64) string {
	if !s.worker.group.joined.Load() {
		return ""
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for p := range min(len(target), len(seen.ends)) {
		if c := seen.stored.Checkpoints[p]; c.Held != "" && c.Offset < target[p] && s.partitions[c.Partition] == nil {
			return c.Held
		}
	}
	return ""
}

// reached is false for a checkpoint past the journal's end, which its owner is about to report.
func (seen *sight) reached(target []int64) bool {
	if target == nil || len(seen.ends) != len(target) {
		return false
	}
	for p, c := range seen.stored.Checkpoints {
		if c.Offset < target[p] || c.Offset > seen.ends[p] || c.Redrive {
			return false
		}
	}
	return true
}
