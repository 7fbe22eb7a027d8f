package sinkworker

import (
	"context"
	"fmt"
	"math"
	"time"

	"github.com/writebehind/writebehind/internal/format"
	"github.com/writebehind/writebehind/internal/journal"
	"github.com/writebehind/writebehind/internal/model"
	"github.com/writebehind/writebehind/internal/sinkdb"
	"github.com/writebehind/writebehind/sinkworker/internal/plan"
	"github.com/writebehind/writebehind/sinkworker/internal/window"
)

// redrivePageLetters bounds the dead letters in one flush of a redrive.
const redrivePageLetters = 64

// redrive applies, in place and under the fence, the dead letters that an operator has asked for.
// They are open, so in a state stream no later record of their key has been applied. One that is
// refused again stays open, with its new reason. Unless it is finishing, the partition must hold no window.
func (f *flusher) redrive(ctx context.Context, limits window.Limits) error {
	for f.finishing.Err() == nil {
		found, err := f.redrivePage(ctx, limits)
		if err != nil {
			return err
		}
		if !found {
			break
		}
	}
	f.committer.redrivenAt = time.Now() // what the monitor has read so far still asks for the redrive
	f.stream.status.stale.Fire()
	return f.committer.loadOpenKeys(ctx, f.committer.checkpoint.Partition)
}

// redrivePage takes as much of the stream's memory as a full window would. It reports whether it found any letter.
func (f *flusher) redrivePage(ctx context.Context, limits window.Limits) (found bool, err error) {
	memory, at := f.stream.share.Memory, f.committer.checkpoint
	if err := memory.Reserve(ctx, limits.Bytes); err != nil {
		return false, err
	}
	defer memory.Free(limits.Bytes)

	// A letter is in memory as the driver read it, decoded, in the window, and in the statement.
	const copies = 4 + window.StatementCopies
	limited, cancel := context.WithTimeout(ctx, f.services.config.TransactionTimeout)
	defer cancel()
	letters, err := f.services.db.RedriveLetters(limited, f.stream.config.Name, at, min(redrivePageLetters, limits.Keys), max(limits.Bytes/copies, 1))
	if err != nil || len(letters) == 0 {
		return false, err
	}

	in := plan.Input{Window: window.New(), Redrive: true}
	var obsolete []int64
	decoder, decodedBytes := format.New(f.mapping, f.services.registry), 0
	for _, l := range letters {
		if decodedBytes > limits.Bytes/copies { // the next page has the rest
			break
		}
		record, err := f.recordOf(limited, decoder, l)
		if err != nil {
			return false, err
		}
		// In a merge stream, a later delete has undone the change, or later changes the delete.
		if l.Deleted || record.Value == nil && len(l.Overtaken) > 0 {
			obsolete = append(obsolete, l.Offset)
			continue
		}
		if decoder == nil {
			in.Window.PushLetter(l)
		} else {
			decodedBytes += in.Window.Push([]journal.Record{record})
		}
		in.Omit = append(in.Omit, l.Overtaken)
		f.committer.open.Add(model.KeyHash(l.RowKey))
	}
	if len(obsolete) > 0 {
		err := f.services.db.Apply(limited, sinkdb.Batch{Stream: f.stream.config.Name, Mapping: f.mapping, From: at, To: at, Superseded: obsolete})
		if err != nil {
			return false, fmt.Errorf("close superseded dead letters: %w", err)
		}
	}
	if in.Window.Queued() == 0 {
		return true, nil
	}
	in.Window.Fill(f.mapping, at.Partition, window.Limits{Keys: math.MaxInt, Bytes: math.MaxInt})
	return true, f.flush(ctx, in)
}
