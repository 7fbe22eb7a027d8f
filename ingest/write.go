package ingest

import (
	"context"
	"errors"
	"fmt"
	"slices"
)

// Entry is a key with its value.
type Entry[K comparable, V any] struct {
	Key   K
	Value V
}

// Pending is a write on its way to the journal.
type Pending interface {
	// Wait returns what Put would have. If ctx ends first the outcome is unknown, and Wait may be
	// called again.
	Wait(ctx context.Context) (Receipt, error)
}

// Put writes a value, and returns once every in-sync replica of the journal has it. From then on
// this store's reads see it. An error wraps [ErrNotWritten] or [ErrOutcomeUnknown]; that of a
// write-through may also be a [RejectedError] or wrap [ErrNotFlushed].
func (s *Store[K, V]) Put(ctx context.Context, key K, value V, options ...WriteOption) (Receipt, error) {
	return s.submit(ctx, key, &value, false, options).Wait(ctx)
}

// PutAsync starts a Put and returns without waiting for the journal. It blocks only for
// backpressure, and ctx bounds only that. One goroutine's writes to a key keep their order.
// Reads see the write once it is acknowledged; only [Pending.Wait] tells if it failed.
func (s *Store[K, V]) PutAsync(ctx context.Context, key K, value V, options ...WriteOption) Pending {
	return s.submit(ctx, key, &value, false, options).async(ctx)
}

// Delete removes a key's row, with the same guarantees as Put.
func (s *Store[K, V]) Delete(ctx context.Context, key K, options ...WriteOption) (Receipt, error) {
	return s.submit(ctx, key, nil, false, options).Wait(ctx)
}

// DeleteAsync is to Delete as PutAsync is to Put.
func (s *Store[K, V]) DeleteAsync(ctx context.Context, key K, options ...WriteOption) Pending {
	return s.submit(ctx, key, nil, false, options).async(ctx)
}

// PutMany writes entries in order, pipelined, and waits for all of them. It is not atomic: an entry
// that is not known to be in the journal has the zero Receipt, and the error is a [BatchError].
func (s *Store[K, V]) PutMany(ctx context.Context, entries []Entry[K, V], options ...WriteOption) ([]Receipt, error) {
	writes := make([]Pending, len(entries))
	for i := range entries {
		writes[i] = s.submit(ctx, entries[i].Key, &entries[i].Value, false, options)
	}
	// Waiting for the last first asks the sink once, for all of a write-through batch.
	receipts, errs, failed := make([]Receipt, len(entries)), make([]error, len(entries)), false
	for i, w := range slices.Backward(writes) {
		receipts[i], errs[i] = w.Wait(ctx)
		failed = failed || errs[i] != nil
	}
	if failed {
		return receipts, &BatchError{Errors: errs}
	}
	return receipts, nil
}

// Update replaces a key's value with what change makes of it, in a state stream. If change returns
// an error, nothing is written and the error is wrapped. change must not write the same key.
//
// It is atomic against this store's other writes only. Another instance can still write in
// between and be overwritten: across instances, use a merge stream or an optimistic version.
func (s *Store[K, V]) Update(ctx context.Context, key K, change func(value V, found bool) (V, error), options ...WriteOption) (Receipt, error) {
	w, err := s.update(ctx, key, change, options)
	if err != nil {
		return Receipt{}, s.refuse(err)
	}
	return w.Wait(ctx)
}

func (s *Store[K, V]) update(ctx context.Context, key K, change func(V, bool) (V, error), options []WriteOption) (Pending, error) {
	if s.stream.Merge != nil {
		return nil, errors.New("a merge stream has no Update; Put the change itself")
	}
	text, err := s.spell(nil, key)
	if err != nil {
		return nil, err
	}
	hash := s.gate.hash(text)
	open, cancel := s.whileOpen(ctx)
	defer cancel()
	limited, cancel := context.WithTimeout(open, s.client.config.WriteTimeout)
	defer cancel()
	if err := s.gate.hold(limited, hash); err != nil {
		return nil, fmt.Errorf("earlier writes to the key have not ended: %w", err)
	}
	defer s.gate.unhold(hash)
	value, found, err := s.get(ctx, key, nil)
	if err == nil {
		value, err = change(value, found)
	}
	if err != nil {
		return nil, err
	}
	return s.submit(ctx, key, &value, true, options), nil
}

func (s *Store[K, V]) spell(dst []byte, key K) ([]byte, error) {
	text, err := s.keys.Append(dst, key)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrInvalid, err)
	}
	return text, nil
}
