package cachelayer

import (
	"context"
	"errors"
	"time"
)

// Config sets up a cache. K is the caller's form of a key, which is only handed back to Load.
// The fields down to Decode are required.
type Config[K, V any] struct {
	// Partitions is how many the journal has. They are numbered from 0.
	Partitions int
	// CleanBytes bounds Ristretto. Flushed keys that wait for their rows may take a quarter as much again.
	CleanBytes int64
	// PinnedBytes and PinnedKeys bound the dirty keys.
	PinnedBytes, PinnedKeys int64
	// TTL is how long a row, or its absence, is served without being read again.
	TTL time.Duration
	// MaxStaleness is how long after the follower was last caught up reads are still served.
	MaxStaleness time.Duration
	// ReadTimeout is how long a read waits for the follower, for Load or for Fetch.
	ReadTimeout time.Duration
	// Load reads rows and the checkpoints in one snapshot. It is called concurrently.
	Load func(ctx context.Context, keys []Key[K]) (Snapshot, error)
	// Fetch calls each, in order, for a partition's changes from the offset from to the one before to. It is called
	// concurrently, and must fail if the journal stops answering.
	Fetch func(ctx context.Context, partition int32, from, to int64, each func(key []byte, change Change)) error
	// Decode turns a stored value into a V.
	Decode func(value []byte) (V, error)

	// Shared says that a copy of a V shares no mutable memory, so one decoding can serve all reads.
	Shared bool
	// ParseKey gives the Name of a key that no read has asked for. Without it, no row is read in the background.
	ParseKey func(text string) (K, error)
	// Fold applies changes to a row, where nil is no row. Without it the last change wins.
	Fold func(key string, row []byte, changes []Change) ([]byte, error)
	// Keeps and Complete serve a cache without Fold whose changes do not hold the whole value. Keeps
	// returns, as bits, the parts of the row that a change leaves as they were. Only the highest bit may
	// stand for several parts. Complete returns the value after changes to a row. If the row is not
	// known, it leaves those parts out.
	Keeps    func(Change) uint64
	Complete func(key string, row []byte, known bool, changes []Change) []byte
	// Settle is called when Fold or Decode has failed, with cause, on the pinned change at offset. It
	// returns nil once another try may do better, as when the checkpoint has passed that change.
	Settle func(ctx context.Context, partition int32, offset int64, cause error) error
	// Waiting is called when a read has to wait for the follower, Full when it may be waiting for a flush
	// to make room, and Lagging when Load has returned a checkpoint that Advance should be told of. None may block.
	Waiting, Full, Lagging func()
}

func (c Config[K, V]) withDefaults() (Config[K, V], error) {
	if min(int64(c.Partitions), c.CleanBytes, c.PinnedBytes, c.PinnedKeys) <= 0 || min(c.TTL, c.MaxStaleness, c.ReadTimeout) <= 0 {
		return c, errors.New("the count of partitions, the bounds and the durations must all be positive")
	}
	if c.Load == nil || c.Fetch == nil || c.Decode == nil || (c.Keeps == nil) != (c.Complete == nil) {
		return c, errors.New("all of Load, Fetch and Decode are required, and Keeps and Complete go together")
	}
	if c.Settle == nil {
		c.Settle = func(context.Context, int32, int64, error) error { return errors.ErrUnsupported }
	}
	for _, hook := range []*func(){&c.Waiting, &c.Full, &c.Lagging} {
		if *hook == nil {
			*hook = func() {}
		}
	}
	return c, nil
}

// Key names a value.
type Key[K any] struct {
	Partition int32
	// Text is the key as the journal spells it.
	Text string
	// Name is the caller's form of it.
	Name K
}

// Change is one record of the journal. A nil Value deletes.
type Change struct {
	Value []byte
	// Offset is its place in its partition, and UnixMilli its timestamp.
	Offset, UnixMilli int64
	// Partial is handed back to Fold, Keeps and Complete.
	Partial bool
}

// Checkpoint says that the rows hold every change below Offset.
type Checkpoint struct {
	Offset int64
	// Generation changes whenever rows change other than by the journal moving on.
	Generation int64
	// RejectedBelow is an offset below which all rejected changes lie.
	RejectedBelow int64
}

// Snapshot is what Load returns.
type Snapshot struct {
	// Rows has a value for each key, nil where there is no row.
	Rows [][]byte
	// Checkpoints has one for each partition.
	Checkpoints []Checkpoint
}
