// Package sinkworker brings journals to their tables.
//
// [Init] sets a stream up. A [Worker] then gathers each partition's records in a window, coalesces
// them, and commits rows, dead letters and the partition's checkpoint in one transaction. Run as
// many workers as you like: they share the partitions, and the checkpoint fences a stale one.
package sinkworker

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/writebehind/writebehind/internal/format"
	"github.com/writebehind/writebehind/internal/journal"
	"github.com/writebehind/writebehind/internal/retry"
	"github.com/writebehind/writebehind/sinkworker/internal/quota"
	"github.com/writebehind/writebehind/sinkworker/internal/window"
)

// Worker is one member of the sinks' consumer group. It runs once.
type Worker struct {
	services *services
	streams  []*assignment

	started, running atomic.Bool
}

// New checks a configuration. It connects to nothing yet.
func New(config Config) (*Worker, error) {
	config, err := config.withDefaults()
	if err != nil {
		return nil, fmt.Errorf("writebehind: %w", err)
	}
	client, err := config.Kafka.NewClient()
	if err != nil {
		return nil, fmt.Errorf("writebehind: %w", err)
	}
	client.Close()
	sv := &services{config: config, db: databaseOf(config.Postgres)}
	sv.registry, err = format.NewRegistry(config.Registry)
	if err != nil {
		return nil, fmt.Errorf("writebehind: %w", err)
	}
	w := &Worker{services: sv}
	sv.windows.create, sv.metrics = new(window.Pool).New, newMetrics(w.Stats)
	if config.Tracing != nil {
		sv.tracer = config.Tracing.Tracer("github.com/writebehind/writebehind/sinkworker")
	}
	limits := quota.New(quota.Limits{
		Streams: len(config.Streams), Transactions: config.MaxTransactions, RowsPerSecond: config.MaxRowsPerSecond, MemoryBytes: config.MemoryBytes,
	})
	for _, s := range config.Streams {
		w.streams = append(w.streams, &assignment{services: sv, stream: newStream(s, limits.NewShare(), config.Logger), partitions: map[int32]*partition{}})
	}
	return w, nil
}

// Run applies the streams until ctx ends, then finishes the open windows and returns nil. Outages
// and set-up faults do not end it: it reports them, in its log and [Worker.Stats], and keeps trying.
func (w *Worker) Run(ctx context.Context) error {
	return w.run(ctx, func(ctx context.Context) error {
		<-ctx.Done()
		return nil
	})
}

// Drain is Run until all that the journals held at its start is applied or dead-lettered, by this
// worker or another, and all requested redrives are done. It waits out an outage. It fails, once the
// others are drained, for a stream that is held or stopped, or that has records left and is paused or
// outside its flush hours.
func (w *Worker) Drain(ctx context.Context) error {
	return w.run(ctx, func(ctx context.Context) error {
		errs := make([]error, len(w.streams))
		var draining sync.WaitGroup
		for i, s := range w.streams {
			draining.Go(func() { errs[i] = s.drain(ctx) })
		}
		draining.Wait()
		return errors.Join(errs...)
	})
}

func (w *Worker) run(ctx context.Context, until func(context.Context) error) (err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("writebehind: %w", err)
		}
	}()
	if w.started.Swap(true) {
		return errors.New("a worker runs once; make a new one")
	}
	sv := w.services
	if registry := sv.config.Metrics; registry != nil {
		if err := registry.Register(sv.metrics.collector); err != nil {
			return fmt.Errorf("register metrics: %w", err)
		}
		defer registry.Unregister(sv.metrics.collector)
	}
	sv.kafka, err = sv.config.Kafka.NewClient(append(journal.ListenOptions(), kgo.RequestRetries(2))...)
	if err != nil {
		return err
	}
	defer sv.kafka.Close()
	defer sv.registry.Close()
	sv.topics = journal.NewDirectory(sv.kafka)
	sv.fetcher, err = journal.NewFetcher(journal.FetcherConfig{Cluster: sv.config.Kafka, Directory: sv.topics, Near: true})
	if err != nil {
		return err
	}
	defer sv.fetcher.Close()

	// The work outlives ctx for as long as the open windows take.
	life, end := context.WithCancel(context.WithoutCancel(ctx))
	defer end()
	sv.groups, err = newGroups(life, sv.config)
	if err != nil {
		return err
	}
	var background sync.WaitGroup
	background.Go(func() { listen(life, sv) })
	for _, a := range w.streams {
		m := &monitor{services: sv, stream: a.stream, owned: a}
		background.Go(func() { m.run(life) })
	}
	w.running.Store(true)
	err = until(ctx)
	w.running.Store(false)
	sv.groups.leave()
	end()
	background.Wait()
	sv.groups.running.Wait()
	return err
}

// listen passes on the signals of callers that wait.
func listen(ctx context.Context, sv *services) {
	trouble := retry.NewLog(sv.config.Logger, "cannot receive requests to flush early; windows close at their age")
	journal.Listen(ctx, sv.kafka, trouble, func(signal journal.Signal) {
		for partition, offset := range signal.Below {
			sv.groups.requestFlush(signal.Topic, partition, offset)
		}
	})
}

// Ready returns nil while the worker runs and every stream is [Running] or [Paused]. Otherwise its
// error gives the reasons. It suits a readiness probe. Do not use it for liveness: a restart fixes none
// of them.
func (w *Worker) Ready() error {
	if !w.running.Load() {
		return errors.New("the worker is not running")
	}
	var faults []error
	for _, s := range w.streams {
		if state, reason := s.state(); state != Running && state != Paused {
			faults = append(faults, fmt.Errorf("stream %s is %s: %s", s.stream.config.Name, state, reason))
		}
	}
	return errors.Join(faults...)
}
