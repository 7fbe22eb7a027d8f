package integration

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/internal/testkit/testrig"
	"github.com/writebehind/writebehind/topics"
)

// TestAGuessThatKeysAreNewChangesNoResult loads enough new keys for the sink to use INSERT, and then
// writes a row that exists. The column how has the statement that made each row.
func TestAGuessThatKeysAreNewChangesNoResult(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, `create table t (id int primary key, n int not null check (n >= 0), name text not null, how text default left(current_query(), 5))`,
		topics.Stream{Partitions: 1, MaxBatch: 1000, Merge: map[string]topics.MergeRule{"n": topics.Add}})
	var lines []string
	for id := range 8000 {
		lines = append(lines, fmt.Sprintf(`%d|{"n":1,"name":"a"}`, id))
	}
	lines[7500], lines[7600] = `3|{"n":5}`, `7600|{"n":-1,"name":"b"}`
	r.Produce(lines...)
	r.Drain()
	require.Equal(t, []string{"3|6|merge", "4999|1|merge", "5000|1|inser", "6999|1|inser", "7999|1|merge"},
		r.Query("select id, n, how from t where id in (3, 4999, 5000, 6999, 7999) order by id"))
	require.Equal(t, []string{"7998"}, r.Query("select count(*) from t"))
	r.RequireDead(map[string]string{"7600": "check"})
}

// The key's unique index does not cover a table that inherits, so an INSERT would not notice a row there.
func TestAGuessThatKeysAreNewDoublesNoInheritedRow(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, "create table t (id int primary key, n int); create table archive () inherits (t); insert into archive values (5500, 0)",
		topics.Stream{Partitions: 1, MaxBatch: 1000})
	var lines []string
	for id := range 6000 {
		lines = append(lines, fmt.Sprintf(`%d|{"n":1}`, id))
	}
	r.Produce(lines...)
	r.Drain()
	require.Equal(t, []string{"archive|1"}, r.Query("select tableoid::regclass::text, n from t where id = 5500"))
}
