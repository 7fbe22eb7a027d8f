package ops

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/writebehind/writebehind/internal/journal"
	"github.com/writebehind/writebehind/internal/postgres"
	"github.com/writebehind/writebehind/internal/postgres/pg"
	"github.com/writebehind/writebehind/internal/row"
	"github.com/writebehind/writebehind/topics"
)

// Move is a checkpoint that went from one offset to another.
type Move struct {
	Partition int32
	From, To  int64
}

// Replayed says what a replay did.
type Replayed struct {
	// Moves has the checkpoints that went back.
	Moves []Move
	// Notes tell the operator what to expect.
	Notes []string
}

// Replay moves a stream's checkpoints back to the first records stamped from or later; with the zero
// time, to the journal's beginning. It moves none forward.
func (o *Operator) Replay(ctx context.Context, name string, from time.Time) (Replayed, error) {
	s, err := o.open(ctx, name)
	if err != nil {
		return Replayed{}, err
	}
	defer s.close()
	// Moving a checkpoint wipes out the evidence of a loss.
	if err := s.intact(ctx); err != nil {
		return Replayed{}, fmt.Errorf("nothing is replayed: %w", err)
	}
	targets, err := s.replayTargets(ctx, from)
	var done Replayed
	var rewritten []*rewrites
	if err == nil {
		rewritten, err = s.findRewrites(ctx, targets)
	}
	if err == nil {
		err = o.change(ctx, func(tx pgx.Tx) (err error) {
			done, err = s.moveBack(ctx, tx, targets, rewritten)
			return err
		})
	}
	if err != nil {
		return Replayed{}, fmt.Errorf("stream %s: %w", name, err)
	}
	if horizon := s.horizon(); !from.IsZero() && horizon > 0 && time.Since(from) > horizon {
		done.Notes = append(done.Notes, fmt.Sprintf("The journal is sure to reach back only %v: older writes or deletes may be missing from the replay.", horizon))
	}
	return done, nil
}

// replayTargets has -1 for a partition with no record that late.
func (s *survey) replayTargets(ctx context.Context, from time.Time) ([]int64, error) {
	switch {
	case s.Merge != nil && !from.IsZero():
		return nil, fmt.Errorf("it is a merge stream, whose changes would count twice; it can be replayed only from the beginning, into an empty table")
	case s.Merge != nil:
		return s.starts, s.requireWhole(ctx)
	case from.IsZero():
		return s.starts, nil
	}
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	return journal.OffsetsAt(ctx, s.operator.client, s.Topic, s.topic.Partitions, from)
}

// requireWhole reads all of the journal, since nothing else shows that it was never compacted.
func (s *survey) requireWhole(ctx context.Context) error {
	refuse := func(format string, args ...any) error {
		return fmt.Errorf("a merge stream can be rebuilt only from a whole journal, and %s; restore the database from a backup instead", fmt.Sprintf(format, args...))
	}
	if s.Incomplete != "" {
		return refuse("%s", s.Incomplete)
	}
	if p := slices.IndexFunc(s.starts, func(start int64) bool { return start > 0 }); p >= 0 {
		return refuse("the first %d changes of partition %d have expired", s.starts[p], p)
	}
	if s.topic.Cleans("compact") {
		return fmt.Errorf("topic %s is set to be compacted, which drops changes of a merge stream; set its cleanup.policy to delete first", s.Topic)
	}
	for _, c := range s.Checkpoints {
		if gap, err := s.compacted(ctx, c.Partition, 0, anyGap); err != nil {
			return err
		} else if gap {
			return refuse("compaction has removed changes from partition %d", c.Partition)
		}
	}
	return nil
}

