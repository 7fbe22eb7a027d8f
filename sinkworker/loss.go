package sinkworker

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/writebehind/writebehind/internal/journal"
	"github.com/writebehind/writebehind/internal/model"
	"github.com/writebehind/writebehind/topics"
)

// lossError says that the journal no longer holds something that the table needs.
type lossError string

func (e lossError) Error() string { return string(e) }

// checkGap judges a stretch of the journal from which compaction has removed records. In a state
// stream that is ordinary, unless the partition has been behind for long enough to miss a delete.
func (c *consumer) checkGap(chunk *journal.Chunk, from int64) error {
	behind, horizon := time.Since(c.caughtUp.At), c.stream.status.latest().horizon
	accepted := c.committer.checkpoint.GapsBelow
	switch {
	case c.mapping.NeedsEveryRecord() && chunk.GapEnd > accepted:
		return lossError(fmt.Sprintf("compaction has removed changes after offset %d; set the topic's cleanup.policy to delete", max(from, accepted)))
	case !c.mapping.NeedsEveryRecord() && horizon > 0 && behind > horizon:
		return lossError(fmt.Sprintf("it has not been caught up for %v, and after %v compaction may remove deletes or other records that it needs; "+
			"it has removed some after offset %d (`writebehind verify` lists the rows that differ)", behind.Round(time.Second), horizon, from))
	case journal.NeedsHistory(c.mapping.Over(topics.Stream{})) && chunk.LostHistory(accepted, horizon):
		return lossError(fmt.Sprintf("compaction has removed records after offset %d that this stream needs, because their own timestamps are old; "+
			"set the topic's message.timestamp.type to LogAppendTime", from))
	case from < c.health.wholeBelow && chunk.GapEnd <= c.health.wholeBelow && c.stream.status.latest().topic.Cleans("compact"):
		c.stream.trouble.Report(fmt.Errorf("partition %d: compaction has removed records after offset %d that had to be read again; "+
			"a key with a dead letter there may keep an older row", c.id, from))
	}
	return nil
}

// diagnose handles a cursor's error, once all that it read has been flushed. A broker that has
// just lost its lead can wrongly deny a position, so a stream stops only when that is said twice.
func (c *consumer) diagnose(ctx context.Context, cause error) error {
	if err := c.diagnoseFormat(ctx, cause); err != nil {
		return err
	}
	if loss, is := errors.AsType[lossError](cause); is {
		return c.stop(ctx, string(loss))
	}
	if errors.Is(cause, journal.ErrReplaced) {
		return c.stop(ctx, journalReplaced)
	}
	if _, is := errors.AsType[*journal.DamagedError](cause); is { // not a stop: another replica may have it whole
		return model.SetupErrorf("%w; make a replica that has it whole the leader, or give up its records with `writebehind accept %s`", cause, c.stream.config.Name)
	}
	if !errors.Is(cause, journal.ErrOutOfRange) && !errors.Is(cause, journal.ErrDiverged) {
		return cause
	}
	h, at := c.health, c.committer.checkpoint
	if h.denied != at.Position() || h.deniedAt.IsZero() {
		h.denied, h.deniedAt = at.Position(), time.Now()
	}
	if time.Since(h.deniedAt) < time.Second {
		return cause
	}
	limited, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	starts, err := journal.Starts(limited, c.services.kafka, c.mapping.Topic, int(c.id)+1)
	if err != nil {
		return err
	}
	if start := starts[c.id]; at.Offset < start {
		return c.stop(ctx, fmt.Sprintf("offsets %d to %d have expired from the journal and were never applied", at.Offset, start-1))
	}
	what := "the journal was truncated"
	if c.marker.needed {
		what += ", or the topic was deleted and created again"
	}
	return c.stop(ctx, fmt.Sprintf("%s: it no longer holds records that were applied below offset %d", what, at.Offset))
}

// stop stops the whole stream, in every worker, until an operator has had a say.
func (c *consumer) stop(ctx context.Context, what string) error {
	name := c.stream.config.Name
	reason := fmt.Sprintf("stream %s, partition %d: %s; to go on with the journal as it is, run `writebehind accept %[1]s`", name, c.id, what)
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	err := c.services.db.Stop(ctx, name, c.committer.checkpoint, reason)
	c.stream.status.stale.Fire()
	halt := haltError{Stopped, errors.Join(errors.New(reason), err)}
	if err != nil { // the monitor will not find it in the database
		c.health.fail(halt)
	}
	return halt
}
