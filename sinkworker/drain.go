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
