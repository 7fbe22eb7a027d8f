//go:build unix

package chaos

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/internal/cli/ops"
	"github.com/writebehind/writebehind/internal/testkit/history"
)

func (i *injection) pickOne(names ...string) string { return names[i.random.IntN(len(names))] }

// try repeats a command until it succeeds, since other faults may be in its way.
func (w *world) try(ctx context.Context, what string, command func(context.Context, *ops.Operator) error) error {
	return until(ctx, what+" succeeds", func(ctx context.Context) (bool, error) {
		pool, err := w.db().pool(ctx)
		if err != nil {
			return false, err
		}
		defer pool.Close()
		operator, err := ops.New(ops.Config{Kafka: w.directKafka(), Postgres: pool, Group: group})
		if err != nil {
			return false, err
		}
		defer operator.Close()
		return true, command(ctx, operator)
	})
}

func (i *injection) pauseAndResume() error {
	stream := i.pickOne(history.Streams()...)
	var before, after offsets
	err := inTurn(
		func() error {
			return i.try(i.ctx, "pause", func(ctx context.Context, o *ops.Operator) error { return o.Pause(ctx, stream, "") })
		},
		func() (err error) { before, err = i.db().checkpoints(i.ctx); return err },
		func() (err error) { i.pause(1, 3); after, err = i.db().checkpoints(i.ctx); return err },
	)
	for p, offset := range after {
		if p.topic == stream && offset != before[p] {
			err = errors.Join(err, fmt.Errorf("the checkpoint of %v went from %d to %d in a pause", p, before[p], offset))
		}
	}
	return errors.Join(err, i.try(i.ctx, "resume", func(ctx context.Context, o *ops.Operator) error {
		_, err := o.Resume(ctx, stream)
		return err
	}))
}

// openLetter waits for an open dead letter in one of the streams.
func (i *injection) openLetter(ctx context.Context, streams ...string) (history.Letter, error) {
	letters, err := i.db().letters(ctx)
	letters = slices.DeleteFunc(letters, func(l history.Letter) bool { return l.State != history.Open || !slices.Contains(streams, l.Key.Stream) })
	if len(letters) == 0 {
		return history.Letter{}, errors.Join(err, errors.New("no dead letter is open"))
	}
	return letters[i.random.IntN(len(letters))], err
}

func byKey(key history.Key) ops.Selection {
	return ops.Selection{Key: strconv.AppendInt(nil, key.ID, 10)}
}

// exemptAndRedrive lifts the constraint for a key, and has its dead letters applied.
func (w *world) exemptAndRedrive(ctx context.Context, o *ops.Operator, key history.Key) (int64, error) {
	w.exempt[key] = true
	if err := w.db().exec(ctx, fmt.Sprintf("insert into exemptions values ('%s', %d)", key.Stream, key.ID)); err != nil {
		return 0, err
	}
	done, err := o.Redrive(ctx, key.Stream, byKey(key))
	return done.InPlace, err
}

// redrive fixes one bad record. It also redrives the conflicts, which must all be rejected again.
func (i *injection) redrive() error {
	return i.try(i.ctx, "dlq redrive", func(ctx context.Context, o *ops.Operator) error {
		if _, err := o.Redrive(ctx, history.Accounts, ops.Selection{}); err != nil {
			return err
		}
		letter, err := i.openLetter(ctx, history.States, history.Counters)
		if err != nil {
			return err
		}
		n, err := i.exemptAndRedrive(ctx, o, letter.Key)
		return errors.Join(err, some(n))
	})
}

func (i *injection) discard() error {
	return i.try(i.ctx, "dlq discard", func(ctx context.Context, o *ops.Operator) error {
		letter, err := i.openLetter(ctx, history.Streams()...)
		if err != nil {
			return err
		}
		n, err := o.Discard(ctx, letter.Key.Stream, byKey(letter.Key))
		return errors.Join(err, some(n))
	})
}

func some(n int64) error {
	if n == 0 {
		return errors.New("the command changed nothing")
	}
	return nil
}

// replay leaves out the streams in which a replay over a filled table is documented to do harm.
func (i *injection) replay() error {
	rewind, from := history.Rewind{Stream: i.pickOne(history.States, history.Readings), Began: now()}, time.Time{}
	if rewind.Stream == history.States && i.random.IntN(2) == 0 {
		from = time.Now().Add(-20 * time.Second)
	}
	err := i.try(i.ctx, "replay", func(ctx context.Context, o *ops.Operator) error {
		done, err := o.Replay(ctx, rewind.Stream, from)
		return errors.Join(err, some(int64(len(done.Moves))))
	})
	rewind.Ended = now()
	i.rewinds = append(i.rewinds, rewind)
	return err
}

func (i *injection) verifyOne() error {
	return i.verify(i.ctx, i.pickOne(history.States, history.Readings))
}

func (w *world) verify(ctx context.Context, stream string) error {
	var differences []error
	err := w.try(ctx, "verify", func(ctx context.Context, o *ops.Operator) error {
		done, err := o.Verify(ctx, stream, func(d ops.Difference) error {
			differences = append(differences, fmt.Errorf("verify: key %s of %s is %s", d.Key, stream, d.Kind))
			return nil
		})
		return errors.Join(err, some(done.Keys))
	})
	return errors.Join(append(differences, err)...)
}

// flush does what the command does, and then expects the checkpoints to be past the ends that the journal had before.
func (i *injection) flush() error {
	stream := i.pickOne(history.Streams()...)
	ends, err := i.admin.ends(i.ctx)
	if err != nil {
		return err
	}
	if err := until(i.ctx, "flush succeeds", func(ctx context.Context) (bool, error) { return true, i.flushStream(ctx, stream) }); err != nil {
		return err
	}
	checkpoints, err := i.db().checkpoints(i.ctx)
	for p, offset := range checkpoints {
		if p.topic == stream && offset < ends[p] && i.witness.hasRecordBetween(p, offset, ends[p]) {
			err = errors.Join(err, fmt.Errorf("flush has returned with the checkpoint of %v at %d, below %d", p, offset, ends[p]))
		}
	}
	return err
}

func (w *world) flushStream(ctx context.Context, stream string) error {
	pool, err := w.db().pool(ctx)
	if err != nil {
		return err
	}
	defer pool.Close()
	client, err := ingest.Connect(ctx, ingest.Config{Kafka: w.directKafka(), Postgres: pool})
	if err != nil {
		return err
	}
	defer client.Close(ctx)
	store, err := ingest.OpenWith(ctx, client, define(stream), ingest.Options[int64, history.Value]{WriteOnly: true})
	if err != nil {
		return err
	}
	return store.Flush(ctx)
}
