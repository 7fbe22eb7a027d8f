package integration

import (
	"encoding/json"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/uuid"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/internal/journal"
	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/internal/testkit/testrig"
	"github.com/writebehind/writebehind/sinkworker"
	"github.com/writebehind/writebehind/topics"
)

func TestPutBecomesARowAndIsReadAtEveryStep(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, scoresTable, topics.Stream{})
	scores := testrig.Open(r, scoreOptions{})
	_, err := scores.Get(r.Ctx, 42)
	require.Equal(t, ingest.ErrNotFound, err)

	receipt := put(r, scores, 42, score{"ada", 7})
	require.Equal(t, score{"ada", 7}, get(r, scores, 42))
	r.RequireRows()

	r.StartSink()
	require.NoError(t, scores.Wait(r.Ctx, receipt))
	r.RequireRows("42|ada|7")
	require.Zero(t, scores.Stats().Backlog.Keys, "Wait returns after the unpin")
	require.Equal(t, score{"ada", 7}, get(r, scores, 42))

	_, err = scores.Delete(r.Ctx, 42)
	require.NoError(t, err)
	_, err = scores.Get(r.Ctx, 42)
	require.ErrorIs(t, err, ingest.ErrNotFound)
	require.NoError(t, scores.Flush(r.Ctx))
	r.RequireRows()
}

func TestOwnWritesAreReadWithATinyCacheNoSinkAndAfterARestart(t *testing.T) {
	t.Parallel()
	const n = 3000
	r := testrig.New(t, scoresTable+`; insert into t select g, 'old', 0 from generate_series(0, 2999) g`, topics.Stream{})
	options := scoreOptions{CacheBytes: 2048}
	scores := testrig.Open(r, options)
	keys, entries, want := make([]int64, n), make([]ingest.Entry[int64, score], n), map[int64]score{}
	for i := range int64(n) {
		keys[i], entries[i] = i, ingest.Entry[int64, score]{Key: i, Value: score{"new", i}}
		want[i] = entries[i].Value
	}
	old, err := scores.GetMany(r.Ctx, keys)
	require.NoError(t, err)
	require.Len(t, old, n)
	_, err = scores.PutMany(r.Ctx, entries)
	require.NoError(t, err)
	for i := int64(0); i < n; i += 100 {
		_, err := scores.Delete(r.Ctx, i)
		require.NoError(t, err)
		delete(want, i)
	}

	got, err := scores.GetMany(r.Ctx, keys)
	require.NoError(t, err)
	require.Equal(t, want, got)

	require.NoError(t, scores.Close(r.Ctx))
	_, err = scores.Put(r.Ctx, 1, score{})
	require.ErrorIs(t, err, ingest.ErrClosed)
	_, err = scores.Get(r.Ctx, 1)
	require.ErrorIs(t, err, ingest.ErrClosed)

	got, err = testrig.Open(r, options).GetMany(r.Ctx, keys)
	require.NoError(t, err)
	require.Equal(t, want, got)
	require.Equal(t, []string{"3000"}, r.Query("select count(*) from t where name = 'old'"))
}

func TestCloseWaitsForPipelinedWritesWhichKeepTheirOrder(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, scoresTable, topics.Stream{})
	scores := testrig.Open(r, scoreOptions{})
	for i := range int64(5000) {
		scores.PutAsync(r.Ctx, i%2, score{"x", i})
	}
	require.NoError(t, scores.Close(r.Ctx))
	require.EqualValues(t, 5000, scores.Stats().Acknowledged)
	stats := r.Drain()
	r.RequireRows("0|x|4998", "1|x|4999")
	require.EqualValues(t, 5000, stats.Records)
	require.Less(t, stats.Rows, int64(2500), "hot keys coalesce")

	offsets, partitions, err := journal.Committed(r.Ctx, r.Client, r.Stream.Name, r.Stream.Name, 3)
	require.NoError(t, err)
	require.Equal(t, 3, partitions)
	for p, c := range r.Stored().Checkpoints {
		require.Equal(t, c.Offset, max(offsets[p], 0), "the group's offsets follow the checkpoints")
	}
}

