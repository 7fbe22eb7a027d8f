package integration

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/internal/testkit/testrig"
	"github.com/writebehind/writebehind/topics"
)

type counter struct {
	N    int64  `json:"n,omitzero"`
	Note string `json:"note,omitzero"`
}

type counterOptions = ingest.Options[int64, counter]

const countersTable = `create table t (id int primary key, n bigint, note text default 'new')`

func adding(s topics.Stream) topics.Stream {
	s.Merge = map[string]topics.MergeRule{"n": topics.Add}
	return s
}

func TestAnotherInstancesWritesShowWithoutASink(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, scoresTable+`; insert into t values (1, 'old', 0)`, topics.Stream{})
	a, b := testrig.Open(r, scoreOptions{}), testrig.Open(r, scoreOptions{TTL: time.Hour})
	require.Equal(t, "old", get(r, b, 1).Name)
	r.Produce(`1|{"name":"kcat"}`)
	r.Eventually("a plain read shows it", func() bool { return get(r, b, 1).Name == "kcat" })

	for i := range int64(100) {
		receipt, err := ingest.ParseReceipt(put(r, a, 1, score{"a", i}).String())
		require.NoError(t, err)
		option := []ingest.ReadOption{ingest.Strong(), ingest.After(receipt)}[i%2]
		require.Equal(t, i, get(r, b, 1, option).Points)
	}

	_, err := b.Get(r.Ctx, 1, ingest.After(ingest.Receipt{Stream: "other"}))
	require.ErrorIs(t, err, ingest.ErrInvalid)
	forged := put(r, a, 1, score{"a", 100})
	forged.Offset += 1000
	require.ErrorIs(t, b.Wait(r.Ctx, forged), ingest.ErrInvalid)
	_, err = b.Get(briefly(r), 1, ingest.After(forged))
	require.ErrorIs(t, err, ingest.ErrBehind)
	require.EqualValues(t, 100, get(r, b, 1, ingest.Strong()).Points, "a forged receipt holds up no other read")
}

func TestThreeInstancesAndTwoSinksCountExactly(t *testing.T) {
	t.Parallel()
	const counters, adds = 100, 1500
	r := testrig.New(t, countersTable, adding(topics.Stream{Partitions: 6, Window: 20 * time.Millisecond}))
	first, second := r.StartSink(), r.StartSink()
	r.Eventually("both sinks have partitions", func() bool { return first.StreamStats().Partitions == 3 && second.StreamStats().Partitions == 3 })
	var begun, acknowledged [counters]atomic.Int64
	var writing, reading sync.WaitGroup
	var reads atomic.Int64
	done := make(chan struct{})
	var stores []*ingest.Store[int64, counter]
	for instance := range uint64(3) {
		store := testrig.Open(r, counterOptions{CacheBytes: 8 << 10})
		stores = append(stores, store)
		var own [counters]atomic.Int64
		for worker := range uint64(4) {
			writing.Go(func() {
				random := rand.New(rand.NewPCG(instance, worker))
				for range adds / 4 {
					key := random.Int64N(counters)
					begun[key].Add(1)
					_, err := store.Put(r.Ctx, key, counter{N: 1})
					assert.NoError(t, err)
					acknowledged[key].Add(1)
					own[key].Add(1)
				}
			})
		}
		reading.Go(func() {
			var last [counters]int64
			for i := int64(0); ; i++ {
				key, options, least := i%counters, []ingest.ReadOption(nil), own[i%counters].Load()
				if i%7 == 0 {
					options, least = append(options, ingest.Strong()), acknowledged[key].Load()
				}
				value, err := store.Get(r.Ctx, key, options...)
				if !errors.Is(err, ingest.ErrNotFound) && !assert.NoError(t, err) ||
					!assert.GreaterOrEqual(t, value.N, max(last[key], least), "went back, or missed a change") ||
					!assert.LessOrEqual(t, value.N, begun[key].Load(), "counted a change twice") {
					return
				}
				last[key] = value.N
				reads.Add(1)
				select {
				case <-done:
					return
				default:
				}
			}
		})
	}
	writing.Wait()
	close(done)
	reading.Wait()
	require.Positive(t, reads.Load())

	require.NoError(t, stores[0].Flush(r.Ctx))
	var want []string
	for key := range int64(counters) {
		want = append(want, fmt.Sprintf("%d|%d|new", key, begun[key].Load()))
		for _, store := range stores {
			require.Equal(t, counter{begun[key].Load(), "new"}, get(r, store, key, ingest.Strong()))
		}
	}
	r.RequireRows(want...)
	require.Positive(t, min(first.StreamStats().Records, second.StreamStats().Records))
}

