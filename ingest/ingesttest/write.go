package ingesttest

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/writebehind/writebehind/ingest"
)

// Fault is a way for one write to go wrong.
type Fault int

// The faults.
const (
	// NotWritten fails the write with [ingest.ErrNotWritten].
	NotWritten Fault = iota + 1
	// UnknownApplied fails the write with [ingest.ErrOutcomeUnknown], and applies it.
	UnknownApplied
	// UnknownLost fails the write with [ingest.ErrOutcomeUnknown], and does not apply it.
	UnknownLost
	// Rejected acknowledges the write and makes a dead letter of it. Wait, Flush and a write-through
	// return its [ingest.RejectedError].
	Rejected
	// Backpressure fails the write with [ingest.ErrNotWritten] and [ingest.ErrBackpressure].
	Backpressure
)

var errInjected = errors.New("FailNext asked for it")

// FailNext gives each of the next writes one fault, in order, after any that are still waiting.
// The zero Fault lets a write through.
func (s *Store[K, V]) FailNext(faults ...Fault) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.faults = append(s.faults, faults...)
}

// Put is like [ingest.Store.Put].
func (s *Store[K, V]) Put(ctx context.Context, key K, value V, options ...ingest.WriteOption) (ingest.Receipt, error) {
	return s.PutAsync(ctx, key, value, options...).Wait(ctx)
}

// PutAsync is like [ingest.Store.PutAsync]. The write has ended when it returns.
func (s *Store[K, V]) PutAsync(ctx context.Context, key K, value V, options ...ingest.WriteOption) ingest.Pending {
	s.writing.Lock()
	defer s.writing.Unlock()
	return s.write(ctx, key, &value, options)
}

// Delete is like [ingest.Store.Delete].
func (s *Store[K, V]) Delete(ctx context.Context, key K, options ...ingest.WriteOption) (ingest.Receipt, error) {
	return s.DeleteAsync(ctx, key, options...).Wait(ctx)
}

// DeleteAsync is like [ingest.Store.DeleteAsync]. The write has ended when it returns.
func (s *Store[K, V]) DeleteAsync(ctx context.Context, key K, options ...ingest.WriteOption) ingest.Pending {
	s.writing.Lock()
	defer s.writing.Unlock()
	return s.write(ctx, key, nil, options)
}

// PutMany is like [ingest.Store.PutMany]. Each entry takes a fault of its own.
func (s *Store[K, V]) PutMany(ctx context.Context, entries []ingest.Entry[K, V], options ...ingest.WriteOption) ([]ingest.Receipt, error) {
	receipts, errs := make([]ingest.Receipt, len(entries)), make([]error, len(entries))
	for i, entry := range entries {
		receipts[i], errs[i] = s.Put(ctx, entry.Key, entry.Value, options...)
	}
	if errors.Join(errs...) != nil {
		return receipts, &ingest.BatchError{Errors: errs}
	}
	return receipts, nil
}

// Update is like [ingest.Store.Update], except that change must not write to this store at all.
func (s *Store[K, V]) Update(ctx context.Context, key K, change func(value V, found bool) (V, error), options ...ingest.WriteOption) (ingest.Receipt, error) {
	s.writing.Lock()
	defer s.writing.Unlock()
	s.mu.Lock()
	value, found, err := s.read(key)
	s.mu.Unlock()
	if s.merge != nil {
		err = errors.New("a merge stream has no Update; Put the change itself")
	}
	if err == nil {
		value, err = change(value, found)
	}
	if err != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		return s.refuse(err).Wait(ctx)
	}
	return s.write(ctx, key, &value, options).Wait(ctx)
}

// outcome is a write that has ended.
type outcome struct {
	receipt ingest.Receipt
	err     error
}

func (o outcome) Wait(context.Context) (ingest.Receipt, error) { return o.receipt, o.err }

// write takes a nil value for a delete.
func (s *Store[K, V]) write(ctx context.Context, key K, value *V, options []ingest.WriteOption) outcome {
	s.mu.Lock()
	defer s.mu.Unlock()
	text, err := s.spell(key)
	if err != nil {
		return s.refuse(err)
	}
	var record []byte
	if value != nil {
		if record, err = s.values.Append(nil, *value); err != nil {
			return s.refuse(fmt.Errorf("%w: %w", ingest.ErrInvalid, err))
		}
	}
	if ctx.Err() != nil {
		return s.refuse(context.Cause(ctx))
	}

	var fault Fault
	if len(s.faults) > 0 {
		fault, s.faults = s.faults[0], s.faults[1:]
	}
	switch fault {
	case NotWritten:
		return s.refuse(errInjected)
	case Backpressure:
		return s.refuse(ingest.ErrBackpressure)
	case UnknownApplied, UnknownLost:
		if fault == UnknownApplied {
			s.journal(text, record, nil)
		}
		s.stats.Unknown++
		return outcome{err: s.wrap(fmt.Errorf("%w: %w", ingest.ErrOutcomeUnknown, errInjected))}
	case Rejected:
		err = errInjected
	}
	s.stats.Acknowledged++
	applied := s.journal(text, record, err)
	if !slices.Contains(options, ingest.WriteThrough()) {
		applied.err = nil
	}
	return applied
}

// journal gives a record its offset and applies it, unless there is a reason to reject it. It
// returns what a write-through would.
func (s *Store[K, V]) journal(key string, record []byte, reason error) outcome {
	receipt, row := ingest.Receipt{Stream: s.name, Offset: s.end}, record
	s.end++
	if reason == nil && record != nil && s.merge != nil {
		row, reason = fold(s.merge, s.rows[key], record)
	}
	switch {
	case reason != nil:
		rejected := &ingest.RejectedError{Receipt: receipt, Key: key, Value: record, Reason: reason.Error()}
		s.rejected = append(s.rejected, rejected)
		return outcome{receipt, rejected}
	case row == nil:
		delete(s.rows, key)
	default:
		s.rows[key] = row
	}
	return outcome{receipt: receipt}
}

func (s *Store[K, V]) refuse(cause error) outcome {
	s.stats.NotWritten++
	return outcome{err: s.wrap(fmt.Errorf("%w: %w", ingest.ErrNotWritten, cause))}
}
