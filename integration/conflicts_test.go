package integration

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/internal/model"
	"github.com/writebehind/writebehind/internal/testkit/testrig"
	"github.com/writebehind/writebehind/topics"
)

type versioned struct {
	V    int64  `json:"v"`
	Note string `json:"note"`
}

func TestConflictsUnderEachRuleAndPolicy(t *testing.T) {
	t.Parallel()
	const table = `create table t (id int primary key, v int, note text check (note <> 'bad')); insert into t values (1, 5, 'row'), (2, 5, 'row'), (4, 5, 'row')`
	records := []string{
		`1|{"v":3,"note":"older"}`,
		`2|{"v":5,"note":"a"}`, `2|{"v":6,"note":"b"}`, `2|{"v":6,"note":"c"}`,
		`3|{"v":0,"note":"new"}`,
		`4|`, `4|{"v":0,"note":"again"}`,
	}
	rest := func(v int) []string { return []string{fmt.Sprintf("3|%d|new", v), fmt.Sprintf("4|%d|again", v)} }
	for _, c := range []struct {
		rule      topics.VersionRule
		policy    topics.ConflictPolicy
		rows      []string
		conflicts int
		open      int
	}{
		{topics.NewerWins, topics.Discard, append([]string{"1|5|row", "2|6|b"}, rest(0)...), 3, 0},
		{topics.NewerWins, topics.DeadLetter, append([]string{"1|5|row", "2|6|b"}, rest(0)...), 3, 2},
		{topics.NewerWins, topics.Overwrite, append([]string{"1|3|older", "2|6|c"}, rest(0)...), 3, 0},
		{topics.Optimistic, topics.Discard, append([]string{"1|5|row", "2|7|b"}, rest(1)...), 2, 0},
		{topics.Optimistic, topics.DeadLetter, append([]string{"1|5|row", "2|7|b"}, rest(1)...), 2, 2},
		{topics.Optimistic, topics.Overwrite, append([]string{"1|6|older", "2|8|c"}, rest(1)...), 2, 0},
	} {
		for _, bytes := range []int{0, 1} {
			t.Run(fmt.Sprint(c.rule, " ", c.policy, " ", bytes), func(t *testing.T) {
				t.Parallel()
				r := testrig.New(t, table, topics.Stream{Partitions: 1, MaxBatchBytes: bytes, Version: topics.Version{Column: "v", Rule: c.rule, OnConflict: c.policy}})
				store := testrig.Open(r, ingest.Options[int64, versioned]{})
				cached := func() (rows []string) {
					for key := int64(1); key <= 4; key++ {
						value := get(r, store, key, ingest.Strong())
						rows = append(rows, fmt.Sprintf("%d|%d|%s", key, value.V, value.Note))
					}
					return rows
				}
				r.Produce(records...)
				require.Equal(t, c.rows, cached(), "before the flush")
				require.EqualValues(t, c.conflicts, r.Drain().Conflicts)
				r.RequireRows(c.rows...)
				require.NoError(t, store.Flush(r.Ctx))
				require.Equal(t, c.rows, cached())
				require.Len(t, r.Letters(model.StateOpen), c.open)
				require.Contains(t, r.Logs.String(), "version conflict")
			})
		}
	}
}

func TestARejectedWinnerLetsTheLowerVersionThrough(t *testing.T) {
	t.Parallel()
	t.Run("times", tableCase{
		table:  `create table t (id int primary key, at timestamptz(0), n int check (n > 0))`,
		stream: topics.Stream{Version: topics.Version{Column: "at"}},
		records: []string{
			`1|{"at":"2026-03-03T00:00:00Z","n":-1}`, `1|{"at":"2026-03-02T00:00:00Z","n":1}`, `1|{"at":"2026-03-02T00:00:00.4Z","n":2}`,
			`2|{"n":1}`, `3|{"at":"yesterday"}`,
		},
		rows: []string{"1|2026-03-02 00:00:00+00|1"}, dead: map[string]string{"2": "no version", "3": "RFC 3339"},
	}.run)
}

func TestAnOptimisticWriteNoticesAChangeMadeOutside(t *testing.T) {
	t.Parallel()
	type stamped struct {
		At time.Time `json:"at"`
		N  int       `json:"n"`
	}
	r := testrig.New(t, `create table t (id int primary key, at timestamptz, n int)`, topics.Stream{Window: time.Hour, Version: topics.Version{Column: "at", Rule: topics.Optimistic}})
	r.StartSink()
	store := testrig.Open(r, ingest.Options[int64, stamped]{})
	increment := func(s stamped, _ bool) (stamped, error) { return stamped{s.At, s.N + 1}, nil }
	for i := range 6 {
		_, err := store.Update(r.Ctx, 1, increment)
		require.NoError(t, err)
		if i == 2 {
			require.NoError(t, store.Flush(r.Ctx))
		}
	}
	require.NoError(t, store.Flush(r.Ctx))
	seen := get(r, store, 1)
	require.Equal(t, 6, seen.N)

	r.Exec(`update t set at = at + interval '1 day', n = 100`)
	_, err := store.Put(r.Ctx, 1, stamped{seen.At, 7}, ingest.WriteThrough())
	var rejected *ingest.RejectedError
	require.ErrorAs(t, err, &rejected)
	require.Contains(t, rejected.Reason, "was based on version")
	require.Equal(t, 100, get(r, store, 1).N)
}
