// Package follow feeds the journal to a store's cache. It owns where each partition is read from,
// and when the cache has to start again from a checkpoint.
package follow

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/writebehind/writebehind/cachelayer"
	"github.com/writebehind/writebehind/ingest/internal/progress"
	"github.com/writebehind/writebehind/internal/journal"
	"github.com/writebehind/writebehind/internal/retry"
	"github.com/writebehind/writebehind/internal/row"
	"github.com/writebehind/writebehind/internal/wake"
)

// A follower this far behind the checkpoint drops its clean entries and jumps, which is quicker
// than reading on to learn which of them to drop.
const jumpRecords = 200_000

// Cache is the part of [cachelayer.Cache] that a follower drives.
type Cache interface {
	Reset(partition int32, checkpoint cachelayer.Checkpoint)
	Advance(partition int32, checkpoint cachelayer.Checkpoint) bool
	Require(partition int32, offset int64)
	Follow(partition int32, key []byte, change cachelayer.Change)
	Followed(partition int32, offset int64, caughtUp time.Time)
}

// Config sets up a [Follower]. All fields are required.
type Config struct {
	Reader     *journal.Reader
	Cache      Cache
	View       func() *row.View
	Partitions int
	Tracker    *progress.Tracker
	Ends       *progress.Ends
	// OwnProducer returns the client's producer ID, or -1. Its records need no check.
	OwnProducer func() int64
	Logger      *slog.Logger
}

// Follower keeps the cache at the journal's end, with one goroutine for each partition.
//
// A partition is reset only to the published checkpoint, and never between the cache's Advance and
// the publication. Otherwise it would pin again what a waiter is then told has passed. mu ensures
// that. It is taken before the cache's and the tracker's locks, and is never held across I/O.
type Follower struct {
	config   Config
	restarts []wake.One // by partition
	trouble  *retry.Log
	// uncounted is, by partition, how much of the backlog that it last started with is yet to be read.
	uncounted    []atomic.Int64
	allUncounted atomic.Int64

	mu          sync.Mutex
	behindSince map[int32]time.Time // partitions in which the database is behind the cache
}

// New returns a Follower. The tracker should know the journal's ends by then.
func New(config Config) *Follower {
	f := &Follower{config: config, trouble: retry.NewLog(config.Logger, "cannot follow the journal"), behindSince: map[int32]time.Time{}}
	f.uncounted = make([]atomic.Int64, config.Partitions)
	for partition := range int32(config.Partitions) {
		f.setUncounted(partition, config.Tracker.End(partition)-config.Tracker.Checkpoint(partition).Offset)
		f.restarts = append(f.restarts, wake.NewOne())
	}
	return f
}

// Run follows every partition until ctx ends.
func (f *Follower) Run(ctx context.Context) {
	var partitions sync.WaitGroup
	for partition := range f.restarts {
		partitions.Go(func() { f.runPartition(ctx, int32(partition)) })
	}
	partitions.Wait()
}

// Uncounted returns how many records of the backlog that the follower started with the cache has yet to count.
func (f *Follower) Uncounted() int64 { return f.allUncounted.Load() }

func (f *Follower) setUncounted(partition int32, left int64) {
	left = max(left, 0)
	if before := f.uncounted[partition].Swap(left); left != before {
		f.allUncounted.Add(left - before)
	}
}

// Restart makes every partition start again from its checkpoint.
func (f *Follower) Restart() {
	for _, restart := range f.restarts {
		restart.Fire()
	}
}

var errRestart = errors.New("the follower starts again from the checkpoint")

func (f *Follower) runPartition(ctx context.Context, partition int32) {
	var backoff retry.Backoff
	for ctx.Err() == nil {
		began := time.Now()
		err := f.follow(ctx, partition)
		if errors.Is(err, errRestart) || ctx.Err() != nil {
			continue
		}
		f.trouble.Report(err)
		if time.Since(began) > time.Minute {
			backoff.Reset()
		}
		f.config.Tracker.PollSoon()
		backoff.Wait(ctx)
	}
}

// follow feeds one partition to the cache from the checkpoint on, until it has to start again.
func (f *Follower) follow(ctx context.Context, partition int32) error {
	cache, tracker := f.config.Cache, f.config.Tracker
	from := f.reset(partition)
	end, err := f.config.Ends.Ask().Of(ctx, partition)
	if err != nil {
		return err
	}
	cache.Require(partition, end)
	firstEnd := end
	cursor := f.config.Reader.Open(partition, from)
	defer cursor.Close()

	atOnce := make(chan struct{})
	close(atOnce)
	var caughtUp journal.CatchUp
	var records []journal.Record
	for next := from.Offset; ; {
		end, readable := cursor.State()
		tracker.SawEnd(partition, end.Offset)
		cache.Followed(partition, next, caughtUp.Observe(end, next))
		f.setUncounted(partition, firstEnd-next)
		ready := cursor.Ready()
		if readable {
			ready = atOnce
		}
		select {
		case <-ready:
		case <-f.restarts[partition]:
			return errRestart
		case <-ctx.Done():
			return ctx.Err()
		}
		if !readable {
			continue
		}
		if tracker.Checkpoint(partition).Offset > next+jumpRecords {
			return errRestart
		}
		chunk, err := cursor.Read(records[:0])
		if err != nil {
			return err
		}
		f.pin(partition, chunk.Records)
		cursor.Recycle(chunk) // the cache has copied what it keeps
		records, next = chunk.Records, chunk.Next.Offset
	}
}

func (f *Follower) pin(partition int32, records []journal.Record) {
	own, view := f.config.OwnProducer(), f.config.View()
	journal.Respell(records, view.Mapping)
	for i := range records {
		r := &records[i]
		r.Value = view.Normalize(r.Value)
		if own >= 0 && r.Producer == own || wellFormed(view.KeyFormat, partition, r) {
			f.config.Cache.Follow(partition, r.Key, changeOf(r))
		}
	}
}
