package ingest_test

import (
	"context"
	"log/slog"
	"testing"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/internal/testenv"
	"github.com/writebehind/writebehind/sinkworker"
	"github.com/writebehind/writebehind/topics"
)

func TestMain(m *testing.M) { testenv.Main(m) }

func check(err error) {
	if err != nil {
		panic(err)
	}
}

// deploy does what an operator would have done: it makes the table, initialises the stream and
// starts a sink.
func deploy(schema string, stream topics.Stream) (config ingest.Config, stop func()) {
	servers := testenv.NewExample(schema)
	stream.Topic, stream.Partitions = servers.Name, 2
	sink := sinkworker.Config{
		Kafka: topics.Cluster{Brokers: servers.Brokers}, Postgres: servers.Pool, Streams: []topics.Stream{stream},
		Group: servers.Name, Logger: slog.New(slog.DiscardHandler),
	}
	ctx, cancel := context.WithCancel(context.Background())
	check(sinkworker.Init(ctx, sink))
	worker, err := sinkworker.New(sink)
	check(err)
	done := make(chan error)
	go func() { done <- worker.Run(ctx) }()
	return ingest.Config{Kafka: sink.Kafka, Postgres: sink.Postgres}, func() {
		cancel()
		check(<-done)
		servers.Close()
	}
}