func TestBadWritesAreRefusedBeforeTheJournal(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, "", topics.Stream{Document: "value", MaxRecordBytes: 2000})
	docs := testrig.Open(r, ingest.Options[string, json.RawMessage]{})
	for _, c := range []struct {
		key, value string
		cause      error
		word       string
	}{
		{"", `{}`, ingest.ErrInvalid, "empty"},
		{"a\x00", `{}`, ingest.ErrInvalid, "NUL"},
		{"\xff", `{}`, ingest.ErrInvalid, "UTF-8"},
		{"k", `[1]`, ingest.ErrInvalid, "not a JSON object"},
		{"k", `null`, ingest.ErrInvalid, "not a JSON object"},
		{"k", `{"a":`, ingest.ErrInvalid, "JSON"},
		{"k", `{"a":"` + strings.Repeat("x", 1992) + `"}`, ingest.ErrTooLarge, "2000"},
	} {
		_, err := docs.Put(r.Ctx, c.key, json.RawMessage(c.value))
		require.ErrorIs(t, err, ingest.ErrNotWritten)
		require.ErrorIs(t, err, c.cause)
		require.ErrorContains(t, err, c.word)
	}
	ends, err := journal.Ends(r.Ctx, r.Client, r.Stream.Name, 3)
	require.NoError(t, err)
	require.Equal(t, []int64{0, 0, 0}, ends)

	largest := json.RawMessage(`{"a":"` + strings.Repeat("x", 1991) + `"}`)
	receipts, err := docs.PutMany(r.Ctx, []ingest.Entry[string, json.RawMessage]{{Key: "k", Value: largest}, {Key: "", Value: largest}})
	var batch *ingest.BatchError
	require.ErrorAs(t, err, &batch)
	require.NoError(t, batch.Errors[0], "a record of exactly the limit passes")
	require.ErrorIs(t, batch.Errors[1], ingest.ErrInvalid)
	require.NotZero(t, receipts[0])
	require.Zero(t, receipts[1])
}

func TestKeysOfEveryGoType(t *testing.T) {
	t.Parallel()
	type key struct {
		At     time.Time
		Region string
		UserID uuid.UUID
		N      uint16 `json:"number"`
	}
	type value struct{ V int }
	r := testrig.New(t, `create table t (region text, user_id uuid, number int, at timestamptz, v int, primary key (region, user_id, number, at))`, topics.Stream{})
	r.StartSink()
	k := key{time.Date(2026, 3, 1, 12, 0, 0, 5e8, time.FixedZone("", 3600)), `e"u`, uuid.MustParse("0B9F3C1E-7A52-4D08-9C41-5E2F6A8D7B10"), 7}
	store := testrig.Open(r, ingest.Options[key, value]{})
	put(r, store, k, value{1}, ingest.WriteThrough())
	r.RequireRows(`e"u|0b9f3c1e-7a52-4d08-9c41-5e2f6a8d7b10|7|2026-03-01 11:00:00.5+00|1`)
	require.Equal(t, value{1}, get(r, store, k))

	asText := testrig.Open(r, ingest.Options[string, value]{})
	require.Equal(t, value{1}, get(r, asText, `[ "e\u0022u", "0B9F3C1E7A524D089C415E2F6A8D7B10", "007", "2026-03-01 11:00:00.500Z" ]`))

	_, err := ingest.Open[int64, value](r.Ctx, r.Connect(), r.Stream)
	require.ErrorContains(t, err, "must be a struct")
}

func TestInitCanRaceAndRefusesDisagreement(t *testing.T) {
	t.Parallel()
	r := testrig.Prepare(t, testenv.Database(t), scoresTable, topics.Stream{})
	_, err := ingest.Open[int64, score](r.Ctx, r.Connect(), r.Stream)
	require.ErrorContains(t, err, "writebehind init")

	var racing sync.WaitGroup
	for range 4 {
		racing.Go(func() { assert.NoError(t, sinkworker.Init(r.Ctx, r.SinkConfig())) })
	}
	racing.Wait()
	first := r.Stored()
	r.Init()
	require.Equal(t, first, r.Stored())

	for word, change := range map[string]func(*topics.Stream){
		"partitions": func(s *topics.Stream) { s.Partitions = 5 },
		"kind":       func(s *topics.Stream) { s.Merge = map[string]topics.MergeRule{} },
		"--redefine": func(s *topics.Stream) { s.Columns = []string{"name"} },
	} {
		other := r.Stream
		change(&other)
		require.ErrorContains(t, sinkworker.Init(r.Ctx, r.SinkConfig(func(c *sinkworker.Config) { c.Streams[0] = other })), word)
		_, err := ingest.Open[int64, score](r.Ctx, r.Connect(), other)
		require.ErrorContains(t, err, word)
	}

	scores := testrig.Open(r, scoreOptions{})
	r.Stream.IgnoreUnknownFields = true
	require.NoError(t, sinkworker.Redefine(r.Ctx, r.SinkConfig()))
	r.Produce(`1|{"points":1,"colour":"red"}`)
	r.Drain()
	r.RequireRows("1|NULL|1")
	r.Eventually("the open store notices", func() bool {
		_, err := scores.Get(r.Ctx, 1)
		return err != nil && assert.ErrorIs(t, err, ingest.ErrStreamChanged)
	})
}

