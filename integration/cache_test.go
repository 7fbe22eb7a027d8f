package integration

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/internal/journal"
	"github.com/writebehind/writebehind/internal/testkit/testrig"
	"github.com/writebehind/writebehind/topics"
)

type rawOptions = ingest.Options[string, json.RawMessage]

func TestWrittenKeysStayCachedOnEveryInstance(t *testing.T) {
	t.Parallel()
	const keys, rounds = 200, 3
	const stamp = `; create function stamp() returns trigger language plpgsql as 'begin new.note := new.n; return new; end';
		create trigger stamp before insert or update on t for each row execute function stamp()`
	for name, stream := range map[string]topics.Stream{"state": {}, "merge": adding(topics.Stream{})} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := testrig.New(t, countersTable+stamp, stream)
			r.StartSink()
			stores := []*ingest.Store[int64, counter]{testrig.Open(r, counterOptions{MaxStaleness: patience}), testrig.Open(r, counterOptions{MaxStaleness: patience})}
			ids, entries := make([]int64, keys), make([]ingest.Entry[int64, counter], keys)
			for round := range int64(rounds) + 1 {
				for i := range ids {
					ids[i], entries[i] = int64(i), ingest.Entry[int64, counter]{Key: int64(i), Value: counter{N: round + 1}}
					if stream.Merge != nil {
						entries[i].Value.N = 1
					}
				}
				for _, store := range stores {
					r.Eventually("the rows show what the trigger has set", func() bool {
						values, err := store.GetMany(r.Ctx, ids)
						require.NoError(t, err)
						for _, id := range ids {
							if round > 0 && values[id] != (counter{round, fmt.Sprint(round)}) {
								return false
							}
						}
						return true
					})
					require.EqualValues(t, keys, store.Stats().Misses, "only a key's first read goes to Postgres")
				}
				_, err := stores[0].PutMany(r.Ctx, entries)
				require.NoError(t, err)
			}
		})
	}
}

func TestAHotCounterIsReadFromASlowDatabase(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, countersTable, adding(topics.Stream{Window: 20 * time.Millisecond}))
	r.StartSink()
	var counters *ingest.Store[int64, counter]
	counters = testrig.Open(r, counterOptions{Load: func(ctx context.Context, tx pgx.Tx, _ []int64) (map[int64]counter, error) {
		var c counter
		err := tx.QueryRow(ctx, "select n from t where id = 1").Scan(&c.N)
		if err == nil { // no load ends before a checkpoint has passed a newer write
			_, err = counters.Put(ctx, 1, counter{N: 1}, ingest.WriteThrough())
		}
		return map[int64]counter{1: c}, err
	}})
	put(r, counters, 1, counter{N: 1}, ingest.WriteThrough())
	put(r, counters, 1, counter{N: 1})
	require.GreaterOrEqual(t, get(r, counters, 1).N, int64(2))
}

func TestDemotedKeysAreServedAlsoAfterARestart(t *testing.T) {
	t.Parallel()
	const keys, bound = 2000, 64 << 10
	r := testrig.New(t, `create table t (id bigint primary key, name text, wait interval)`, topics.Stream{})
	r.Send(&kgo.Record{
		Key: []byte("-1"), Value: []byte(`{"wait":90000000000}`), Partition: r.Stored().KeyFormat.Partition([]byte("-1")),
		Headers: []kgo.RecordHeader{{Key: journal.HeaderGoTypes, Value: []byte(`{"wait":"duration"}`)}},
	})
	options := rawOptions{Limit: ingest.Backlog{Bytes: bound}, MaxStaleness: patience}
	writer, entries := testrig.Open(r, options), make([]ingest.Entry[string, json.RawMessage], keys)
	for i := range entries {
		entries[i] = ingest.Entry[string, json.RawMessage]{Key: fmt.Sprint(i), Value: fmt.Appendf(nil, `{"name":"%0500d"}`, i)}
	}
	_, err := writer.PutMany(r.Ctx, entries)
	require.NoError(t, err)

	for _, store := range []*ingest.Store[string, json.RawMessage]{writer, testrig.Open(r, options)} {
		r.Eventually("the backlog is counted", func() bool { return store.Stats().Backlog.Keys >= keys })
		require.Contains(t, string(get(r, store, "-1")), `"00:01:30"`, "a fetched record is respelled")
		for i := 0; i < keys; i += 97 {
			require.Contains(t, string(get(r, store, fmt.Sprint(i))), fmt.Sprintf(`"%0500d"`, i))
		}
		stats := store.Stats()
		require.LessOrEqual(t, stats.Backlog.Bytes, int64(bound))
		require.Greater(t, stats.DemotedKeys, int64(keys*9/10))
		require.Greater(t, stats.Fetches, int64(10))
	}
}

