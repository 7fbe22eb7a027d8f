// Package ops is what an operator does to a stream: look at it, fix its dead letters, move its
// checkpoints, and compare its table with its journal.
//
// All of it is safe beside running sinks and caches. A change takes the checkpoints' locks, which
// waits out the flushes in progress, and then a new generation, which fences those that were planned.
// Streams are taken as the database defines them, so the tools work while a configuration is wrong.
package ops

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/writebehind/writebehind/internal/format"
	"github.com/writebehind/writebehind/internal/journal"
	"github.com/writebehind/writebehind/internal/model"
	"github.com/writebehind/writebehind/internal/plain"
	"github.com/writebehind/writebehind/internal/postgres"
	"github.com/writebehind/writebehind/topics"
)

// askTimeout bounds one question to a server that may be out of reach.
const askTimeout = 15 * time.Second

// Config says where the streams are.
type Config struct {
	Kafka topics.Cluster
	// Postgres stays the caller's to close. One connection is enough.
	Postgres *pgxpool.Pool
	// Group is the sinks' consumer group. Default: [journal.DefaultGroup].
	Group string
	// Registry is needed to read the records of streams that use one.
	Registry topics.Registry
}

// Operator runs the tools. It is safe for concurrent use.
type Operator struct {
	cluster  topics.Cluster
	client   *kgo.Client
	db       *pgxpool.Pool
	group    string
	registry *format.Registry // nil if none is set
}

// New connects to nothing yet.
func New(config Config) (*Operator, error) {
	registry, err := format.NewRegistry(config.Registry)
	if err != nil {
		return nil, err
	}
	client, err := config.Kafka.NewClient(kgo.RequestRetries(4))
	if err != nil {
		return nil, err
	}
	return &Operator{cluster: config.Kafka, client: client, db: config.Postgres, registry: registry, group: cmp.Or(config.Group, journal.DefaultGroup)}, nil
}

// Close ends the connections to Kafka and the registry.
func (o *Operator) Close() {
	o.client.Close()
	o.registry.Close()
}

// change runs a transaction in which each statement sees what the locks before it have waited for.
func (o *Operator) change(ctx context.Context, do func(pgx.Tx) error) error {
	return pgx.BeginTxFunc(ctx, o.db, pgx.TxOptions{IsoLevel: pgx.ReadCommitted}, do)
}

// lock keeps flushes and other operators away from a stream until tx ends, and reads it.
func lock(ctx context.Context, tx pgx.Tx, name string) (*model.Stream, error) {
	if err := postgres.LockSetup(ctx, tx); err != nil {
		return nil, err
	}
	if err := postgres.LockCheckpoints(ctx, tx, name); err != nil {
		return nil, err
	}
	return postgres.LoadStream(ctx, tx, name)
}

// Pause keeps every sink from applying a stream. Once it has returned, no flush can commit.
func (o *Operator) Pause(ctx context.Context, name, reason string) error {
	if _, err := postgres.LoadStream(ctx, o.db, name); err != nil {
		return err
	}
	return postgres.SetPaused(ctx, o.db, name, plain.Line(cmp.Or(reason, "paused by an operator"), 1000))
}

// Resume lifts a pause, and returns the stream as it was before. After a pause for too many rejects,
// the records that are in the journal by now cannot cause another.
func (o *Operator) Resume(ctx context.Context, name string) (*model.Stream, error) {
	stored, err := postgres.LoadStream(ctx, o.db, name)
	if err != nil {
		return nil, err
	}
	if !strings.Contains(stored.Paused, model.TooManyRejects) {
		return stored, postgres.SetPaused(ctx, o.db, name, "")
	}
	// The ends are read under the locks, so that no accept can give their offsets another meaning.
	err = o.change(ctx, func(tx pgx.Tx) error {
		now, err := lock(ctx, tx, name)
		if err != nil {
			return err
		}
		asking, cancel := context.WithTimeout(ctx, askTimeout)
		defer cancel()
		ends, err := journal.Ends(asking, o.client, now.Topic, len(now.Checkpoints))
		if err == nil {
			err = postgres.Excuse(ctx, tx, name, ends)
		}
		if err != nil {
			return err
		}
		return postgres.SetPaused(ctx, tx, name, "")
	})
	if err != nil {
		return nil, fmt.Errorf("stream %s is still paused: %w", name, err)
	}
	return stored, nil
}

// Location is where a key's records belong.
type Location struct {
	Topic     string `json:"topic"`
	Partition int32  `json:"partition"`
	// Key is the canonical spelling.
	Key string `json:"key"`
}

// Locate takes a key in any spelling.
func (o *Operator) Locate(ctx context.Context, name string, key []byte) (Location, error) {
	stored, err := postgres.LoadStream(ctx, o.db, name)
	if err != nil {
		return Location{}, err
	}
	if stored.Foreign {
		return Location{}, fmt.Errorf("stream %s: its topic is foreign, so its producers choose a key's partition and spelling", name)
	}
	if stored.Append {
		return Location{}, fmt.Errorf("stream %s: it is an append stream, which takes any record in any partition", name)
	}
	canonical, err := stored.KeyFormat.Canonical(key)
	if err != nil {
		return Location{}, fmt.Errorf("stream %s: %w", name, err)
	}
	return Location{Topic: stored.Topic, Partition: stored.KeyFormat.Partition(canonical), Key: string(canonical)}, nil
}
