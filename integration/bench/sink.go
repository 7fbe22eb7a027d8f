package main

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"os"
	"runtime/debug"
	"time"

	"github.com/writebehind/writebehind/sinkworker"
	"github.com/writebehind/writebehind/topics"
)

const (
	// sinkCommand is the first argument with which this program runs as a sink.
	sinkCommand = "sink"
	// poolSize and memoryLimit are what `writebehind sink` sets by default.
	poolSize    = 10
	memoryLimit = 104 << 20

	defaultPartitions = 6
)

// sinkSpec is what a sink process is told. Every setting that is not here has its default.
type sinkSpec struct {
	Brokers     []string
	PostgresURL string
	Group       string
	Streams     []topics.Stream
	RegistryURL string
	Profile     string
}

func warnings() *slog.Logger {
	return slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelWarn}))
}

// runSink is the main function of a sink process. Each line of input has it publish its statistics.
func runSink(specJSON string) (err error) {
	var spec sinkSpec
	if err := json.Unmarshal([]byte(specJSON), &spec); err != nil {
		return err
	}
	debug.SetMemoryLimit(memoryLimit)
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	pool, err := openPool(ctx, spec.PostgresURL, poolSize)
	if err != nil {
		return err
	}
	defer pool.Close()
	go func() {
		defer cancel()
		err := serve(func(string) error { return publishStatistics(ctx, pool) })
		if err != nil {
			progress("sink: %v", err)
		}
	}()
	worker, err := sinkworker.New(sinkworker.Config{
		Kafka: topics.Cluster{Brokers: spec.Brokers}, Postgres: pool, Streams: spec.Streams, Group: spec.Group, Logger: warnings(),
		Registry: topics.Registry{URL: spec.RegistryURL},
	})
	if err != nil {
		return err
	}
	if spec.Profile != "" {
		stop, startErr := startProfile(spec.Profile)
		if startErr != nil {
			return startErr
		}
		defer func() { err = errors.Join(err, stop()) }()
	}
	return worker.Run(ctx)
}

// pipeline is some streams of one shape, each with its topic and table, and whoever applies them.
type pipeline struct {
	*stage
	tables  []table
	streams []topics.Stream
	group   string
	sinks   []*process
	// health fails once the sinks can no longer be waited for.
	health func(context.Context) error
	// lateRows is how long a row may follow its partition's last record, for a sink that reorders.
	lateRows time.Duration
}

func (s *stage) newPipeline(ctx context.Context, kind shape, streams, partitions int) (*pipeline, error) {
	p := &pipeline{stage: s, group: s.newName("group")}
	p.health = func(context.Context) error { return allAlive(p.sinks) }
	var topicNames []string
	for range streams {
		t, err := s.newTable(ctx, kind)
		if err != nil {
			return nil, err
		}
		stream := kind.stream
		stream.Name, stream.Partitions = t.name, partitions
		p.tables, p.streams, topicNames = append(p.tables, t), append(p.streams, stream), append(topicNames, t.name)
	}
	s.onEnd(briefly(func(ctx context.Context) error {
		_, err := s.admin.DeleteTopics(ctx, topicNames...)
		return err
	}))
	if kind.stream.Foreign {
		created, err := s.admin.CreateTopics(ctx, int32(partitions), 1, nil, topicNames...)
		if err != nil || created.Error() != nil {
			return nil, errors.Join(err, created.Error())
		}
	}
	config := p.sinkConfig()
	config.Logger = slog.New(slog.DiscardHandler) // it would warn of the single broker for every topic
	return p, sinkworker.Init(ctx, config)
}

func (p *pipeline) sinkConfig() sinkworker.Config {
	return sinkworker.Config{
		Kafka: p.kafka, Postgres: p.pool, Streams: p.streams, Group: p.group, Logger: warnings(),
		Registry: topics.Registry{URL: p.tables[0].registryURL},
	}
}

// startSinks returns once each of the sinks has its share of the partitions.
func (p *pipeline) startSinks(ctx context.Context, count int, postgresURL, role string) error {
	for range count {
		sink, err := startSelf(&p.cleanups, sinkCommand, sinkSpec{
			Brokers: p.kafka.Brokers, PostgresURL: postgresURL, Group: p.group, Streams: p.streams,
			RegistryURL: p.tables[0].registryURL, Profile: p.profilePath(role),
		})
		if err != nil {
			return err
		}
		p.sinks = append(p.sinks, sink)
	}
	return p.awaitGroup(ctx, count)
}

// newRunningPipeline is one stream of rows with one sink.
func (s *stage) newRunningPipeline(ctx context.Context) (*pipeline, error) {
	p, err := s.newPipeline(ctx, rowShape(), 1, defaultPartitions)
	if err != nil {
		return nil, err
	}
	return p, p.startSinks(ctx, 1, s.postgres.URL(), "sink")
}

func (p *pipeline) awaitGroup(ctx context.Context, members int) error {
	ctx, cancel := context.WithTimeout(ctx, trialTimeout)
	defer cancel()
	return await(ctx, "the consumer group has settled", 100*time.Millisecond, func() (bool, error) {
		groups, _ := p.admin.DescribeGroups(ctx, p.group) // until the group exists, that fails
		group, busy, assigned := groups[p.group], 0, 0
		for _, member := range group.Members {
			if assignment, ok := member.Assigned.AsConsumer(); ok && len(assignment.Topics) > 0 {
				busy++
				for _, topic := range assignment.Topics {
					assigned += len(topic.Partitions)
				}
			}
		}
		return group.State == "Stable" && busy == members && assigned == len(p.streams)*p.streams[0].Partitions, p.health(ctx)
	})
}

// apply drains the journal of a pipeline that has no sink running.
func (p *pipeline) apply(ctx context.Context) error {
	worker, err := sinkworker.New(p.sinkConfig())
	if err != nil {
		return err
	}
	return worker.Drain(ctx)
}