func TestPartialRecordsOfDifferentColumnsAllShow(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, scoresTable+`; insert into t values (1, 'old', 0)`, topics.Stream{})
	records := r.Records(`1|{"name":"new"}`, `1|{"points":2}`)
	for _, record := range records {
		record.Headers = []kgo.RecordHeader{{Key: journal.HeaderAbsent, Value: []byte(journal.AbsentKeep)}}
	}
	r.Send(records...)
	require.Equal(t, score{"new", 2}, get(r, testrig.Open(r, scoreOptions{}), 1))
}

func TestUpdateCarriesNoStaleColumn(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, `create table t (id bigint primary key, name text, points bigint, seen timestamptz default now(), made timestamptz default now());
		insert into t values (1, 'a', 0, '2020-01-01Z')`, topics.Stream{})
	type dated struct {
		Points int64     `json:"points"`
		Made   time.Time `json:"made,omitzero"`
	}
	store := testrig.Open(r, ingest.Options[int64, dated]{})
	get(r, store, 1)
	r.Produce(`1|{"seen":"2030-01-01T00:00:00Z"}`, `1|{"points":1}`)
	get(r, store, 1, ingest.Strong())
	_, err := store.Update(r.Ctx, 1, func(v dated, _ bool) (dated, error) { v.Points++; return v, nil })
	require.NoError(t, err)
	r.Drain()
	require.Equal(t, []string{"2|2030"}, r.Query(`select points, extract(year from seen) from t`))
}

func TestInvalidationReachesEveryInstance(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, scoresTable+`; insert into t values (1, 'a', 0), (2, 'b', 0)`, topics.Stream{})
	pool, proxy := r.ProxiedPool()
	near, far := testrig.Open(r, scoreOptions{TTL: time.Hour}), testrig.Open(r, scoreOptions{TTL: time.Hour, MaxStaleness: patience}, func(c *ingest.Config) { c.Postgres = pool })
	points := func(store *ingest.Store[int64, score]) [2]int64 {
		return [2]int64{get(r, store, 1).Points, get(r, store, 2).Points}
	}
	whileCutOff := func(want [2]int64, change func()) {
		t.Helper()
		before, restore := points(far), cutOff(r, proxy)
		r.Exec(`update t set points = points + 1`)
		change()
		require.Equal(t, before, points(far))
		restore()
		r.Eventually(fmt.Sprint("the far instance reads ", want), func() bool {
			values, err := far.GetMany(r.Ctx, []int64{1, 2}) // a connection may have been lost
			return err == nil && want == [2]int64{values[1].Points, values[2].Points}
		})
	}
	points(near)
	whileCutOff([2]int64{1, 0}, func() {
		require.NoError(t, near.InvalidateEverywhere(r.Ctx, 1))
		require.Equal(t, [2]int64{1, 0}, points(near))
	})
	whileCutOff([2]int64{2, 2}, func() { require.NoError(t, near.InvalidateAllEverywhere(r.Ctx)) })
	whileCutOff([2]int64{2, 3}, func() { r.Exec(`select writebehind.invalidate('` + r.Stream.Name + `', '{02,junk}')`) })
	whileCutOff([2]int64{4, 4}, func() { // more than are kept
		r.Exec(`select writebehind.invalidate('` + r.Stream.Name + `', array_fill('7'::text, '{6000}')) from generate_series(1, 2)`)
		require.Equal(t, []string{"10000"}, r.Query(`select count(*) from writebehind.invalidations`))
	})
	whileCutOff([2]int64{5, 5}, func() { r.Exec(`update writebehind.invalidations set id = id / 2`) }) // as after a restore

	r.Exec(`drop table writebehind.invalidations; delete from writebehind.additions where name like '%invalidations'`)
	require.ErrorContains(t, near.InvalidateAllEverywhere(r.Ctx), "writebehind init")
	require.EqualValues(t, 5, get(r, testrig.Open(r, scoreOptions{}), 1).Points, "older bookkeeping serves all else")
}

