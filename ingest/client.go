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
	"slices"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/prometheus/client_golang/prometheus"
	"go.opentelemetry.io/otel/trace"

	"github.com/writebehind/writebehind/ingest/internal/produce"
	"github.com/writebehind/writebehind/internal/journal"
	"github.com/writebehind/writebehind/internal/postgres"
	"github.com/writebehind/writebehind/topics"
)

// Config connects a [Client]. Only Kafka is required.
type Config struct {
	Kafka topics.Cluster
	// Postgres serves cache misses and tells what the sink has applied. It may lie behind PgBouncer, and
	// stays the caller's to close. It may be a replica, unless you call [Store.InvalidateEverywhere] or
	// [Store.InvalidateAllEverywhere], which write to it. Without it every store is write-only.
	Postgres *pgxpool.Pool
	// Group is the sinks' consumer group, whose lag stands in for the checkpoints where there is
	// no Postgres, or until a store has first reached it. Default: "writebehind".
	Group string
	// WriteTimeout is how long the journal may take to acknowledge a write before its outcome is
	// reported as unknown. The write is not sent, or sent again, after that time. Only a request that
	// had already reached the broker, or a proxy on the way, can still land. Default: 30 s. At least 1 s.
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
	config   Config
	producer *produce.Producer
	topics   *journal.Directory
	fetcher  *journal.Fetcher // for all stores; nil without Postgres
	source   postgres.Source  // nil without Postgres
	tracer   trace.Tracer     // nil when off
	metrics  *metrics         // nil when off

	mu     sync.Mutex           // a leaf lock
	stores map[string]openStore // one for each stream at most; nil once closed
}

// openStore is a Store of any types.
type openStore interface {
	Close(context.Context) error
	Stats() Stats
}

// Connect returns a client once a broker has answered. It does not try Postgres. A temporary failure
// wraps [ErrUnavailable].
func Connect(ctx context.Context, config Config) (*Client, error) {
	config.Group = cmp.Or(config.Group, journal.DefaultGroup)
	config.WriteTimeout = cmp.Or(config.WriteTimeout, 30*time.Second)
	config.Logger = cmp.Or(config.Logger, slog.Default())
	if config.WriteTimeout < time.Second {
		return nil, errors.New("writebehind: WriteTimeout must be at least 1 s; for less, give the call's context a deadline")
	}
	c := &Client{config: config, stores: map[string]openStore{}}
	if config.Postgres != nil {
		c.source = postgres.SourceOf(config.Postgres)
	}
	if config.Tracing != nil {
		c.tracer = config.Tracing.Tracer("github.com/writebehind/writebehind/ingest")
	}
	var err error
	c.producer, err = produce.New(config.Kafka, config.WriteTimeout, config.Logger)
	if err != nil {
		return nil, fmt.Errorf("writebehind: %w", err)
	}
	if err = c.producer.Kafka().Ping(ctx); err != nil {
		err = fmt.Errorf("kafka: cannot reach %v: %w", config.Kafka.Brokers, markUnavailable(err))
	} else if config.Metrics != nil {
		c.metrics, err = registerMetrics(config.Metrics, c)
	}
	c.topics = journal.NewDirectory(c.producer.Kafka())
	if err == nil && c.source != nil {
		c.fetcher, err = journal.NewFetcher(journal.FetcherConfig{Cluster: config.Kafka, Directory: c.topics})
	}
	if err != nil {
		c.producer.Close()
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
	// A store that uses up the time must not leave the others open meanwhile.
	errs := make([]error, len(stores))
	var closing sync.WaitGroup
	for i, s := range stores {
		closing.Go(func() { errs[i] = s.Close(ctx) })
	}
	closing.Wait()
	if c.fetcher != nil {
		c.fetcher.Close()
	}
	c.producer.Close()
	if c.metrics != nil {
		c.config.Metrics.Unregister(c.metrics.collector)
	}
	return errors.Join(errs...)
}

func (c *Client) add(name string, s openStore) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.stores == nil:
		return ErrClosed
	case c.stores[name] != nil:
		return errors.New("it is already open on this client; share that Store, which is safe for concurrent use")
	}
	c.stores[name] = s
	return nil
}

func (c *Client) remove(name string, s openStore) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.stores[name] == s {
		delete(c.stores, name)
	}
}
