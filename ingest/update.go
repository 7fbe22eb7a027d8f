package ingest

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/writebehind/writebehind/internal/guard"
)

// Update reads a key's value, passes it to change, and writes the result. It is for state streams. Only
// the fields that change has altered are changed: the row keeps all else, including columns that V has
// no field for. For that, Update may need the row from Postgres, and fails if it cannot get it.
//
// If change returns an error or panics, nothing is written and the error is wrapped. change must not
// write the same key.
//
// It is atomic against this store's other writes only. Another instance can still write in between
// and be overwritten. Across instances, use a merge stream, or an optimistic version with [RetryConflicts].
func (s *Store[K, V]) Update(ctx context.Context, key K, change func(value V, found bool) (V, error), options ...WriteOption) (Receipt, error) {
	b, err := s.readable(ctx)
	if err != nil {
		return Receipt{}, s.parts.notWritten(err)
	}
	if b.stream.Merge != nil {
		return Receipt{}, s.parts.notWritten(errors.New("a merge stream has no Update; Put the change itself"))
	}
	text, err := b.codec.key(nil, key)
	if err != nil {
		return Receipt{}, s.parts.notWritten(err)
	}
	if slices.Contains(options, RetryConflicts()) {
		return s.updateRetrying(ctx, key, text, change)
	}
	w := s.parts.newPending(options)
	if err := s.updateOnce(ctx, key, text, change, w); err != nil {
		return Receipt{}, s.parts.notWritten(err)
	}
	return w.Wait(ctx)
}

// updateOnce holds the key while it reads the cached value and starts the write.
func (s *Store[K, V]) updateOnce(ctx context.Context, key K, text []byte, change func(V, bool) (V, error), w *pending) error {
	limited, cancel := context.WithTimeout(ctx, s.parts.writeTimeout)
	defer cancel()
	release, err := s.parts.hold(limited, text)
	if err != nil {
		return err
	}
	defer release()
	b, err := s.readable(ctx)
	if err != nil {
		return err
	}
	stored, err := b.cache.GetStored(ctx, b.codec.partition(text), text, key)
	if err != nil {
		return readError(err)
	}
	return s.submitChanged(ctx, text, stored, change, w)
}

// submitChanged starts the write of what change makes of a stored value, which is nil for a new key. The
// caller holds the key. With an error, w has not been started.
func (s *Store[K, V]) submitChanged(ctx context.Context, key, stored []byte, change func(V, bool) (V, error), w *pending) (err error) {
	// One codec reads the value and writes the change. Another might take a new column for a changed field.
	b := s.bound.Load()
	values := b.codec.values.Load()
	var value V
	if stored != nil {
		if value, err = decodeWith(values, stored); err != nil {
			return err
		}
	}
	err = guard.Call("Update's function", func() (err error) {
		value, err = change(value, stored != nil)
		return err
	})
	if err != nil {
		return err
	}
	w.write.Holder = true
	encoded, err := values.Update(key, stored, b.view().Defaults, value)
	w.start(ctx, b.codec.fill(&w.write.Record, key, encoded, err))
	return nil
}

// hold keeps the store's other writes off a key until release, and waits for those in flight.
func (p *parts) hold(ctx context.Context, key []byte) (release func(), err error) {
	ctx, cancel := p.whileOpen(ctx)
	defer cancel()
	hash := p.gate.Hash(key)
	if err := p.gate.Hold(ctx, hash); err != nil {
		return nil, fmt.Errorf("earlier writes to the key have not ended: %w", err)
	}
	return func() { p.gate.Release(hash) }, nil
}

func (p *parts) notWritten(cause error) error {
	return streamError(p.stream.Name, p.writer.NotWritten(cause))
}