func TestPreloadFillsTheCacheUpToItsSize(t *testing.T) {
	t.Parallel()
	const rows = 3000
	r := testrig.New(t, `create table t (id int, at timestamptz, day date, ok bool, code char(3), raw bytea, u uuid, name text, primary key (id, at, day, ok, code, raw, u));
		insert into t select i, '2020-01-02 03:04:05.6Z', '2020-01-02', true, 'a', '\x00ff', '00000000-0000-0000-0000-00000000000a', repeat('x', 200)
		  from generate_series(1, 3000) i`, topics.Stream{})
	large := testrig.Open(r, rawOptions{MaxStaleness: patience})
	n, err := large.Preload(r.Ctx)
	require.NoError(t, err)
	require.Equal(t, rows, n)
	for id := range rows {
		get(r, large, fmt.Sprintf(`[%d,"2020-01-02T03:04:05.6Z","2020-01-02",true,"a","\\x00ff","00000000-0000-0000-0000-00000000000a"]`, id+1))
	}
	require.Zero(t, large.Stats().Misses)

	n, err = testrig.Open(r, rawOptions{CacheBytes: 100 << 10}).Preload(r.Ctx)
	require.NoError(t, err)
	require.InDelta(t, 200, n, 100)
	_, err = testrig.Open(r, rawOptions{WriteOnly: true}).Preload(r.Ctx)
	require.ErrorIs(t, err, ingest.ErrWriteOnly)
}

func TestAWatcherGetsEveryInstancesChangesInOrder(t *testing.T) {
	t.Parallel()
	const keys, rounds = 10, 50
	r := testrig.New(t, scoresTable, topics.Stream{})
	writer, watching := testrig.Open(r, scoreOptions{}), testrig.Open(r, scoreOptions{WriteOnly: true})
	put(r, writer, 0, score{"before the watch", -1})
	ctx, cancel := context.WithCancel(r.Ctx)
	defer cancel()
	changes, err := watching.Watch(ctx, ingest.WatchOptions{})
	require.NoError(t, err)
	r.Produce(`0|{"points":"many"}`)
	for i := range int64(keys * rounds) {
		[]*ingest.Store[int64, score]{writer, watching}[i%2].PutAsync(r.Ctx, i%keys, score{Points: i / keys})
	}

	next, seen, errs := map[int64]int64{}, 0, []error{}
	for change, err := range changes {
		if err != nil {
			errs = append(errs, err)
			continue
		}
		require.Equal(t, next[change.Key], change.Value.Points)
		require.GreaterOrEqual(t, get(r, writer, change.Key, ingest.After(change.Receipt)).Points, change.Value.Points)
		next[change.Key], seen = change.Value.Points+1, seen+1
		if seen == keys*rounds {
			cancel()
		}
	}
	require.Equal(t, keys*rounds, seen)
	require.Len(t, errs, 2)
	require.ErrorIs(t, errs[0], ingest.ErrInvalid)
	require.ErrorIs(t, errs[1], context.Canceled)
}

func TestASlowWatcherIsToldWhatItMissedAndHoldsUpNobody(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, countersTable, adding(topics.Stream{Partitions: 1}))
	counters := testrig.Open(r, counterOptions{})
	slow, err := counters.Watch(r.Ctx, ingest.WatchOptions{MaxLag: 10})
	require.NoError(t, err)
	late, err := counters.Watch(r.Ctx, ingest.WatchOptions{MaxLag: -1})
	require.NoError(t, err)
	put(r, counters, 1, counter{N: 1})

	var accounted int64 // every offset below has been given, or reported as missed
	for change, err := range slow {
		if missed, is := errors.AsType[*ingest.MissedError](err); is {
			require.Equal(t, []int64{accounted, 101}, []int64{missed.From, missed.To})
			accounted = put(r, counters, 1, counter{N: 5}).Offset
			continue
		}
		require.NoError(t, err)
		require.Equal(t, accounted, change.Receipt.Offset)
		if change.Value.N == 5 {
			break
		}
		accounted++
		r.Produce(strings.Fields(strings.Repeat(`1|{"n":1} `, 100))...) // one batch
		require.EqualValues(t, 101, get(r, counters, 1, ingest.Strong()).N, "the store goes on while its watcher does not")
	}
	require.EqualValues(t, 101, accounted)

	expired := kadm.Offsets{}
	expired.AddOffset(r.Stream.Name, 0, 50, -1)
	_, err = kadm.NewClient(r.Client).DeleteRecords(r.Ctx, expired)
	require.NoError(t, err)
	for _, err = range late {
		break
	}
	require.ErrorContains(t, err, "missed changes from offset 0 to 102")
}
