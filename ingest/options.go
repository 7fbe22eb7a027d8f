package ingest

import (
	"cmp"
	"context"
	"errors"
	"math"
	"time"

	"github.com/jackc/pgx/v5"
)

// Options tune one [Store]. The zero value gives the defaults.
type Options[K comparable, V any] struct {
	// WriteOnly opens the store without a cache, so that it need not follow the journal. Reads fail with
	// [ErrWriteOnly].
	WriteOnly bool
	// WriteThrough gives every write the option [WriteThrough].
	WriteThrough bool
	// Strict makes Open fail where it would warn that V does not match the table.
	Strict bool

	// CacheBytes bounds the memory of rows that were read from the table. Default: 64 MiB.
	CacheBytes int64
	// TTL is how long a row, or its absence, is served before it is read again. It bounds how long
	// a change made outside the journal goes unseen. A key that is read in the last quarter of that time
	// is refreshed in the background. Default: 5 minutes.
	TTL time.Duration
	// MaxStaleness is how far the store may be behind other instances' writes and still serve
	// reads. Default: 5 s. At least 500 ms. Negative keeps serving however long Kafka is out of reach.
	MaxStaleness time.Duration
	// ReadTimeout is how long a read waits for the store to catch up, or for Postgres. Default: 5 s.
	ReadTimeout time.Duration
	// Load replaces the query of a read-through. It must read in tx, which is a read-only snapshot
	// shared with the checkpoints, and leave out the keys that have no value. It is called concurrently, also
	// in the background for keys in use, and again if a table that it read was rewritten meanwhile. A panic fails the read.
	Load func(ctx context.Context, tx pgx.Tx, keys []K) (map[K]V, error)

	// Limit bounds the backlog. A zero field takes its default, and a negative one is no bound. Bytes
	// defaults to 64 MiB, which holds over 3 million keys of any value size. In a write-only store,
	// Records defaults to 10 million. The other fields have no bound by default.
	Limit Backlog
	// AtLimit says what a write does at the Limit. Default: [Block].
	AtLimit LimitPolicy
	// HighWater is the backlog at which OnHighWater is called. A zero field is not watched.
	HighWater Backlog
	// OnHighWater is told when the backlog rises to HighWater, and when it has fallen below again.
	OnHighWater func(backlog Backlog, above bool)
	// OnReject is told of each write of this client that the sink rejected while the store was open.
	// It needs Postgres.
	//
	// Both callbacks run on a goroutine of the store, one call at a time. They may use the store,
	// but not close it. A panic in one is logged.
	OnReject func(*RejectedError)
}

// Backlog measures what is in the journal and not yet known to be in the table, whoever wrote it.
type Backlog struct {
	// Keys counts the keys with unflushed writes, and Bytes their memory. When values fill the limit on
	// Bytes, the store drops some and keeps only their offsets in the journal. Writers meet the limit once
	// those offsets fill 7/16 of it.
	Bytes, Keys int64
	// Records counts the unflushed records. Age is the time since this store saw the oldest of them. Both
	// are updated ten times a second.
	Records int64
	Age     time.Duration
}

// LimitPolicy says what a write does while the backlog is at its limit.
type LimitPolicy int

// The policies.
const (
	Block   LimitPolicy = iota // wait for room, until the context ends
	Fail                       // return ErrBackpressure at once
	Degrade                    // go on as a write-through; needs Postgres
)

// WriteOption changes one write. See [WriteThrough] and [RetryConflicts].
type WriteOption struct{ through, retry bool }

// WriteThrough makes a write return only after the sink's database commit, or with its rejection.
// It still goes through the journal, and closes the window early. It needs Postgres.
func WriteThrough() WriteOption { return WriteOption{through: true} }

// RetryConflicts makes [Store.Update] atomic across instances. Update then reads the row from the
// table, writes through, and on a version conflict starts again, until it succeeds or its context
// ends. So its function may be called several times, and must leave the version as it is.
//
// The stream needs an optimistic version whose conflicts become dead letters, which is the default.
// A conflict that was retried is not reported to Flush or OnReject. No other failure is retried.
// While a try waits for the sink, so do this store's other writes to the key.
func RetryConflicts() WriteOption { return WriteOption{retry: true} }

// ReadOption makes one read wait for writes of other instances. See [Strong] and [After].
type ReadOption struct {
	strong bool
	after  Receipt
}

// Strong makes a read see every write that was acknowledged anywhere before it began. It costs a
// round trip to Kafka, which concurrent strong reads share.
func Strong() ReadOption { return ReadOption{strong: true} }

// After makes a read see at least the write that a receipt of the same stream stands for. The zero
// Receipt asks nothing.
func After(receipt Receipt) ReadOption { return ReadOption{after: receipt} }

const defaultReadTimeout = 5 * time.Second

// openTimeout is how long Postgres may take to give the stream before it counts as down. A ReadTimeout
// that suits one query may be too short for a first connection.
func (o Options[K, V]) openTimeout() time.Duration { return max(o.ReadTimeout, defaultReadTimeout) }

func (o Options[K, V]) withDefaults(postgres bool) (Options[K, V], error) {
	switch {
	case o.CacheBytes < 0 || o.TTL < 0 || o.ReadTimeout < 0:
		return o, errors.New("CacheBytes, TTL and ReadTimeout must not be negative")
	case o.MaxStaleness > 0 && o.MaxStaleness < 500*time.Millisecond:
		return o, errors.New("MaxStaleness must be at least 500 ms, since an idle journal is heard from only that often; use Strong for fresher reads")
	case o.AtLimit < Block || o.AtLimit > Degrade:
		return o, errors.New("AtLimit must be Block, Fail or Degrade")
	case !postgres && (o.WriteThrough || o.AtLimit == Degrade || o.OnReject != nil):
		return o, errors.Join(errors.New("WriteThrough, Degrade and OnReject cannot be set"), ErrNoPostgres)
	}
	const century = 100 * 365 * 24 * time.Hour
	if o.WriteOnly = o.WriteOnly || !postgres; o.WriteOnly {
		o.Limit.Records = cmp.Or(o.Limit.Records, 10_000_000)
	}
	o.CacheBytes = cmp.Or(o.CacheBytes, 64<<20)
	o.TTL = min(cmp.Or(o.TTL, 5*time.Minute), century)
	o.ReadTimeout = cmp.Or(o.ReadTimeout, defaultReadTimeout)
	if o.MaxStaleness = cmp.Or(o.MaxStaleness, 5*time.Second); o.MaxStaleness < 0 {
		o.MaxStaleness = century
	}
	if o.Limit.Bytes = cmp.Or(o.Limit.Bytes, 64<<20); o.Limit.Bytes < 0 {
		o.Limit.Bytes = math.MaxInt64
	}
	if o.Limit.Keys <= 0 {
		o.Limit.Keys = math.MaxInt64
	}
	return o, nil
}
