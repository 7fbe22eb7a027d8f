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
	"go.opentelemetry.io/otel/trace"
	"golang.org/x/time/rate"

	"github.com/writebehind/writebehind/internal/journal"
	"github.com/writebehind/writebehind/internal/retry"
)

// Worker is one member of the sinks' consumer group. It runs once.
type Worker struct {
	config  Config
	streams []*stream
	tracer  trace.Tracer  // nil when off
	limiter *rate.Limiter // nil without a limit
	slots   chan struct{} // one for each transaction that runs
	// Memory that partitions borrow, so that idle ones hold none.
	planners, windows, chunks sync.Pool
	metrics                   *metrics

	started, running atomic.Bool
	admin            *kgo.Client
	group            *group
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
	w := &Worker{config: config, slots: make(chan struct{}, config.MaxTransactions)}
	w.windows.New = func() any { return newWindow() }
	w.planners.New = func() any { return new(planner) }
	w.chunks.New = func() any { return new([]journal.Record) }
	w.metrics = newMetrics(w)
	if config.Tracing != nil {
		w.tracer = config.Tracing.Tracer("github.com/writebehind/writebehind/sinkworker")
	}
	if perSecond := config.MaxRowsPerSecond; perSecond > 0 {
		w.limiter = rate.NewLimiter(rate.Limit(perSecond), max(perSecond/4, 1))
	}
	for _, s := range config.Streams {
		w.streams = append(w.streams, newStream(w, s))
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
	if registry := w.config.Metrics; registry != nil {
		if err := registry.Register(w.metrics.collector); err != nil {
			return fmt.Errorf("register metrics: %w", err)
		}
		defer registry.Unregister(w.metrics.collector)
	}
	if w.admin, err = w.config.Kafka.NewClient(kgo.RequestRetries(2)); err != nil {
		return err
	}
	defer w.admin.Close()

	// The work outlives ctx for as long as the open windows take.
	life, end := context.WithCancel(context.WithoutCancel(ctx))
	defer end()
	if w.group, err = newGroup(life, w); err != nil {
		return err
	}
	var background sync.WaitGroup
	background.Go(func() { w.group.commitOffsets(life) })
	background.Go(func() { w.group.logErrors(life) })
	background.Go(func() { w.listen(life) })
	for _, s := range w.streams {
		background.Go(func() { s.monitor(life) })
	}
	w.running.Store(true)
	err = until(ctx)
	w.running.Store(false)
	w.group.leave()
	end()
	background.Wait()
	return err
}

// listen passes on the signals of callers that wait.
func (w *Worker) listen(ctx context.Context) {
	trouble := retry.NewLog(w.config.Logger, "cannot hear requests to flush early; windows close at their age")
	trouble.Report(journal.Listen(ctx, w.config.Kafka, trouble, func(signal journal.Signal) {
		if s := w.group.streamOf(signal.Topic); s != nil {
			for partition, offset := range signal.Below {
				s.want(partition, offset)
			}
		}
	}))
}

// Ready returns nil while the worker runs, reaches both servers, and no stream is held or stopped.
// It suits a readiness probe. It must not serve liveness: a restart mends none of these.
func (w *Worker) Ready() error {
	if !w.running.Load() {
		return errors.New("the worker is not running")
	}
	var faults []error
	for _, s := range w.streams {
		if state, reason := s.state(); state != Running && state != Paused {
			faults = append(faults, fmt.Errorf("stream %s is %s: %s", s.config.Name, state, reason))
		}
	}
	return errors.Join(faults...)
}
