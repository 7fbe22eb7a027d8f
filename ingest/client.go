// Package ingest is what a service imports: a typed store whose writes go to a Kafka journal and
// a cache, and whose reads fall through to Postgres.
//
// [Connect] once, [Open] a [Store] for each stream, then [Store.Put] and [Store.Get]. A write is
// durable when Put returns, and a sink (package sinkworker) brings it to the table later. The
// stream must have been set up with `writebehind init` or sinkworker.Init.
package ingest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kgo"
	"go.opentelemetry.io/otel/trace"

	"github.com/writebehind/writebehind/internal/journal"
	"github.com/writebehind/writebehind/topics"
)

// Config connects a [Client]. Only Kafka is required.
type Config struct {
	Kafka topics.Cluster
	// Postgres serves read-through and tells what the sink has applied. It is only read, may be a
	// replica or lie behind PgBouncer, and stays the caller's to close. Without it every store is
	// write-only.
	Postgres *pgxpool.Pool
	// Group is the sinks' consumer group, whose lag stands in for the checkpoints where there is
	// no Postgres. Default: "writebehind".
	Group string
	// WriteTimeout is how long the journal may take to acknowledge a write before its outcome is
	// reported as unknown. Default: 30 s. At least 1 s.
	WriteTimeout time.Duration
	// Logger is told of trouble. Default: slog.Default().
	Logger *slog.Logger
	// Metrics, if set, gets the client's metrics until Close.
	Metrics prometheus.Registerer
	// Tracing, if set, gets a span for each write, which the sink's flush then links to.
	Tracing trace.TracerProvider
}

// Client holds the connections that its stores share. It is safe for concurrent use.
type Client struct {
	config  Config
	kafka   *kgo.Client
	ended   context.Context
	tracer  trace.Tracer // nil when off
	metrics *metrics     // nil when off

	producer atomic.Int64 // the newest of producers

	mu        sync.Mutex
	stores    map[string]openStore // nil once closed
	topics    map[string]topicFacts
	producers []int64 // every producer ID that this client has written under
}

// openStore is a Store of any types.
type openStore interface {
	Close(context.Context) error
	Stats() Stats
}

// Connect returns a client once a broker has answered.
func Connect(ctx context.Context, config Config) (*Client, error) {
	config.Group = cmp.Or(config.Group, journal.DefaultGroup)
	config.WriteTimeout = cmp.Or(config.WriteTimeout, 30*time.Second)
	config.Logger = cmp.Or(config.Logger, slog.Default())
	if config.WriteTimeout < time.Second {
		return nil, errors.New("writebehind: WriteTimeout must be at least 1 s; for less, give the call's context a deadline")
	}
	c := &Client{config: config, stores: map[string]openStore{}, topics: map[string]topicFacts{}}
	c.producer.Store(-1)
	var end context.CancelFunc
	c.ended, end = context.WithCancel(context.Background())
	end()
	if config.Tracing != nil {
		c.tracer = config.Tracing.Tracer("github.com/writebehind/writebehind/ingest")
	}
	var err error
	c.kafka, err = config.Kafka.NewClient(
		kgo.RequiredAcks(kgo.AllISRAcks()),
		kgo.RecordPartitioner(kgo.ManualPartitioner()),
		kgo.ProducerLinger(linger),
		kgo.RecordDeliveryTimeout(config.WriteTimeout),
		kgo.MaxBufferedRecords(math.MaxInt32), // each store bounds its own, and Produce must not block
		kgo.ProducerBatchMaxBytesFn(c.batchLimit),
		kgo.ProducerOnDataLossDetected(func(topic string, partition int32) {
			config.Logger.Error("a broker has lost acknowledged records", "topic", topic, "partition", partition)
		}),
	)
	if err != nil {
		return nil, fmt.Errorf("writebehind: %w", err)
	}
	if err = c.kafka.Ping(ctx); err != nil {
		err = fmt.Errorf("kafka: cannot reach %v: %w", config.Kafka.Brokers, err)
	} else if config.Metrics != nil {
		c.metrics, err = registerMetrics(config.Metrics, c)
	}
	if err != nil {
		c.kafka.Close()
		return nil, fmt.Errorf("writebehind: %w", err)
	}
	return c, nil
}

// Close closes every store, as [Store.Close] does, and then the connections.
func (c *Client) Close(ctx context.Context) error {
	c.mu.Lock()
	stores, open := slices.Collect(maps.Values(c.stores)), c.stores != nil
	c.stores = nil
	c.mu.Unlock()
	if !open {
		return nil
	}
	var err error
	for _, s := range stores {
		err = errors.Join(err, s.Close(ctx))
	}
	c.kafka.Close()
	if c.metrics != nil {
		c.config.Metrics.Unregister(c.metrics.collector)
	}
	return err
}

// linger lets pipelined writes gather into batches. A write that someone waits for does not linger.
const linger = 4 * time.Millisecond

// sendNow ends the linger. That is all that Flush does with a context that has ended, and
// ProduceSync, which would do it too, ignores its context.
func (c *Client) sendNow() { _ = c.kafka.Flush(c.ended) }

// topicFacts is what franz-go learns of a topic once, and then keeps.
type topicFacts struct {
	id         [16]byte
	batchBytes int32
}

func (c *Client) batchLimit(topic string) int32 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return cmp.Or(c.topics[topic].batchBytes, 1_000_000)
}

func (c *Client) add(name string, s openStore, topic journal.Topic) error {
	// Room for the largest record and its framing, within what the topic takes.
	facts := topicFacts{id: topic.ID, batchBytes: int32(max(topic.MaxRecordBytes()+384, 512))}
	c.mu.Lock()
	switch {
	case c.stores == nil:
		c.mu.Unlock()
		return ErrClosed
	case c.stores[name] != nil:
		c.mu.Unlock()
		return errors.New("it is already open on this client; share that Store, which is safe for concurrent use")
	}
	old, known := c.topics[topic.Name]
	c.stores[name], c.topics[topic.Name] = s, facts
	c.mu.Unlock()
	if known && old != facts {
		c.kafka.PurgeTopicsFromClient(topic.Name)
	}
	return nil
}

func (c *Client) remove(name string, s openStore) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.stores[name] == s {
		delete(c.stores, name)
	}
}

func (c *Client) noteProducer(id int64) {
	if id < 0 || c.producer.Load() == id {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.producer.Store(id); !slices.Contains(c.producers, id) {
		c.producers = append(c.producers, id)
	}
}

func (c *Client) producerIDs() []int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.producers)
}
