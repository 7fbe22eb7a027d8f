package integration

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/internal/testkit/testrig"
	"github.com/writebehind/writebehind/topics"
)

// smallWindows holds a few hundred records, unless they are thinned.
func smallWindows(s topics.Stream) topics.Stream {
	s.Partitions, s.Window, s.MaxBatchBytes = 1, time.Minute, 64<<10
	return s
}

// hotRecords has 5,000 records for the keys 0 to 9, each with the value that format makes of its number.
func hotRecords(format string) (lines []string) {
	for i := range 5000 {
		lines = append(lines, fmt.Sprintf("%d|"+format, i%10, i))
	}
	return lines
}

func TestAWindowIsBoundedByItsKeys(t *testing.T) {
	t.Parallel()
	const table = "create table t (id int primary key, n bigint, best bigint, made timestamptz default now())"
	for name, c := range map[string]struct {
		stream      topics.Stream
		value, want string
	}{
		"state": {topics.Stream{}, `{"n":%d,"best":1}`, "49945|1"},
		"merge": {topics.Stream{Merge: map[string]topics.MergeRule{"n": topics.Add, "best": topics.Max}}, `{"n":2,"best":%d}`, "10000|4999"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := testrig.New(t, table, smallWindows(c.stream))
			r.Produce(hotRecords(c.value)...)
			stats := r.Drain()
			require.Equal(t, []string{c.want}, r.Query("select sum(n)::bigint, max(best) from t"))
			require.EqualValues(t, 5000, stats.Records)
			require.EqualValues(t, 10, stats.Rows)
		})
	}
}

func TestDroppedRecordsCountAgainWhenTheLastIsRefused(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, "create table t (id int primary key, n int check (n >= 0))", smallWindows(topics.Stream{}))
	r.Produce(append([]string{`77|{"n":1}`, `77|{"n":2}`, `77|{"n":-1}`, `78|{"n":3}`, `78|{"n":`}, hotRecords(`{"n":%d}`)...)...)
	r.Drain()
	require.Equal(t, []string{"9|4999", "77|2", "78|3"}, r.Query("select id, n from t where id >= 9 order by id"))
	r.RequireDead(map[string]string{"77": "check", "78": "JSON"})
}

func TestAFoldedChangeHidesNoBadValue(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, "create table t (id int primary key, n int, host inet)", smallWindows(topics.Stream{Merge: map[string]topics.MergeRule{"n": topics.Add}}))
	first := []string{`77|{"n":1,"host":"192.0.2.1"}`, `77|{"n":10,"host":"nowhere"}`, `77|{"n":100,"host":"192.0.2.2"}`}
	r.Produce(append(first, hotRecords(`{"n":%d}`)...)...)
	r.Drain()
	require.Equal(t, []string{"101|192.0.2.2"}, r.Query("select n, host(host) from t where id = 77"))
	r.RequireDead(map[string]string{"77": "nowhere"})
}

func TestNoRecordIsDroppedThatCompactionCouldTake(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, "create table t (id int primary key, n int)", smallWindows(topics.Stream{CompactionLag: time.Minute}))
	r.Produce(hotRecords(`{"n":%d}`)...)
	require.Greater(t, r.Drain().Rows, int64(10), "its windows are closed by their size")
}

// Hot keys never fill a thinned window, so a backlog of them must not keep it open. The note makes it due at once.
func TestAThinnedWindowThatIsDueTakesNoMore(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, "create table t (id int primary key, n int)", smallWindows(topics.Stream{}))
	for range 3 {
		r.Produce(hotRecords(`{"n":%d}`)...)
	}
	require.Len(t, r.Query("update writebehind.checkpoints set held = 'an earlier fault' returning 1"), 1)
	require.Greater(t, r.Drain().Rows, int64(10), "one window has taken the whole backlog")
	require.Equal(t, []string{"49945"}, r.Query("select sum(n) from t"))
}
