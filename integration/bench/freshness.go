package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/internal/retry"
)

const (
	defaultWindowMilliseconds = 200
	probesPerRun              = 500
	readEvery                 = 500 * time.Microsecond
)

func freshnessMeasure() measure {
	return measure{
		name: "freshness", title: "From acknowledgement to the row, and to another instance's read", size: 1_000_000, prepare: prepareFreshness,
		marks: []mark{
			{metric: rowTail, atMost: true, limit: defaultWindowMilliseconds + 100},
			{metric: readTail, atMost: true, limit: 20},
		},
	}
}

// prepareFreshness first finds the full load: what one writer, one more instance and one sink
// carry together, from the first Put to the last row.
func prepareFreshness(ctx context.Context, s *stage) ([]contender, error) {
	p, err := s.newRunningPipeline(ctx)
	if err != nil {
		return nil, err
	}
	var full float64
	for range 2 { // the first warms up
		err := p.withInstances(ctx, func(own, _ *store) error {
			keys := zipfKeys(hotKeys)(s.size)
			rows := keys.scores()
			elapsed, err := s.timed("", func() error { return errors.Join(storeWriter(own).all(ctx, rows), own.Flush(ctx)) })
			if err != nil {
				return err
			}
			full = float64(s.size) / elapsed.Seconds()
			return p.tables[0].checkAndEmpty(ctx, keys, 1)
		})
		if err != nil {
			return nil, err
		}
	}
	note := fmt.Sprintf("Zipf keys at half of %s records/s", number(full))
	return []contender{{name: subject, note: note, run: func(ctx context.Context, size int) (got sample, err error) {
		err = p.withInstances(ctx, func(own, other *store) error {
			got, err = p.probeUnderLoad(ctx, own, other, size, full/2)
			return err
		})
		return got, err
	}}}, nil
}

// withInstances opens two new stores, which remember nothing of the table's earlier rows.
func (p *pipeline) withInstances(ctx context.Context, use func(own, other *store) error) error {
	var opened cleanups
	own, ownErr := p.openStore(ctx, &opened)
	other, otherErr := p.openStore(ctx, &opened)
	err := errors.Join(ownErr, otherErr)
	if err == nil {
		err = use(own, other)
	}
	return errors.Join(err, opened.unwind())
}

// probeUnderLoad writes at a steady rate, and meanwhile follows single writes to keys of their own.
func (p *pipeline) probeUnderLoad(ctx context.Context, own, other *store, size int, perSecond float64) (sample, error) {
	keys := zipfKeys(hotKeys)(size)
	for i := range int64(probesPerRun) {
		keys = append(keys, -i-1)
	}
	rows := keys.scores()
	// Once the other instance remembers the keys as absent, only the journal can change its answer.
	if _, err := other.GetMany(ctx, keys[size:]); err != nil {
		return nil, err
	}
	watch := probes{own: own, other: other, waiting: map[int64]time.Time{}}
	var loaded time.Duration
	_, err := p.timed("writer", func() error {
		work, ctx := errgroup.WithContext(ctx)
		began := time.Now()
		sleepUntil := func(share float64) {
			retry.Sleep(ctx, time.Duration(share*float64(size)/perSecond*float64(time.Second))-time.Since(began))
		}
		work.Go(func() error { return watch.watchTable(ctx, p.tables[0]) })
		work.Go(func() error {
			defer func() { loaded = time.Since(began) }()
			return putPipelined(ctx, own, rows[:size], func(sent int) {
				if sent%64 == 0 {
					sleepUntil(float64(sent) / float64(size))
				}
			})
		})
		for i, row := range rows[size:] {
			sleepUntil(float64(i) / probesPerRun)
			work.Go(func() error { return watch.send(ctx, row) })
		}
		return work.Wait()
	})
	if err == nil {
		err = own.Flush(ctx)
	}
	if err != nil {
		return nil, err
	}
	return sample{
		rate:      float64(size) / loaded.Seconds(),
		rowMedian: percentile(watch.toRow, 50, time.Millisecond), rowTail: percentile(watch.toRow, 99, time.Millisecond),
		readMedian: percentile(watch.toRead, 50, time.Millisecond), readTail: percentile(watch.toRead, 99, time.Millisecond),
	}, p.tables[0].checkAndEmpty(ctx, keys, 1)
}

// probes only looks, with plain reads and queries. Wait, or a read After a receipt, would hurry
// what it measures.
type probes struct {
	own, other *store

	mu            sync.Mutex
	waiting       map[int64]time.Time // when each write that is not yet in the table was acknowledged
	toRow, toRead []time.Duration
}

func (p *probes) send(ctx context.Context, row score) error {
	if _, err := p.own.Put(ctx, row.ID, row); err != nil {
		return err
	}
	acknowledged := time.Now()
	p.mu.Lock()
	p.waiting[row.ID] = acknowledged
	p.mu.Unlock()
	err := await(ctx, "the other instance reads the write", readEvery, func() (bool, error) {
		_, err := p.other.Get(ctx, row.ID)
		if errors.Is(err, ingest.ErrNotFound) {
			return false, nil
		}
		return true, err
	})
	took := time.Since(acknowledged)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.toRead = append(p.toRead, took)
	return err
}

func (p *probes) watchTable(ctx context.Context, t table) error {
	return await(ctx, "every probe is in the table", pollEvery, func() (bool, error) {
		p.mu.Lock()
		keys := slices.Collect(maps.Keys(p.waiting))
		p.mu.Unlock()
		arrived, err := t.arrived(ctx, keys)
		p.mu.Lock()
		defer p.mu.Unlock()
		for _, key := range arrived {
			p.toRow = append(p.toRow, time.Since(p.waiting[key]))
			delete(p.waiting, key)
		}
		return len(p.toRow) == probesPerRun, err
	})
}
