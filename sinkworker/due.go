package sinkworker

import (
	"cmp"
	"time"
	"unsafe"

	"github.com/writebehind/writebehind/internal/journal"
	"github.com/writebehind/writebehind/internal/row"
	"github.com/writebehind/writebehind/sinkworker/internal/plan"
	"github.com/writebehind/writebehind/sinkworker/internal/quota"
	"github.com/writebehind/writebehind/sinkworker/internal/window"
	"github.com/writebehind/writebehind/topics"
)

// defaultCells is how many cells a window may have unless MaxBatch is set. The plans that can be under way
// together then take 3/8 as much as the worker's records. A cell is several times the size of its JSON, so a wide
// table's would otherwise take most of the memory, and the garbage collector most of the time.
func defaultCells(c Config, partitions int) int {
	const cellBytes, least = int(unsafe.Sizeof(row.Cell{})), 1 << 14
	return max(c.MemoryBytes/8*3/min(c.MaxTransactions, partitions*len(c.Streams))/cellBytes, least)
}

func windowLimits(config topics.Stream, m *row.Mapping, share *quota.Share, cells int) window.Limits {
	const defaultKeys, defaultHotKeys = 10_000, 40_000
	if config.MaxBatch > 0 {
		cells = plan.MaxCells
	}
	most := max(min(cells, plan.MaxCells)/m.Width(), 1)
	if rows := share.Rate.MaxRows(); rows > 0 {
		most = min(most, rows)
	}
	l := window.Limits{
		Keys: min(cmp.Or(config.MaxBatch, defaultKeys), most), HotKeys: min(cmp.Or(config.MaxBatch, defaultHotKeys), most),
		Bytes: min(config.MaxBatchBytes, share.Memory.Limit()/2),
	}
	if m.NoCoalescing || m.Append {
		l.Records = l.Keys
	}
	return l
}

// due returns how long the open window may still wait.
func (c *consumer) due(end journal.End, readable bool) time.Duration {
	at := &c.committer.checkpoint
	return c.clock.Due(time.Now(), window.Pressure{
		Urgent:    c.inbox.requests.Served(at.Offset, c.next.Offset) || at.Held != "", // only a commit clears that note
		FarBehind: c.farBehind(end),
		AtEnd:     c.next.Offset >= end.Offset,
		Hoarding:  !readable && c.window != nil && c.window.Bytes() > c.fairBytes,
	})
}

func (c *consumer) farBehind(end journal.End) bool {
	return end.Offset-c.next.Offset > int64(c.limits.Keys)
}

// heartbeatDue reports whether an idle partition should record that it is still caught up.
func (c *consumer) heartbeatDue(end journal.End) bool {
	if c.clock.IsOpen() {
		return false
	}
	every, at := time.Minute, &c.committer.checkpoint
	if horizon := c.stream.status.latest().horizon; horizon > 0 {
		every = min(every, max(horizon/10, time.Second))
	}
	caughtUpAt := c.caughtUp.Observe(end, at.Offset)
	return caughtUpAt.Sub(at.CaughtUpAt) > every || at.Held != "" && end.Offset == at.Offset && !end.At.IsZero()
}
