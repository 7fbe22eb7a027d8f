package sinkworker

import (
	"hash/crc32"
	"time"

	"github.com/writebehind/writebehind/internal/journal"
)

// due returns how long the open window may still wait.
func (r *run) due(end journal.End, readable bool) time.Duration {
	if r.openedAt.IsZero() {
		return time.Minute
	}
	switch {
	case r.wanted(r.checkpoint.Offset, r.next.Offset), r.checkpoint.Held != "": // only a commit clears that note
		return 0
	case end.Offset-r.next.Offset > int64(r.limits.keys): // far behind, larger windows catch up sooner
		return max(r.stream.config.Window, time.Second) - time.Since(r.openedAt)
	case r.catchingUp && r.next.Offset >= end.Offset && r.stream.config.Window <= time.Second:
		return 0 // the rest of a backlog has waited long enough, unless long windows were asked for
	case !readable && r.window != nil && r.window.bytes > r.stream.budget.limit/len(r.stored.Checkpoints):
		return 0 // it must not sit on memory that other partitions need
	}
	return time.Until(r.closesAt())
}

// closesAt is when the open window has reached its age.
//
// Under a steady load the partitions' windows open together, and would all flush in one burst. So a
// window that follows straight on one that closed by age closes at its partition's own moment. It
// gets there by up to a quarter of its length at a time, and later windows have their full length.
func (r *run) closesAt() time.Time {
	window := r.stream.config.Window
	at := r.openedAt.Add(window)
	if r.agedAt.IsZero() || r.openedAt.Sub(r.agedAt) > window/4 {
		return at
	}
	partitions := time.Duration(len(r.stored.Checkpoints))
	moment := time.Duration(crc32.ChecksumIEEE([]byte(r.stored.Name))) + window/partitions*time.Duration(r.id)
	return at.Add(-min((time.Duration(at.UnixNano())-moment)%window, window/4))
}

// heartbeatDue reports whether an idle partition should record that it is still caught up.
func (r *run) heartbeatDue(end journal.End) bool {
	if !r.openedAt.IsZero() {
		return false
	}
	every := time.Minute
	if horizon := r.stream.see().horizon; horizon > 0 {
		every = min(every, max(horizon/10, time.Second))
	}
	return r.caughtUp.Observe(end, r.checkpoint.Offset).Sub(r.checkpoint.CaughtUpAt) > every || r.checkpoint.Held != "" && end.Offset == r.checkpoint.Offset && !end.At.IsZero()
}
