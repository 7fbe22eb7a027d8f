package sinkworker

import (
	"context"
	"time"

	"github.com/writebehind/writebehind/internal/format"
	"github.com/writebehind/writebehind/internal/journal"
	"github.com/writebehind/writebehind/internal/model"
	"github.com/writebehind/writebehind/internal/row"
	"github.com/writebehind/writebehind/sinkworker/internal/plan"
	"github.com/writebehind/writebehind/sinkworker/internal/window"
)

// consumer is a partition's loop: it reads the journal into a window, and hands that to the flusher
// when it is due. It lasts until something goes wrong, and belongs to the partition's goroutine.
type consumer struct {
	services  *services
	stream    *stream
	mapping   *row.Mapping
	id        int32
	inbox     *inbox
	health    *health
	committer *committer
	flusher   *flusher
	finishing context.Context // ends when the open window is to be the last

	limits    window.Limits
	fairBytes int // the partition's part of the stream's memory
	clock     window.Clock
	caughtUp  journal.CatchUp
	cursor    *format.Cursor
	marker    marker
	window    *window.Window // nil while there is no record
	next      model.Position // after all that the cursor has given
}

func (c *consumer) run(ctx context.Context, current *session) error {
	config, partitions, start := c.stream.config, len(current.stored.Checkpoints), c.committer.checkpoint
	c.limits = windowLimits(config, c.mapping, c.stream.share, defaultCells(c.services.config, partitions))
	c.fairBytes = c.stream.share.Memory.Limit() / partitions
	c.clock = window.NewClock(config.Window, config.Name, c.id, partitions)
	c.caughtUp.At, c.next = start.CaughtUpAt, start.Position()
	mark, err := c.loadMark(ctx, current)
	if err != nil {
		return err
	}
	c.cursor = format.NewCursor(current.reader.OpenMarked(c.id, c.next, mark), start, format.New(c.mapping, c.services.registry))
	defer c.cursor.Close()
	defer c.dropWindow()
	return c.loop(ctx)
}

func (c *consumer) loop(ctx context.Context) error {
	timer := time.NewTimer(time.Hour)
	defer timer.Stop()
	var readErr error // why nothing more can be read; what was read before it is flushed first
	for ctx.Err() == nil {
		refreshed := c.stream.status.changed.C()
		if err := c.checkExternalChanges(ctx); err != nil {
			return err
		}
		full := c.window != nil && c.window.Fill(c.mapping, c.id, c.limits)
		if c.window != nil && c.thin() {
			continue
		}
		end, readable := c.cursor.State()
		if c.finishing.Err() != nil {
			if !c.clock.IsOpen() {
				return nil
			}
			return c.flush(ctx, end, false)
		}

		var memoryFreed <-chan struct{}
		due := c.due(end, readable)
		// Even a window that is due takes what has been fetched: that is quick, and bounded by its size.
		// A thinned one has no such bound, and a backlog of hot keys would keep it open.
		closing := full || due <= 0 && c.window != nil && c.window.Thinned()
		if !closing && readable && readErr == nil {
			memoryFreed, readErr = c.read()
			if memoryFreed == nil && readErr == nil {
				continue
			}
		}
		full = full || memoryFreed != nil
		if c.clock.IsOpen() && (full || due <= 0 || readErr != nil) || c.heartbeatDue(end) {
			if err := c.flush(ctx, end, full); err != nil {
				return err
			}
			continue
		}
		if readErr != nil {
			return c.diagnose(ctx, readErr)
		}
		if !end.At.IsZero() && end.Offset <= c.committer.checkpoint.Offset {
			c.health.succeed() // with nothing left to do, earlier trouble is over
			c.health.deniedAt = time.Time{}
		}
		timer.Reset(due)
		select {
		case <-c.cursor.Ready():
		case <-memoryFreed:
		case <-timer.C:
		case <-c.inbox.arrived:
		case <-refreshed:
		case <-c.finishing.Done():
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}

// checkExternalChanges acts on the checkpoint that the monitor last read. That is how a partition notices
// a redrive and, while it is idle, a restore or a replay. A busy one has always committed since, and meets the fence.
func (c *consumer) checkExternalChanges(ctx context.Context) error {
	seen := c.stream.status.latest()
	if !seen.storedAt.After(c.committer.redrivenAt) || int(c.id) >= len(seen.stored.Checkpoints) {
		return nil
	}
	stored := seen.stored.Checkpoints[c.id]
	if seen.storedAt.After(c.committer.settledAt) {
		if err := c.committer.compare(stored); err != nil {
			return err
		}
	}
	if !stored.Redrive {
		return nil
	}
	// What has been read goes first: a record in it may supersede a dead letter, and the redrive needs its memory.
	for c.clock.IsOpen() && c.finishing.Err() == nil {
		end, _ := c.cursor.State()
		if err := c.flush(ctx, end, false); err != nil {
			return err
		}
	}
	return c.flusher.redrive(ctx, c.limits)
}

// read takes a chunk from the cursor, or returns a channel to wait on for memory. An error is the
// cursor's, or a lossError.
func (c *consumer) read() (memoryFreed <-chan struct{}, err error) {
	if err := c.cursor.Prepare(c.finishing); err != nil && c.finishing.Err() == nil {
		return nil, err
	}
	var chunk journal.Chunk
	memoryFreed = c.stream.share.Memory.Spend(func() int {
		scratch := c.services.chunks.get()
		defer c.services.chunks.put(scratch)
		chunk, err = c.cursor.Read((*scratch)[:0])
		if err == nil && chunk.Gap {
			err = c.checkGap(&chunk, c.next.Offset)
		}
		*scratch = chunk.Records
		defer c.cursor.Recycle(chunk) // the window has copied them
		if err != nil {
			return 0
		}
		journal.Respell(chunk.Records, c.mapping)
		return c.openWindow().Push(chunk.Records)
	})
	if memoryFreed != nil || err != nil {
		return memoryFreed, err
	}
	c.next = chunk.Next
	c.marker.saw(chunk.Mark)
	if c.next.Offset > c.committer.checkpoint.Offset {
		c.clock.Open(time.Now())
	}
	return nil, nil
}

// flush commits the window, or without one just the checkpoint. full says that its size closed it.
func (c *consumer) flush(ctx context.Context, end journal.End, full bool) error {
	if err := c.storeMark(ctx); err != nil {
		return err
	}
	w, began, to := c.openWindow(), time.Now(), c.next
	w.Fill(c.mapping, c.id, c.limits)
	if w.Queued() > 0 {
		to = w.After(w.Len() - 1)
	}
	after := c.committer.checkpoint
	after.Offset, after.Epoch, after.CaughtUpAt = to.Offset, to.Epoch, c.caughtUp.Observe(end, to.Offset)
	if err := c.flusher.flush(ctx, plan.Input{Window: w, End: after}); err != nil {
		return err
	}
	c.warnOfDateStyle()
	c.stream.share.Memory.Free(w.Advance())
	if w.Queued() == 0 {
		c.dropWindow()
	}
	_, readable := c.cursor.State()
	c.clock.Flushed(window.Flush{
		Began: began, MoreRead: c.next.Offset > to.Offset, MoreFetched: readable,
		CatchingUp: full && end.Offset > to.Offset, StillBehind: c.farBehind(end),
	})
	return nil
}

func (c *consumer) openWindow() *window.Window {
	if c.window == nil {
		c.window = c.services.windows.get()
	}
	return c.window
}

func (c *consumer) dropWindow() {
	if c.window != nil {
		c.stream.share.Memory.Free(c.window.Empty())
		c.services.windows.put(c.window)
		c.window = nil
	}
}
