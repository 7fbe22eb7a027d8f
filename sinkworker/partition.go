package sinkworker

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/writebehind/writebehind/internal/model"
	"github.com/writebehind/writebehind/internal/retry"
	"github.com/writebehind/writebehind/internal/sinkdb"
	"github.com/writebehind/writebehind/internal/wake"
	"github.com/writebehind/writebehind/sinkworker/internal/isolate"
	"github.com/writebehind/writebehind/sinkworker/internal/window"
)

// partition is the goroutine that applies one partition while the worker owns it. Other goroutines
// use only inbox, health.failure, finish, abort and done.
//
// Every failure has the same cure: drop the window, read the checkpoint, and start from there.
// That covers a lost commit reply, a fence, a restore and an outage alike.
type partition struct {
	services *services
	stream   *stream
	id       int32

	inbox  *inbox
	health *health
	finish context.CancelFunc // makes the open window the last
	abort  context.CancelFunc
	done   chan struct{}
}

// inbox is how other goroutines ask a partition for a flush.
type inbox struct {
	requests window.Requests
	arrived  wake.One
}

func (i *inbox) requestFlush(offset int64) {
	i.requests.Add(offset)
	i.arrived.Fire()
}

// health is what a partition remembers from one reading of its checkpoint to the next. Any goroutine
// may load failure; the rest belongs to the partition's.
type health struct {
	failure atomic.Pointer[error] // until the next success
	log     *retry.Log

	backoff   retry.Backoff
	sizeLimit isolate.SizeLimit
	stuck     bool // the last transaction was spent waiting
	doubt     doubt
	// tableChanges counts the tries in a row that found the table changed.
	tableChanges int
	// wholeBelow is the end of a thinned window that has failed. Its records are read again, and all kept.
	wholeBelow int64
	// unknown is a commit whose reply was lost, with dead letters that are yet to be announced.
	unknown *unknownCommit
	// abandoned closes when a Writer that ignored its context has returned. It is nil if there is none.
	abandoned <-chan struct{}
	// denied is a position that a broker has said is not in the journal.
	denied   model.Position
	deniedAt time.Time
}

func (h *health) fail(err error) {
	h.failure.Store(&err)
	h.log.Report(err)
}

func (h *health) succeed() {
	h.backoff.Reset()
	h.tableChanges = 0
	if h.failure.Swap(nil) != nil {
		h.log.Report(nil)
	}
}

// tableChanged is no failure, since a new mapping cures it, until it has come too often to be a migration.
func (h *health) tableChanged(err error) {
	const most = 8
	h.tableChanges++
	if h.tableChanges >= most {
		h.fail(fmt.Errorf("the table changed during each of the last %d tries, as when a trigger or a custom writer alters it: %w", h.tableChanges, err))
	}
}

func startPartition(life context.Context, sv *services, s *stream, id int32) *partition {
	life, abort := context.WithCancel(life)
	finishing, finish := context.WithCancel(life)
	p := &partition{
		services: sv, stream: s, id: id, inbox: &inbox{arrived: wake.NewOne()}, health: &health{log: s.trouble},
		finish: finish, abort: abort, done: make(chan struct{}),
	}
	go func() {
		defer close(p.done)
		defer abort()
		p.run(life, finishing)
	}()
	return p
}

func (p *partition) run(life, finishing context.Context) {
	for p.awaitAbandonedWriter(finishing) {
		current := p.stream.status.awaitSession(finishing, p.id)
		if current == nil {
			return
		}
		ctx, cancel := context.WithCancel(life)
		unlink := context.AfterFunc(current.ctx, cancel)
		err := p.consume(ctx, current, finishing, life.Done())
		if errors.Is(err, sinkdb.ErrTableChanged) {
			current.outdated.Store(true)
			p.health.tableChanged(err)
		}
		if err != nil && ctx.Err() == nil && !errors.Is(err, errRestart) {
			p.report(ctx, err)
			p.health.backoff.Wait(finishing)
		}
		unlink()
		cancel()
	}
}

// awaitAbandonedWriter keeps calls that never return from piling up. It returns false if ctx ends first.
func (p *partition) awaitAbandonedWriter(ctx context.Context) bool {
	if p.health.abandoned == nil {
		return true
	}
	select {
	case <-p.health.abandoned:
		p.health.abandoned = nil
		return true
	case <-ctx.Done():
		return false
	}
}

// consume applies the partition from its stored checkpoint, until it has finished or something goes wrong.
func (p *partition) consume(ctx context.Context, current *session, finishing context.Context, aborted <-chan struct{}) error {
	c := &committer{services: p.services, stream: p.stream, session: current, health: p.health, aborted: aborted}
	if err := c.load(ctx, p.id); err != nil {
		return err
	}
	if target := p.stream.status.drainTarget(); int(p.id) < len(target) {
		p.inbox.requestFlush(target[p.id])
	}
	f := &flusher{services: p.services, stream: p.stream, mapping: current.mapping, health: p.health, committer: c, finishing: finishing}
	loop := &consumer{
		services: p.services, stream: p.stream, mapping: current.mapping, id: p.id, inbox: p.inbox, health: p.health,
		committer: c, flusher: f, finishing: finishing,
	}
	return loop.run(ctx, current)
}

// report counts a failure, and shows it where an operator will look.
func (p *partition) report(ctx context.Context, err error) {
	s, db := p.stream, p.services.db
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	switch state := stateOf(err); {
	case errors.Is(err, sinkdb.ErrFenced):
		s.counters.fenced.Add(1)
	case state == Stopped:
		s.status.stale.Fire()
		s.trouble.Report(err)
	case state == Paused || errors.Is(err, sinkdb.ErrHalted) || errors.Is(err, sinkdb.ErrTableChanged):
		s.status.stale.Fire()
	case state == Held:
		s.counters.setupRetries.Add(1)
		p.health.fail(err)
		s.status.stale.Fire()
		_ = db.SetHeld(ctx, s.config.Name, []int32{p.id}, err.Error()) // for status only; the log has it too
	default:
		s.counters.transientRetries.Add(1)
		p.health.fail(err)
		if !errors.Is(err, sinkdb.ErrCheckpointLocked) {
			return
		}
		evicted, _ := db.EvictStalled(ctx, s.config.Name, p.id) // without the privilege, idle timeouts remain
		if evicted {
			s.logger.Warn("ended the transaction of a stalled worker", "partition", p.id)
			p.health.backoff.Reset()
		}
	}
}
