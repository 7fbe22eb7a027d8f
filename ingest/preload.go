package ingest

import (
	"context"
	"fmt"
	"iter"

	"github.com/writebehind/writebehind/cachelayer"
)

// Preload reads rows of the table into the cache, until the table ends or they would fill CacheBytes.
// It returns how many it has read. The store serves reads and writes meanwhile.
//
// If the table does not fit, Postgres chooses the rows; to choose them yourself, call [Store.GetMany].
// With Options.Load the keys come from the stream's table, and the values from Load.
func (s *Store[K, V]) Preload(ctx context.Context) (int, error) {
	n, err := s.preload(ctx)
	if err != nil {
		return n, streamError(s.name, fmt.Errorf("preload: %w", readError(err)))
	}
	return n, nil
}

func (s *Store[K, V]) preload(ctx context.Context) (int, error) {
	b, err := s.readable(ctx)
	if err != nil {
		return 0, err
	}
	if err := b.loader.checkParse(); err != nil {
		return 0, fmt.Errorf("%w type: %w", ErrInvalid, err)
	}
	ctx, cancel := s.parts.whileOpen(ctx)
	defer cancel()
	return b.cache.Preload(ctx, func(limit int64) (iter.Seq[cachelayer.Key[K]], error) {
		texts, err := b.source.ReadKeys(ctx, b.view(), limit)
		if err != nil {
			return nil, fmt.Errorf("postgres: list the keys: %w", markUnavailable(err))
		}
		return b.keysOf(texts), nil
	})
}

// keysOf leaves out the keys that do not fit K, since no read can ask for them.
func (b *typedBinding[K, V]) keysOf(texts []string) iter.Seq[cachelayer.Key[K]] {
	return func(yield func(cachelayer.Key[K]) bool) {
		for _, text := range texts {
			name, err := b.loader.parseKey(text)
			if err == nil && !yield(cachelayer.Key[K]{Partition: b.codec.partition([]byte(text)), Text: text, Name: name}) {
				return
			}
		}
	}
}
