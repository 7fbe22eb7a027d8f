package sinkworker

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/prometheus/client_golang/prometheus"
	"go.opentelemetry.io/otel/trace"

	"github.com/writebehind/writebehind/internal/journal"
	"github.com/writebehind/writebehind/topics"
)

// Config sets up a [Worker], or [Init]. Kafka, Postgres and Streams are required.
type Config struct {
	Kafka topics.Cluster
	// Postgres is the target database, which may lie behind PgBouncer. It stays the caller's to
	// close. Give it one connection more than MaxTransactions.
	Postgres *pgxpool.Pool
	Streams  []topics.Stream
	// Registry is needed by streams whose key or value format is [topics.FormatRegistry].
	Registry topics.Registry
	// Group is the consumer group whose members share the partitions. Default: "writebehind".
	// A stream whose topic already had a stream uses a group of its own: this name, a dot, and the stream's.
	Group string

	// MaxTransactions limits the flushes that run side by side. With several streams, one stream takes at
	// most half, and all stuck streams together take at most half. One connection of the pool is kept for
	// other queries, unless it has only one. Default: 8.
	MaxTransactions int
	// MaxRowsPerSecond limits what this worker writes, over all streams. Default: no limit.
	MaxRowsPerSecond int
	// MemoryBytes bounds the records and dead letters that the worker holds; the streams share it
	// equally. Go's garbage collector takes about as much again. Default: 64 MiB.
	MemoryBytes int

	// TransactionTimeout is when a flush is given up, and tried again in smaller parts. Default: 30 s.
	TransactionTimeout time.Duration
	// ShutdownTimeout is how long open windows get to finish, at the end or in a rebalance. Default: 10 s.
	ShutdownTimeout time.Duration
	// SessionTimeout is how long a dead worker keeps its partitions. Default: 10 s.
	SessionTimeout time.Duration
	// ConstraintWait is how long a record that breaks a foreign key or a unique constraint waits for
	// rows from other partitions, before it is rejected. Default: 2 s.
	ConstraintWait time.Duration
	// ParentWait is how long a record that breaks a foreign key waits while the stream that feeds the
	// key's other table is behind. Default: 10 minutes.
	ParentWait time.Duration
	// KeepClosedLetters is how long closed dead letters are kept. Default: 7 days.
	KeepClosedLetters time.Duration

	// Writers replaces, for the streams that it names, the statement that writes a batch.
	Writers map[string]Writer
	// OnDeadLetter is called for each dead letter after its commit. It is called concurrently, and
	// holds up its partition. A crash can skip a call; the table of dead letters is the record.
	// A panic in it is logged. A call that is still running after ShutdownTimeout is left behind.
	OnDeadLetter func(DeadLetter)

	// Logger is told of trouble. Default: slog.Default().
	Logger *slog.Logger
	// Metrics, if set, gets the worker's metrics while it runs.
	Metrics prometheus.Registerer
	// Tracing, if set, gets a span for each flush, linked to the traced writes in it.
	Tracing trace.TracerProvider
}

// DeadLetter is a record that the sink rejected.
type DeadLetter struct {
	Stream    string
	Partition int32
	Offset    int64
	// Key and Value are the record's own bytes; nil is null.
	Key, Value []byte
	Reason     string
}

func (c Config) withDefaults() (Config, error) {
	switch {
	case c.Postgres == nil:
		return c, errors.New("no Postgres pool is set")
	case len(c.Streams) == 0:
		return c, errors.New("no stream is set")
	case min(c.MaxTransactions, c.MaxRowsPerSecond, c.MemoryBytes) < 0,
		min(c.TransactionTimeout, c.ShutdownTimeout, c.SessionTimeout, c.ConstraintWait, c.ParentWait, c.KeepClosedLetters) < 0:
		return c, errors.New("the sink's limits and times must not be negative")
	}
	c.Group = cmp.Or(c.Group, journal.DefaultGroup)
	c.MaxTransactions = min(cmp.Or(c.MaxTransactions, 8), max(1, int(c.Postgres.Config().MaxConns)-1))
	c.MemoryBytes = cmp.Or(c.MemoryBytes, 64<<20)
	c.TransactionTimeout = cmp.Or(c.TransactionTimeout, 30*time.Second)
	c.ShutdownTimeout = cmp.Or(c.ShutdownTimeout, 10*time.Second)
	c.SessionTimeout = cmp.Or(c.SessionTimeout, 10*time.Second)
	c.ConstraintWait = cmp.Or(c.ConstraintWait, 2*time.Second)
	c.ParentWait = cmp.Or(c.ParentWait, 10*time.Minute)
	c.KeepClosedLetters = cmp.Or(c.KeepClosedLetters, 7*24*time.Hour)
	c.Logger = cmp.Or(c.Logger, slog.Default())

	var faults []error
	named := map[string]bool{}
	c.Streams = slices.Clone(c.Streams)
	for i := range c.Streams {
		s := &c.Streams[i]
		faults = append(faults, s.Validate())
		if named[s.Name] {
			faults = append(faults, fmt.Errorf("stream %s is listed twice", s.Name))
		}
		named[s.Name] = true
		s.Window = cmp.Or(s.Window, 200*time.Millisecond)
		s.MaxBatchBytes = cmp.Or(s.MaxBatchBytes, 16<<20)
	}
	for name := range c.Writers {
		if !named[name] {
			faults = append(faults, fmt.Errorf("a writer is set for %q, which is not among the streams", name))
		}
	}
	return c, errors.Join(faults...)
}
