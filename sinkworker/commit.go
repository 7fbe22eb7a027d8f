package sinkworker

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/writebehind/writebehind/internal/model"
	"github.com/writebehind/writebehind/internal/plain"
	"github.com/writebehind/writebehind/internal/sinkdb"
	"github.com/writebehind/writebehind/sinkworker/internal/plan"
	"github.com/writebehind/writebehind/sinkworker/internal/quota"
)

// committer runs a partition's transactions, one at a time, and keeps its checkpoint. It belongs to
// the partition's goroutine.
type committer struct {
	services *services
	stream   *stream
	session  *session
	health   *health
	aborted  <-chan struct{} // closes when the partition may wait for nothing any longer

	checkpoint model.Checkpoint // as the database has it
	settledAt  time.Time        // when it was last read or changed here
	redrivenAt time.Time        // a request for a redrive that was read before then is dealt with
	open       plan.OpenKeys
}

// outcome is where a transaction ended or failed in its window, and how many rows it had.
type outcome struct{ hi, rows int }

// commit applies the records from in.Lo up to in.Hi, or fewer.
func (c *committer) commit(ctx context.Context, in plan.Input) (outcome, error) {
	share := c.stream.share
	in = c.complete(in)
	turn, err := share.Acquire(ctx, c.health.stuck)
	if err != nil {
		return outcome{hi: in.Hi}, err
	}
	began := time.Now()
	planned, err := traced(ctx, c.services.tracer, in, func(ctx context.Context) (plan.Plan, error) { return c.transact(ctx, in, turn) })
	defer share.Memory.Free(planned.LetterBytes)
	c.health.stuck = errors.Is(err, sinkdb.ErrLocked) || errors.Is(err, sinkdb.ErrTooLarge)
	turn.Release(c.health.stuck)

	b := planned.Batch
	if errors.Is(err, sinkdb.ErrUnknownCommit) && len(b.Letters) > 0 {
		c.health.unknown = &unknownCommit{checkpoint: b.To, letters: b.Letters}
	}
	if err == nil {
		c.count(in, planned, time.Since(began))
		c.health.succeed()
		c.settle(b.To)
		c.announce(b.Letters)
	}
	return outcome{hi: planned.Hi, rows: planned.Rows}, err
}

// complete adds to in what the committer knows.
func (c *committer) complete(in plan.Input) plan.Input {
	in.Stream, in.Mapping, in.From, in.Open, in.MaxLetterBytes = c.stream.config.Name, c.session.mapping, c.checkpoint, &c.open, c.stream.share.LetterBytes
	if in.Redrive {
		in.End = c.checkpoint
		in.End.Generation = model.NewGeneration()
	}
	return in
}

// transact plans one batch and has the database apply it. The plan's Hi is set even with an error.
// Its LetterBytes are counted in the stream's memory, for the caller to free.
func (c *committer) transact(ctx context.Context, in plan.Input, turn quota.Turn) (_ plan.Plan, err error) {
	if !c.stream.hours.Open(time.Now()) {
		return plan.Plan{Hi: in.Hi}, errOutsideHours
	}
	db, timeout, writer := c.services.db, c.services.config.TransactionTimeout, c.services.config.Writers[in.Stream]
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	planner := c.services.planners.get()
	defer c.services.planners.put(planner)
	planner.Begin(in)
	defer planner.End()

	var tx sinkdb.Tx // nil where one round trip is enough
	if writer != nil || in.Mapping.IsVersioned() {
		begun, versions, err := db.Begin(ctx, sinkdb.Start{Stream: in.Stream, Mapping: in.Mapping, From: in.From, Keys: planner.VersionKeys(), IdleTimeout: timeout})
		if err != nil {
			return plan.Plan{Hi: planner.Hi()}, err
		}
		tx = begun
		planner.SetVersions(versions)
	}
	planned := planner.Plan()
	c.stream.share.Memory.Add(planned.LetterBytes)
	reason := c.pauseReason(in, planned)
	if tx != nil && (planned.NeedsDropped || reason != "") {
		tx.Rollback(ctx)
	}
	if planned.NeedsDropped {
		return planned, errNeedsDropped
	}
	if reason != "" {
		return planned, c.pause(ctx, reason)
	}
	defer func() { // before the planner takes its memory back
		if put := lastPutOf(planned.Batch); err == nil && put != nil && !in.Trial {
			c.session.lastPut.Store(put)
		}
	}()
	switch {
	case tx == nil:
		return planned, db.Apply(ctx, planned.Batch)
	case writer == nil:
		return planned, tx.Commit(ctx, planned.Batch, nil)
	}
	rounds := planner.Changes()
	return planned, tx.Commit(ctx, planned.Batch, func(lent pgx.Tx) error {
		return callWriter(ctx, writer, lent, rounds, turn, c.health)
	})
}

// count records a committed transaction.
func (c *committer) count(in plan.Input, p plan.Plan, took time.Duration) {
	if p.Hi == in.Lo {
		return
	}
	counters, metrics := &c.stream.counters, c.services.metrics
	counters.records.Add(int64(p.Hi - in.Lo + in.Window.Dropped()))
	counters.rows.Add(int64(p.Rows))
	counters.transactions.Add(1)
	counters.conflicts.Add(int64(p.Conflicts.Count))
	c.session.rejects.Add(sinceResume(in, p))
	if p.Conflicts.Count > 0 {
		last := fmt.Errorf("key %s: %s (%s)", plain.Quote(p.Conflicts.Key), p.Conflicts.Reason, in.Mapping.OnConflict)
		for range p.Conflicts.Count { // the log prints one, and counts the rest
			c.stream.conflicts.Report(last)
		}
	}
	metrics.seconds.WithLabelValues(in.Stream).Observe(took.Seconds())
	metrics.rows.WithLabelValues(in.Stream).Observe(float64(p.Rows))
}