func (s *survey) moveBack(ctx context.Context, tx pgx.Tx, targets []int64, rewritten []*rewrites) (done Replayed, err error) {
	now, err := lock(ctx, tx, s.Name)
	if err != nil {
		return done, err
	}
	if !now.Same(s.Stream) || now.Stopped != "" {
		return done, fmt.Errorf("it was stopped or changed meanwhile; see `writebehind status %s`", s.Name)
	}
	discarded, err := s.discardedNotes(ctx, tx, targets)
	if err != nil {
		return done, err
	}
	if s.Merge != nil {
		if done.Notes, err = s.startOver(ctx, tx); err != nil {
			return done, err
		}
	}
	if s.Append {
		if done.Notes, err = s.appendAgain(ctx, tx, targets); err != nil {
			return done, err
		}
	}
	var spared []row.Key
	for p, c := range now.Checkpoints {
		if targets[p] < 0 || targets[p] >= c.Offset {
			continue
		}
		keys, err := rewritten[p].save(ctx, tx, c)
		if err != nil {
			return done, err
		}
		spared = append(spared, keys...)
		if err := postgres.Move(ctx, tx, s.Name, c.Partition, targets[p]); err != nil {
			return done, err
		}
		if journal.NeedsHistory(s.Over(topics.Stream{})) { // what compaction took from the applied part is no new loss
			if err := postgres.SetGapsBelow(ctx, tx, s.Name, c.Partition, max(c.Offset, c.GapsBelow)); err != nil {
				return done, err
			}
		}
		// Deletes in a backlog expire no later for the replay. An overdue one has just been found whole.
		if c.Offset < s.ends[p] && !s.overdue(c) {
			if err := postgres.SetCaughtUp(ctx, tx, s.Name, c.Partition, c.CaughtUpAt); err != nil {
				return done, err
			}
		}
		done.Moves = append(done.Moves, Move{Partition: c.Partition, From: c.Offset, To: targets[p]})
	}
	if len(spared) > 0 {
		done.Notes = append(done.Notes, sparedNote(s.Name, spared))
	}
	if len(done.Moves) == 0 {
		return done, nil
	}
	done.Notes = slices.Concat(done.Notes, discarded, s.replayNotes(), waitNotes(now))
	return done, postgres.Renew(ctx, tx, s.Name)
}

// discardedNotes says what becomes of the discarded records that a replay meets.
func (s *survey) discardedNotes(ctx context.Context, tx pgx.Tx, targets []int64) (notes []string, err error) {
	conflicts, others, err := postgres.CountDiscarded(ctx, tx, s.Name, targets)
	switch {
	case others > 0 && s.NeedsEveryRecord():
		notes = append(notes, fmt.Sprintf("WARNING: discarded dead letters are judged afresh: %d. Each record that the table now accepts WILL BE APPLIED.", others))
	case others > 0:
		notes = append(notes, fmt.Sprintf("Discarded dead letters, whose records are left out: %d.", others))
	}
	if conflicts > 0 {
		notes = append(notes, fmt.Sprintf("WARNING: discarded version conflicts are judged afresh: %d. Each record whose version now fits WILL BE APPLIED.", conflicts))
	}
	return notes, err
}

// startOver readies a merge stream, whose checkpoints are locked, to count every change again.
func (s *survey) startOver(ctx context.Context, tx pgx.Tx) (notes []string, err error) {
	var filled bool
	if err := pg.Row(ctx, tx, `select exists (select from `+s.Table+`)`).Scan(&filled); err != nil {
		return nil, err
	}
	if filled {
		return nil, fmt.Errorf("it is a merge stream and table %s is not empty, so changes would count twice; "+
			"if it had no rows before the stream's `init`, which the journal could not bring back, run `writebehind pause %s`, empty it, replay, and resume", s.Table, s.Name)
	}
	open, err := postgres.ForgetRejects(ctx, tx, s.Name)
	if open > 0 {
		notes = append(notes, fmt.Sprintf("Open dead letters dropped: %d. Their records are judged afresh.", open))
	}
	return notes, err
}

func (s *survey) replayNotes() (notes []string) {
	conflicts := map[topics.ConflictPolicy]string{topics.Discard: "skipped", topics.DeadLetter: "made a dead letter", topics.Overwrite: "applied all the same"}[s.OnConflict]
	switch {
	case s.Append:
		return []string{"Only the replayed records are inserted. Rows whose records lie before them, or have expired, do not come back."}
	case s.Merge != nil:
		return []string{"Until the sinks have caught up, rows hold only part of their changes."}
	case s.VersionRule == topics.NewerWins:
		notes = append(notes, "Versions still count: a record whose version is not above its row's is "+conflicts+". "+
			"Where compaction has kept only a record that lost, a missing row is rebuilt from that one.")
	case s.VersionRule == topics.Optimistic:
		notes = append(notes, "Versions still count: a record that is not based on its row's present version is "+conflicts+". "+
			"That is every record that a row already holds, and every one whose predecessors are compacted away.")
	}
	if s.VersionColumn != "" && s.OnConflict != topics.Overwrite {
		return append(notes, "So a row that is there and wrong is not fixed. To force the journal's values, store on_conflict: overwrite "+
			"with `writebehind init --redefine "+s.Name+"` and replay again.")
	}
	return append(notes, "Until the sinks have caught up, rows may show older values. Rows that the journal does not hold are left as they are.")
}