func TestStrongReadsAndWritesAreLinearizable(t *testing.T) {
	t.Parallel()
	type call struct {
		key, value int64 // a value of 0 deletes
		read       bool
	}
	r := testrig.New(t, scoresTable, topics.Stream{Window: 5 * time.Millisecond})
	s := r.StartSink()
	r.Eventually("the sink has its partitions", func() bool { return s.StreamStats().Partitions == 3 })
	var mu sync.Mutex
	var history []porcupine.Operation
	var clients sync.WaitGroup
	began := time.Now()
	for instance := range 3 {
		store := testrig.Open(r, scoreOptions{CacheBytes: 300})
		for worker := range 2 {
			clients.Go(func() {
				id := 2*instance + worker
				random := rand.New(rand.NewPCG(uint64(id), 1))
				for i := range 250 {
					c, from := call{key: random.Int64N(8)}, time.Since(began)
					var value score
					var err error
					switch roll := random.IntN(10); {
					case roll < 6:
						if value, err = store.Get(r.Ctx, c.key, ingest.Strong()); errors.Is(err, ingest.ErrNotFound) {
							err = nil
						}
						c.read = true
					case roll < 9:
						c.value = int64(1000*id + i + 1)
						_, err = store.Put(r.Ctx, c.key, score{Points: c.value})
					default:
						_, err = store.Delete(r.Ctx, c.key)
					}
					to := time.Since(began)
					assert.NoError(t, err)
					mu.Lock()
					history = append(history, porcupine.Operation{ClientId: id, Input: c, Output: value.Points, Call: int64(from), Return: int64(to)})
					mu.Unlock()
				}
			})
		}
	}
	clients.Wait()
	require.Positive(t, s.StreamStats().Records, "the sink ran beside the clients")

	register := porcupine.Model{
		Partition: func(history []porcupine.Operation) [][]porcupine.Operation {
			byKey := make([][]porcupine.Operation, 8)
			for _, op := range history {
				byKey[op.Input.(call).key] = append(byKey[op.Input.(call).key], op)
			}
			return byKey
		},
		Init: func() any { return int64(0) },
		Step: func(state, input, output any) (bool, any) {
			if c := input.(call); !c.read {
				return true, c.value
			}
			return state == output, state
		},
	}
	require.True(t, porcupine.CheckOperations(register, history))
	for i := range history {
		if history[i].Input.(call).read {
			history[i].Output = int64(-1)
			break
		}
	}
	require.False(t, porcupine.CheckOperations(register, history), "the check can fail")
}

func TestAMergeReadIsTheRowPlusTheTail(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, countersTable+`; insert into t values (1, 100, 'old'), (2, 100, 'old')`, adding(topics.Stream{}))
	counters := testrig.Open(r, counterOptions{})
	put(r, counters, 1, counter{N: 1})
	r.Produce(`1|{"n":"many"}`, `1|{"n":1,"colour":"red"}`, `2|`, `2|{"n":"2"}`, `3|{"note":"set"}`)
	put(r, counters, 1, counter{N: 10})
	want := map[int64]counter{1: {111, "old"}, 2: {2, "new"}, 3: {0, "set"}}
	for range 2 {
		got, err := counters.GetMany(r.Ctx, []int64{1, 2, 3, 4}, ingest.Strong())
		require.NoError(t, err)
		require.Equal(t, want, got)
		r.Drain()
	}

	r.Exec(`alter table t add late int`)
	r.Produce(`1|{"n":1000,"late":1}`)
	require.EqualValues(t, 1111, get(r, counters, 1, ingest.Strong()).N)

	_, err := counters.Update(r.Ctx, 1, func(c counter, _ bool) (counter, error) { return c, nil })
	require.ErrorIs(t, err, ingest.ErrNotWritten)
}

func TestUpdateIsAtomicWithinAnInstance(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, scoresTable, topics.Stream{Window: 5 * time.Millisecond})
	r.StartSink()
	scores := testrig.Open(r, scoreOptions{Limit: ingest.Backlog{Keys: 2}})
	var updating sync.WaitGroup
	for worker := range int64(16) {
		updating.Go(func() {
			for range 10 {
				_, err := scores.Update(r.Ctx, worker%4, func(s score, _ bool) (score, error) { return score{Points: s.Points + 1}, nil })
				assert.NoError(t, err)
			}
		})
	}
	updating.Wait()
	refusal := errors.New("no")
	_, err := scores.Update(r.Ctx, 0, func(score, bool) (score, error) { return score{}, refusal })
	require.ErrorIs(t, err, refusal)
	require.NoError(t, scores.Flush(r.Ctx))
	r.RequireRows("0||40", "1||40", "2||40", "3||40")
}

