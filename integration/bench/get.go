package main

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"time"

	"github.com/dgraph-io/ristretto/v2"
)

const (
	cachedKeys       = 10_000
	pinnedName       = "writebehind, pinned key"
	ristrettoName    = "bare Ristretto"
	ristrettoTTLName = "bare Ristretto with a TTL"
)

func getMeasure() measure {
	return measure{
		name: "get", title: "Get of a cached key", size: 3_000_000, repeat: 3, prepare: prepareGet,
		marks: []mark{
			{metric: callTime, beside: ristrettoName, atMost: true, limit: 2, aim: 1.2},
			{metric: callTime, beside: ristrettoTTLName, atMost: true, limit: 2, aim: 1.2},
			{metric: callTime, of: pinnedName, beside: ristrettoName},
			// The count is the whole process's, and Ristretto allocates now and then to note accesses.
			{metric: allocations, atMost: true, limit: 0.05},
		},
	}
}

func prepareGet(ctx context.Context, s *stage) ([]contender, error) {
	keys := uniqueKeys(cachedKeys)
	clean, cleanErr := s.newStoreReader(ctx, subject, keys, true)
	pinned, pinnedErr := s.newStoreReader(ctx, pinnedName, keys, false)
	bare, bareErr := s.newRistrettoReader(ristrettoName, keys, 0)
	expiring, expiringErr := s.newRistrettoReader(ristrettoTTLName, keys, time.Hour)
	return []contender{clean, pinned, bare, expiring}, errors.Join(cleanErr, pinnedErr, bareErr, expiringErr)
}

// newStoreReader reads keys that are clean if they are flushed, and otherwise pinned.
func (s *stage) newStoreReader(ctx context.Context, name string, keys workload, flushed bool) (contender, error) {
	p, err := s.newPipeline(ctx, rowShape(), 1, defaultPartitions)
	if err != nil {
		return contender{}, err
	}
	scores, err := p.openStore(ctx, &s.cleanups)
	if err != nil {
		return contender{}, err
	}
	if err := storeWriter(scores).all(ctx, keys.scores()); err != nil {
		return contender{}, err
	}
	role := "pinned-reader"
	if flushed {
		role = "reader"
		if err := errors.Join(p.apply(ctx), awaitUnpinned(ctx, scores)); err != nil {
			return contender{}, err
		}
	}
	return contender{name: name, run: func(ctx context.Context, size int) (sample, error) {
		var misses int64
		err := await(ctx, "every key is cached", pollEvery, func() (bool, error) {
			before := scores.Stats().Misses
			_, err := scores.GetMany(ctx, keys)
			misses = scores.Stats().Misses
			return misses == before, err
		})
		if err != nil {
			return nil, err
		}
		got, err := s.timeReads(role, keys, size, func(key int64) (score, error) { return scores.Get(ctx, key) })
		if missed := scores.Stats().Misses - misses; err == nil && missed > 0 {
			err = fmt.Errorf("%d reads missed the cache", missed)
		}
		return got, err
	}}, nil
}

func (s *stage) newRistrettoReader(name string, keys workload, ttl time.Duration) (contender, error) {
	const budget = 64 << 20 // the store's default
	cache, err := ristretto.NewCache(&ristretto.Config[int64, score]{MaxCost: budget, NumCounters: budget / 64, BufferItems: 64})
	if err != nil {
		return contender{}, err
	}
	s.closeAtEnd(cache.Close)
	for _, row := range keys.scores() {
		cache.SetWithTTL(row.ID, row, 100, ttl)
	}
	cache.Wait()
	return contender{name: name, run: func(_ context.Context, size int) (sample, error) {
		return s.timeReads("", keys, size, func(key int64) (score, error) {
			row, _ := cache.Get(key) // a miss shows as a wrong row
			return row, nil
		})
	}}, nil
}

// timeReads goes round the keys on one goroutine, and checks each answer.
func (s *stage) timeReads(role string, keys workload, size int, get func(key int64) (score, error)) (sample, error) {
	var before, after runtime.MemStats
	rounds := max(size/len(keys), 1)
	elapsed, err := s.timed(role, func() error {
		runtime.ReadMemStats(&before)
		for range rounds {
			for i, key := range keys {
				if row, err := get(key); err != nil {
					return err
				} else if row.ID != key || row.Points != points(i) {
					return fmt.Errorf("key %d gave %+v", key, row)
				}
			}
		}
		runtime.ReadMemStats(&after)
		return nil
	})
	calls := float64(rounds * len(keys))
	return sample{callTime: float64(elapsed.Nanoseconds()) / calls, allocations: float64(after.Mallocs-before.Mallocs) / calls}, err
}
