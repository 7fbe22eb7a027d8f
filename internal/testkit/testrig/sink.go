package testrig

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/sinkworker"
	"github.com/writebehind/writebehind/topics"
)

// SinkConfig returns Settings with the rig's Kafka, group and logger, and then the changes. The pool and the
// stream are the rig's, unless Settings has others.
func (r *Rig) SinkConfig(changes ...func(*sinkworker.Config)) sinkworker.Config {
	config := r.Settings
	config.Kafka, config.Postgres, config.Group, config.Logger = r.Kafka, cmp.Or(config.Postgres, r.Pool), r.Topic(), r.Logger()
	config.Streams = slices.Clone(config.Streams)
	if config.Streams == nil {
		config.Streams = []topics.Stream{r.Stream}
	}
	for _, change := range changes {
		change(&config)
	}
	return config
}

// Drain applies all that the journal holds with a new worker, and returns the stream's figures.
func (r *Rig) Drain(changes ...func(*sinkworker.Config)) sinkworker.Stats {
	r.T.Helper()
	stats, err := r.drain(changes)
	require.NoError(r.T, err)
	return stats
}

// TryDrain is [Rig.Drain] for a drain that may fail.
func (r *Rig) TryDrain(changes ...func(*sinkworker.Config)) error {
	r.T.Helper()
	_, err := r.drain(changes)
	return err
}

func (r *Rig) drain(changes []func(*sinkworker.Config)) (sinkworker.Stats, error) {
	r.T.Helper()
	worker, err := sinkworker.New(r.SinkConfig(changes...))
	require.NoError(r.T, err)
	ctx, cancel := context.WithTimeout(r.Ctx, 2*testenv.Patience)
	defer cancel()
	err = worker.Drain(ctx)
	return worker.Stats()[r.Stream.Name], err
}

// Sink is a running worker.
type Sink struct {
	*sinkworker.Worker
	// Stop waits for Run to return, and fails the test on an error. Any goroutine may call it, more than once.
	Stop func()

	rig *Rig
}

// StartSink runs a new worker until it is stopped.
func (r *Rig) StartSink(changes ...func(*sinkworker.Config)) *Sink {
	r.T.Helper()
	worker, stop := RunWorker(r.Ctx, r.T, r.SinkConfig(changes...))
	return &Sink{Worker: worker, Stop: stop, rig: r}
}

// RunWorker is [Rig.StartSink] for a test that has no rig.
func RunWorker(ctx context.Context, t *testing.T, config sinkworker.Config) (worker *sinkworker.Worker, stop func()) {
	t.Helper()
	worker, err := sinkworker.New(config)
	require.NoError(t, err)
	ctx, cancel := context.WithCancel(ctx)
	done := make(chan error, 1)
	go func() { done <- worker.Run(ctx) }()
	stop = sync.OnceFunc(func() {
		cancel()
		assert.NoError(t, <-done)
	})
	t.Cleanup(stop)
	return worker, stop
}

// StreamStats returns the figures of the rig's stream.
func (s *Sink) StreamStats() sinkworker.Stats { return s.Stats()[s.rig.Stream.Name] }

// Await waits until the rig's stream has started and is in a state.
func (s *Sink) Await(state sinkworker.State) sinkworker.Stats {
	s.rig.T.Helper()
	var stats sinkworker.Stats
	s.rig.Eventually("the stream is "+string(state), func() bool {
		stats = s.StreamStats()
		return stats.State == state && stats.Reason != "starting"
	})
	return stats
}

// AwaitReason waits until the stream of any rig is in a state, for a reason that contains a text.
func (s *Sink) AwaitReason(of *Rig, state sinkworker.State, reason string) {
	s.rig.T.Helper()
	s.rig.Eventually(fmt.Sprintf("%s is %s: %s", of.Stream.Table, state, reason), func() bool {
		stats := s.Stats()[of.Stream.Name]
		return stats.State == state && strings.Contains(stats.Reason, reason)
	})
}

// AwaitReady waits until the worker reports that it is ready.
func (s *Sink) AwaitReady() {
	s.rig.T.Helper()
	s.rig.Eventually("the sink is ready", func() bool { return s.Ready() == nil })
}
