package journal

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/writebehind/writebehind/internal/retry"
	"github.com/writebehind/writebehind/internal/wake"
	"github.com/writebehind/writebehind/topics"
)

// ReaderConfig says what a Reader reads.
type ReaderConfig struct {
	Cluster topics.Cluster
	Topic   string
	TopicID [16]byte
	// BufferBytes bounds what is fetched and not yet read, over all cursors; while some are
	// not being read, it may reach twice that. Default: 16 MiB.
	BufferBytes int
	// Pace is the pause after a fetch that reached the journal's end. It turns a trickle of
	// records into batches, in place of one round trip each.
	Pace   time.Duration
	Logger *slog.Logger
}

// Reader fetches ahead for the cursors on one topic, with one fetch in flight per broker.
// Outages are retried without limit: a cursor sees only that nothing arrives.
type Reader struct {
	config  ReaderConfig
	client  *kgo.Client
	trouble *retry.Log
	stop    context.CancelFunc
	running sync.WaitGroup
	changed wake.One
	hurry   wake.All
	buffers *buffers

	mu        sync.Mutex // also guards the cursors' shared fields
	cursors   map[int32]*Cursor
	leaders   map[int32]leader // by partition; absent where unknown
	fetching  map[int32]bool   // by broker
	locating  bool
	buffered  int // bytes queued in cursors, or allowed to a fetch in flight
	openedAt  time.Time
	hurriedAt time.Time
}

type leader struct{ broker, epoch int32 }

// NewReader starts a reader. It has a Kafka client of its own, because a waiting fetch holds
// its connection.
func NewReader(config ReaderConfig) (*Reader, error) {
	pool := new(buffers)
	client, err := config.Cluster.NewClient(kgo.RequestTimeoutOverhead(5*time.Second), kgo.RequestRetries(2), kgo.WithPools(pool))
	if err != nil {
		return nil, err
	}
	if config.BufferBytes == 0 {
		config.BufferBytes = 16 << 20
	}
	if config.Logger == nil {
		config.Logger = slog.New(slog.DiscardHandler)
	}
	ctx, stop := context.WithCancel(context.Background())
	r := &Reader{
		config: config, client: client, stop: stop, buffers: pool, changed: wake.NewOne(),
		trouble: retry.NewLog(config.Logger, "cannot fetch from the journal"),
		cursors: map[int32]*Cursor{}, leaders: map[int32]leader{}, fetching: map[int32]bool{},
	}
	r.running.Go(func() {
		for {
			select {
			case <-r.changed:
				r.dispatch(ctx)
			case <-ctx.Done():
				return
			}
		}
	})
	return r, nil
}

// Close stops fetching and waits for the reader's goroutines.
func (r *Reader) Close() {
	r.stop()
	r.client.Close()
	r.running.Wait()
}

// Open returns a cursor at a position. It takes the place of any other on that partition.
func (r *Reader) Open(partition int32, at Position) *Cursor {
	decompressor, _ := r.client.OptValue(kgo.WithDecompressor).(kgo.Decompressor)
	c := &Cursor{reader: r, partition: partition, read: at, fetch: at, ready: wake.NewOne(), decompressor: decompressor}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.cursors[partition], r.openedAt = c, time.Now()
	r.changed.Fire()
	return c
}

// Hurry skips the pause between fetches, because someone waits for a record.
func (r *Reader) Hurry() {
	r.mu.Lock()
	r.hurriedAt = time.Now()
	r.mu.Unlock()
	r.hurry.Fire()
}

// dispatch starts a fetch on each idle broker that leads a cursor with room.
func (r *Reader) dispatch(ctx context.Context) {
	r.mu.Lock()
	defer r.mu.Unlock()
	byBroker := map[int32][]*Cursor{}
	for partition, c := range r.cursors {
		if l, known := r.leaders[partition]; known {
			byBroker[l.broker] = append(byBroker[l.broker], c)
		} else if !r.locating && c.err == nil {
			r.locating = true
			r.running.Go(func() { r.locate(ctx) })
		}
	}
	for broker, cursors := range byBroker {
		// Half of the buffer can be in flight, so that fetching overlaps reading.
		allowance := r.config.BufferBytes / (2 * len(byBroker))
		share := min(partitionBytes, r.config.BufferBytes/(2*len(r.cursors)))
		if r.buffered+allowance > r.config.BufferBytes { // cursors that nobody reads must not starve those that are empty
			allowance, share = min(allowance, partitionBytes), 1
		}
		if r.fetching[broker] || r.buffered > 2*r.config.BufferBytes {
			continue
		}
		if f := r.newFetch(broker, cursors, allowance, share); f != nil {
			r.fetching[broker] = true
			r.buffered += allowance
			r.running.Go(func() { r.fetch(ctx, f) })
		}
	}
}