func TestInvalidationShowsAChangeMadeOutside(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, scoresTable+`; insert into t values (1, 'a', 1), (2, 'b', 1)`, topics.Stream{})
	scores := testrig.Open(r, scoreOptions{TTL: time.Hour})
	points := func() []int64 { return []int64{get(r, scores, 1).Points, get(r, scores, 2).Points} }
	require.Equal(t, []int64{1, 1}, points())
	put(r, scores, 3, score{"pinned", 1})
	r.Exec(`update t set points = 2`)
	scores.Invalidate(1)
	require.EqualValues(t, 2, points()[0])
	scores.InvalidateAll()
	require.Equal(t, []int64{2, 2}, points())
	require.Equal(t, "pinned", get(r, scores, 3).Name)
}

func TestAFollowerThatOthersOutrunSaysThatItIsBehind(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, scoresTable, topics.Stream{Partitions: 1})
	r.Produce(scoreLines(100, func(i int) int { return i })...)
	scores := testrig.Open(r, scoreOptions{Limit: ingest.Backlog{Keys: 10}})
	r.Eventually("it has pinned what it may", func() bool { return scores.Stats().Backlog.Keys == 10 })
	_, err := scores.Get(briefly(r), 99)
	require.ErrorIs(t, err, ingest.ErrBehind)
	require.EqualValues(t, 10, scores.Stats().Backlog.Keys)
	r.StartSink()
	require.EqualValues(t, 99, get(r, scores, 99).Points)
}

func TestAWriteOnlyClientNeedsNoPostgres(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, scoresTable, topics.Stream{})
	client := r.Connect(func(c *ingest.Config) { c.Postgres = nil })
	for word, partitions := range map[string]int{"must be set": 0, "it has 3": 2} {
		_, err := ingest.Open[int64, score](r.Ctx, client, topics.Stream{Name: r.Stream.Name, Partitions: partitions})
		require.ErrorContains(t, err, word)
	}
	_, err := ingest.Open[struct{ A, B int }, score](r.Ctx, client, r.Stream)
	require.ErrorContains(t, err, "needs Key")
	for _, c := range []*ingest.Client{client, r.Connect()} {
		_, err = ingest.Open[int64, score](r.Ctx, c, topics.Stream{Name: testenv.Name(t)})
		require.ErrorIs(t, err, ingest.ErrNoStream)
	}
	scores, err := ingest.OpenWith(r.Ctx, client, r.Stream, scoreOptions{Limit: ingest.Backlog{Records: 5}, AtLimit: ingest.Fail})
	require.NoError(t, err)
	_, err = scores.Get(r.Ctx, 1)
	require.ErrorIs(t, err, ingest.ErrWriteOnly)
	require.ErrorIs(t, scores.Wait(r.Ctx, put(r, scores, 1, score{})), ingest.ErrNoPostgres)

	r.Eventually("the group's lag holds it back", func() bool {
		_, err := scores.Put(r.Ctx, 1, score{"ada", 1})
		return errors.Is(err, ingest.ErrBackpressure)
	})
	require.Zero(t, scores.Stats().Backlog.Bytes)
	r.StartSink()
	require.NoError(t, scores.Flush(r.Ctx))
	r.RequireRows("1|ada|1")
	r.Eventually("it may write again", func() bool {
		_, err := scores.Put(r.Ctx, 1, score{})
		return err == nil
	})
}

func TestACustomLoaderReadsInTheCheckpointsSnapshot(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, countersTable+`; insert into t values (1, 100); create table notes as select 1 as id, 'joined' as note`, adding(topics.Stream{}))
	counters := testrig.Open(r, counterOptions{Load: func(ctx context.Context, tx pgx.Tx, keys []int64) (map[int64]counter, error) {
		rows, _ := tx.Query(ctx, `select id, n, notes.note from t join notes using (id) where id = any ($1)`, keys)
		var key int64
		var value counter
		values := map[int64]counter{}
		_, err := pgx.ForEachRow(rows, []any{&key, &value.N, &value.Note}, func() error {
			values[key] = value
			return nil
		})
		return values, err
	}})
	put(r, counters, 1, counter{N: 1})
	require.Equal(t, counter{101, "joined"}, get(r, counters, 1))
	r.Drain()
	require.NoError(t, counters.Flush(r.Ctx))
	require.Equal(t, counter{101, "joined"}, get(r, counters, 1))

	r.Exec(`drop table notes`)
	_, err := counters.Get(r.Ctx, 2)
	require.ErrorContains(t, err, "notes")
}