func TestInitRefusesATableThatCannotTakeTheStream(t *testing.T) {
	t.Parallel()
	r := testrig.Prepare(t, testenv.Database(t), `
		create table heap (id int, n int); create table floats (id float8 primary key); create view v as select 1 as id;
		create table t (id int primary key, n int, s text)`, topics.Stream{})
	for word, s := range map[string]topics.Stream{
		"does not exist":        {Table: "missing"},
		"not a table name":      {Table: "a b; drop table t"},
		"is not a table":        {Table: "v"},
		"no primary key":        {Table: "heap"},
		"create unique index":   {Table: "heap", Key: []string{"id"}},
		"canonical spelling":    {Table: "floats"},
		`"gone", which is miss`: {Table: "t", Columns: []string{"gone"}},
		"add takes numbers":     {Table: "t", Merge: map[string]topics.MergeRule{"s": topics.Add}},
		"integer or a time":     {Table: "t", Version: topics.Version{Column: "s"}},
		"make it jsonb":         {Table: "t", Document: "s"},
	} {
		s.Name = r.Stream.Name
		require.ErrorContains(t, sinkworker.Init(r.Ctx, r.SinkConfig(func(c *sinkworker.Config) { c.Streams[0] = s })), word)
	}
	_, err := journal.Describe(r.Ctx, r.Client, r.Stream.Name)
	require.Error(t, err, "a refused stream leaves no topic behind")
}

func TestStoppingFinishesTheOpenWindow(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, scoresTable, topics.Stream{Partitions: 1, Window: time.Hour, MaxBatch: 3})
	// The first three keys close a window. The fourth came in the same batch, so it is in the next.
	r.Produce(`1|{"points":1}`, `2|{"points":2}`, `3|{"points":3}`, `4|{"points":4}`)
	s := r.StartSink()
	r.AwaitRows("1|NULL|1", "2|NULL|2", "3|NULL|3")
	s.Stop()
	require.Len(t, r.Rows(), 4)
}

func TestAWindowClosesAtItsBytes(t *testing.T) {
	t.Parallel()
	// The row counts three more times, for its statement.
	r := testrig.New(t, scoresTable, topics.Stream{Partitions: 1, Window: time.Hour, MaxBatchBytes: 27_000})
	r.StartSink()
	for i := range 3 {
		r.Produce(fmt.Sprintf(`1|{"points":%d,"name":"%s"}`, i, strings.Repeat("x", 6000)))
	}
	r.Eventually("two records fill a window", func() bool { return len(r.Rows()) == 1 })
	require.Equal(t, []string{"1"}, r.Query("select points from t"))
}

func TestASecondWorkerJoinsAndLeavesUnderLoad(t *testing.T) {
	t.Parallel()
	type counter struct{ N int64 }
	r := testrig.New(t, `create table t (id int primary key, n bigint)`, topics.Stream{Partitions: 6, Window: 20 * time.Millisecond, Merge: map[string]topics.MergeRule{"n": topics.Add}})
	counters := testrig.Open(r, ingest.Options[int, counter]{WriteOnly: true})
	first := r.StartSink()
	stop, written := make(chan struct{}), 0
	var writing sync.WaitGroup
	writing.Go(func() {
		for ; ; written++ {
			select {
			case <-stop:
				return
			case <-time.After(time.Millisecond):
				_, err := counters.Put(r.Ctx, written%50, counter{1})
				assert.NoError(t, err)
			}
		}
	})
	r.Eventually("the first works", func() bool { return first.StreamStats().Records > 0 })
	second := r.StartSink()
	r.Eventually("they share the work", func() bool { return second.StreamStats().Records > 50 && first.StreamStats().Partitions == 3 })
	second.Stop()
	r.Eventually("the first has all again", func() bool { return first.StreamStats().Partitions == 6 })
	close(stop)
	writing.Wait()
	require.NoError(t, counters.Flush(r.Ctx))
	require.Equal(t, []string{fmt.Sprint(written)}, r.Query("select sum(n) from t"))
}
