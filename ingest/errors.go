package ingest

import (
	"errors"
	"fmt"
	"slices"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/writebehind/writebehind/cachelayer"
	"github.com/writebehind/writebehind/ingest/internal/outcome"
	"github.com/writebehind/writebehind/internal/model"
	"github.com/writebehind/writebehind/internal/plain"
	"github.com/writebehind/writebehind/internal/postgres"
)

// A failed write wraps exactly one of these, or is a [RejectedError].
var (
	// ErrNotWritten says that the write is certainly not in the journal. It is safe to repeat.
	ErrNotWritten = outcome.ErrNotWritten
	// ErrOutcomeUnknown says that the write may be in the journal, or get there yet. Repeating a put
	// or a delete is harmless; repeating an add of a merge stream can count it twice.
	ErrOutcomeUnknown = outcome.ErrUnknown
	// ErrNotFlushed comes with a valid receipt, from a Wait or a write-through whose write is in the
	// journal but was not seen to reach the table. Do not repeat the write. Wait for it again: on a new
	// store after [ErrClosed] or [ErrStreamChanged], and on another client after [ErrNoPostgres].
	ErrNotFlushed = errors.New("in the journal, but not known to be in the table yet")
)

// The causes. Test for them with errors.Is.
var (
	// ErrNotFound says that the key is absent or deleted. Get returns it unwrapped.
	ErrNotFound = errors.New("not found")
	// ErrInvalid says that a key, value or receipt is malformed, or that a Go type does not fit the table.
	ErrInvalid = errors.New("invalid")
	// ErrTooLarge says that a record is over the stream's size limit.
	ErrTooLarge = outcome.ErrTooLarge
	// ErrBackpressure says that the backlog is at its limit.
	ErrBackpressure = outcome.ErrBackpressure
	// ErrBehind says that a read could not be given a current value in time.
	ErrBehind = cachelayer.ErrBehind
	// ErrNoStream says that Open was called before the stream was initialised.
	ErrNoStream = model.ErrNoStream
	// ErrUnavailable says that Connect or Open has failed because a server is down, busy or out of reach.
	// That is temporary, so try again. Any other failure of theirs lasts until someone corrects its cause.
	ErrUnavailable = errors.New("a server is unavailable")
	// ErrWriteOnly is what a write-only store's reads return.
	ErrWriteOnly = errors.New("the store is write-only")
	// ErrNoPostgres says that the call needs Config.Postgres.
	ErrNoPostgres = errors.New("the client has no Postgres")
	// ErrStreamChanged says that the stream was redefined, or given another journal, after the
	// store was opened. Close the store and open it again.
	ErrStreamChanged = outcome.ErrStreamChanged
	// ErrClosed says that the store or its client has been closed.
	ErrClosed = outcome.ErrClosed
	// ErrConflict says that a write lost to another version of its row. It matches the
	// [RejectedError] of such a write.
	ErrConflict = errors.New("version conflict")
)

// RejectedError says that the sink made a dead letter of a write.
type RejectedError struct {
	Receipt Receipt
	// Key is the key as the journal spells it, and Value the JSON; nil for a delete.
	Key    string
	Value  []byte
	Reason string
}

func (e *RejectedError) Error() string {
	return fmt.Sprintf("writebehind: stream %s: the write to key %s was rejected: %s", e.Receipt.Stream, plain.Quote([]byte(e.Key)), e.Reason)
}

// Is matches [ErrConflict] if the write was rejected for its version.
func (e *RejectedError) Is(target error) bool {
	return target == ErrConflict && model.IsConflict(e.Reason)
}

func newRejectedError(stream string, l model.Letter) *RejectedError {
	return &RejectedError{Receipt: Receipt{stream, l.Partition, l.Offset}, Key: string(l.Key), Value: l.Value, Reason: l.Reason}
}

// BatchError says that some entries of a PutMany failed.
type BatchError struct {
	// Errors has one for each entry, nil where it succeeded.
	Errors []error
}

func (e *BatchError) Error() string {
	failed := slices.DeleteFunc(slices.Clone(e.Errors), func(err error) bool { return err == nil })
	if len(failed) == 0 {
		return "no write failed"
	}
	return fmt.Sprintf("%d of %d writes failed; the first: %v", len(failed), len(e.Errors), failed[0])
}

// Is reports whether any entry's error matches target. The exception is [ErrNotWritten]: it says that
// the whole call is safe to repeat, and so must match every entry's error.
func (e *BatchError) Is(target error) bool {
	matching := 0
	for _, err := range e.Errors {
		if errors.Is(err, target) {
			matching++
		}
	}
	return matching > 0 && (target != ErrNotWritten || matching == len(e.Errors))
}

// As finds target in the first entry's error that has it.
func (e *BatchError) As(target any) bool {
	return slices.ContainsFunc(e.Errors, func(err error) bool { return errors.As(err, target) })
}

// unavailableError wraps [ErrUnavailable] without printing it.
type unavailableError struct{ error }

func (e unavailableError) Unwrap() []error { return []error{e.error, ErrUnavailable} }

// markUnavailable makes the error of either server wrap [ErrUnavailable] if it is temporary.
func markUnavailable(err error) error {
	temporary := postgres.IsUnavailable(err) // which covers any connection
	if refusal, answered := errors.AsType[*kerr.Error](err); answered {
		temporary = refusal.Retriable && !errors.Is(err, kerr.UnknownTopicOrPartition)
	}
	if temporary {
		return unavailableError{err}
	}
	return err
}

func streamError(stream string, err error) error {
	return fmt.Errorf("writebehind: stream %s: %w", stream, err)
}
