package cachelayer

import (
	"context"
	"errors"
	"strconv"
	"sync"
	"time"

	"github.com/stretchr/testify/require"
)

// world is the journal and table of one partition of a cache, which a test moves step by step.
// A value is a decimal number; with merge, a change adds to the row. A value that starts with "!"
// is one that the sink rejects.
type world struct {
	t         require.TestingT
	cache     *Cache[string, []int]
	partition int32
	merge     bool
	keeps     bool   // see keepDigits
	settled   func() // runs after the cache has had a change settled

	mu       sync.Mutex
	journal  []record
	followed int
	table    table
	replica  *table // serves loads, if set
	loads    [][]string
	fetches  int
	hold     chan struct{} // if set, loads wait for it after taking their snapshot
}

type record struct {
	key   string
	value []byte
	// compacted says that the journal has dropped it.
	compacted bool
}

func (r record) String() string { return r.key + "=" + string(r.value) }

type table struct {
	rows map[string][]byte
	at   Checkpoint
}

func newWorld(t require.TestingT, merge bool, changes ...func(*Config[string, []int])) *world {
	w := &world{t: t, merge: merge, settled: func() {}, table: table{rows: map[string][]byte{}}}
	config := Config[string, []int]{
		Partitions: 1, CleanBytes: 1 << 20, PinnedBytes: 1 << 20, PinnedKeys: 1000, TTL: time.Hour, MaxStaleness: 24 * time.Hour, ReadTimeout: time.Minute,
		Load: w.load, Fetch: w.fetch,
		Settle: func(_ context.Context, _ int32, offset int64, _ error) error {
			w.flush(int(offset) + 1)
			w.settled()
			return nil
		},
		Decode: func(value []byte) ([]int, error) {
			if string(value) == "!junk" {
				return nil, errors.New("junk")
			}
			return []int{number(value)}, nil
		},
	}
	if merge {
		config.Fold = func(_ string, row []byte, changes []Change) ([]byte, error) {
			for _, change := range changes {
				if string(change.Value) == "+1" {
					return nil, errors.New("only the table can add this")
				}
				row = w.apply(row, change.Value)
			}
			return row, nil
		}
	}
	for _, change := range changes {
		change(&config)
	}
	var err error
	w.cache, err = New(config)
	require.NoError(t, err)
	w.start()
	return w
}

func (w *world) start() {
	w.cache.Reset(w.partition, Checkpoint{})
	w.cache.Followed(w.partition, 0, time.Now())
}

func number(value []byte) int {
	if len(value) > 0 && value[0] == '!' {
		value = value[1:]
	}
	n, _ := strconv.Atoi(string(value))
	return n
}

func (w *world) apply(row, value []byte) []byte {
	if w.keeps {
		return keepDigits(row, true, value)
	}
	if value == nil || !w.merge {
		return value
	}
	return []byte(strconv.Itoa(number(row) + number(value)))
}

func (w *world) load(ctx context.Context, keys []Key[string]) (Snapshot, error) {
	w.mu.Lock()
	source, hold, names := &w.table, w.hold, []string{}
	if w.replica != nil {
		source = w.replica
	}
	snapshot := Snapshot{Checkpoints: []Checkpoint{source.at}}
	for _, key := range keys {
		snapshot.Rows, names = append(snapshot.Rows, source.rows[key.Name]), append(names, key.Name)
	}
	w.loads = append(w.loads, names)
	w.mu.Unlock()
	if hold != nil {
		select {
		case <-hold:
		case <-ctx.Done():
			return Snapshot{}, ctx.Err()
		}
	}
	return snapshot, nil
}

// append adds a record to the journal, as any writer might; "" deletes. It returns the offset.
func (w *world) append(key, value string) int {
	w.mu.Lock()
	defer w.mu.Unlock()
	r := record{key: key}
	if value != "" {
		r.value = []byte(value)
	}
	w.journal = append(w.journal, r)
	return len(w.journal) - 1
}

func (w *world) ack(offset int) {
	r := w.journal[offset]
	w.cache.Wrote(w.partition, []byte(r.key), Change{Value: r.value, Offset: int64(offset)})
}

// put is a write of this instance.
func (w *world) put(key, value string) { w.ack(w.append(key, value)) }

// follow lets the follower read up to an offset.
func (w *world) follow(to int) {
	for ; w.followed < to; w.followed++ {
		if r := w.journal[w.followed]; !r.compacted {
			w.cache.Follow(w.partition, []byte(r.key), Change{Value: r.value, Offset: int64(w.followed)})
		}
	}
	var caughtUp time.Time
	if w.followed == len(w.journal) {
		caughtUp = time.Now()
	}
	w.cache.Followed(w.partition, int64(w.followed), caughtUp)
}

func (w *world) followAll() { w.follow(len(w.journal)) }

// commit lets the sink apply the journal up to an offset, without the cache hearing of it.
func (w *world) commit(to int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for ; w.table.at.Offset < int64(to); w.table.at.Offset++ {
		if r := w.journal[w.table.at.Offset]; r.value == nil || r.value[0] != '!' {
			w.table.rows[r.key] = w.apply(w.table.rows[r.key], r.value)
		} else {
			w.table.at.RejectedBelow = w.table.at.Offset + 1
		}
	}
}

// flush is commit, and the poll that follows it.
func (w *world) flush(to int) {
	w.commit(to)
	w.cache.Advance(w.partition, w.table.at)
}

func (w *world) setRow(key, value string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.table.rows[key] = []byte(value)
}

// holdLoads makes loads wait, with their snapshot taken, until the result is called.
func (w *world) holdLoads() (release func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	hold := make(chan struct{})
	w.hold = hold
	return func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.hold = nil
		close(hold)
	}
}

func (w *world) loadCount() int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return len(w.loads)
}

const absent = -1

func (w *world) tryGet(key string) (int, error) {
	value, found, err := w.cache.Get(context.Background(), w.partition, []byte(key), key)
	if !found {
		return absent, err
	}
	return value[0], err
}

func (w *world) get(key string) int {
	value, err := w.tryGet(key)
	require.NoError(w.t, err)
	return value
}

// getLater starts a read, and returns the channel of its value; an error closes it.
func (w *world) getLater(key string) <-chan int {
	result := make(chan int, 1)
	go func() {
		defer close(result)
		if value, err := w.tryGet(key); err == nil {
			result <- value
		}
	}()
	return result
}
