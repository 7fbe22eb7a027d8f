package integration

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/internal/cli/ops"
	"github.com/writebehind/writebehind/internal/testkit/testrig"
	"github.com/writebehind/writebehind/topics"
)

type player struct {
	ID      int64
	Level   int
	Premium bool `json:",omitempty"`
}

const playersTable = `create table t (id bigint primary key, name text, level int check (level < 100), premium bool default true);
	insert into t values (1, 'ada', 7, false), (2, 'bo', 1, true);`

func update[K comparable, V any](r *testrig.Rig, store *ingest.Store[K, V], key K, change func(*V)) {
	r.T.Helper()
	_, err := store.Update(r.Ctx, key, func(v V, _ bool) (V, error) {
		change(&v)
		return v, nil
	})
	require.NoError(r.T, err)
}

func levelUp(p *player) { p.Level++ }

func TestUpdateChangesOnlyWhatItsFunctionChanged(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, playersTable, topics.Stream{})
	store := testrig.Open(r, ingest.Options[int64, player]{})
	update(r, store, 1, levelUp)
	update(r, store, 2, func(p *player) { p.Premium = false })
	update(r, store, 2, levelUp)
	update(r, store, 3, levelUp)
	want := map[int64]player{1: {1, 8, false}, 2: {2, 2, false}, 3: {3, 1, true}}
	for range 2 {
		got, err := store.GetMany(r.Ctx, []int64{1, 2, 3})
		require.NoError(t, err)
		require.Equal(t, want, got)
		r.Drain()
		require.NoError(t, store.Flush(r.Ctx))
	}
	rows := []string{"1|ada|8|f", "2|bo|2|f", "3|NULL|1|t"}
	r.RequireRows(rows...)

	r.Exec("truncate t; update writebehind.checkpoints set next_offset = 0, leader_epoch = -1")
	r.Drain()
	r.RequireRows(rows...) // the journal has the whole rows

	put(r, store, 1, player{Level: 9})
	r.Drain()
	require.Equal(t, "1|NULL|9|t", r.Rows()[0], "a Put is the whole row")
}

func TestUpdateCarriesEveryTypeThatItHasNoFieldFor(t *testing.T) {
	t.Parallel()
	var columns, values []string
	for name, cases := range typeCases() {
		column := "c" + strings.Repeat("x", len(columns))
		columns, values = append(columns, column+" "+name), append(values, `"`+column+`":`+cases[0])
	}
	r := testrig.New(t, customTypes+"create table t (id int primary key, level int, nothing jsonb default '1', shifted int[], nan float8, "+strings.Join(columns, ", ")+")", topics.Stream{})
	r.Produce("1|{" + strings.Join(values, ",") + "}")
	r.Drain()
	r.Exec(`update t set level = 1, nothing = 'null', shifted = '[0:1]={1,2}', nan = 'NaN'`)
	want := strings.Replace(r.Rows()[0], "1|1|", "1|3|", 1)
	store := testrig.Open(r, ingest.Options[int64, struct{ Level int }]{})
	for range 2 {
		update(r, store, 1, func(v *struct{ Level int }) { v.Level++ })
	}
	r.Drain()
	r.RequireRows(want)
}

func TestAnOldInstanceLeavesANewColumnAlone(t *testing.T) {
	t.Parallel()
	type newer struct {
		Level int
		Title string
	}
	for name, stream := range map[string]topics.Stream{"plain": {}, "no coalescing": {NoCoalescing: true}, "versioned": {Version: topics.Version{Column: "level"}}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			stream.Partitions = 1
			r := testrig.New(t, playersTable, stream)
			old := testrig.Open(r, ingest.Options[int64, player]{})
			get(r, old, 1)
			// The column comes while the function runs, so no look at the catalog could have shown it.
			update(r, old, 1, func(p *player) {
				r.Exec(`alter table t add column title text default 'none'; update t set title = 'countess'`)
				p.Level++
			})
			fresh := testrig.Open(r, ingest.Options[int64, newer]{})
			require.Equal(t, newer{8, "countess"}, get(r, fresh, 1))

			receipt := put(r, fresh, 2, newer{2, "unflushed"})
			get(r, old, 2, ingest.After(receipt))
			update(r, old, 2, levelUp)
			require.Equal(t, newer{3, "unflushed"}, get(r, fresh, 2, ingest.Strong()))
			put(r, old, 3, player{Level: 1})
			r.Drain()
			r.RequireRows("1|ada|8|f|countess", "2|NULL|3|t|unflushed", "3|NULL|1|t|none")

			verified, err := r.Operator().Verify(r.Ctx, r.Stream.Name, func(ops.Difference) error { return nil })
			require.NoError(t, err)
			require.Zero(t, verified.Differences)
		})
	}
}

func TestAnUpdateOutlivesAColumnThatItOnlyCarried(t *testing.T) {
	t.Parallel()
	for name, stream := range map[string]topics.Stream{"plain": {}, "versioned": {Version: topics.Version{Column: "level"}}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := testrig.New(t, playersTable, stream)
			store, untyped := testrig.Open(r, ingest.Options[int64, player]{}), testrig.Open(r, ingest.Options[int64, map[string]any]{})
			update(r, store, 1, levelUp)
			update(r, untyped, 2, func(m *map[string]any) { (*m)["level"] = 2 })
			r.Exec("alter table t drop column name")
			store.InvalidateAll()
			require.Equal(t, player{1, 8, false}, get(r, store, 1))
			r.Drain()
			r.RequireRows("1|8|f", "2|2|t")
		})
	}
}

func TestARedrivenUpdateLeavesANewColumnAlone(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, playersTable, topics.Stream{})
	update(r, testrig.Open(r, ingest.Options[int64, player]{}), 1, func(p *player) { p.Level = 100 })
	r.Drain()
	r.RequireDead(map[string]string{"1": "t_level_check"})
	r.Exec(`alter table t drop constraint t_level_check, add column title text; update t set title = 'countess'`)
	r.Redrive()
	r.Drain()
	require.Equal(t, "1|ada|100|f|countess", r.Rows()[0])
}

func TestUpdateKeepsADocumentsUnknownFields(t *testing.T) {
	t.Parallel()
	type cart struct {
		Items []struct {
			Count int `json:"count"`
		} `json:"items"`
		Note string `json:"note,omitempty"`
	}
	r := testrig.New(t, "select", topics.Stream{Document: "value"})
	r.Produce(`a|{"items":[{"count":1,"gift":true}],"note":"x","coupon":12345678901234567890}`)
	r.Drain()
	store := testrig.Open(r, ingest.Options[string, cart]{})
	update(r, store, "a", func(c *cart) { c.Items[0].Count++ })
	update(r, store, "a", func(c *cart) { c.Note = "" })
	r.Drain()
	require.Equal(t, []string{`{"items": [{"gift": true, "count": 2}], "coupon": 12345678901234567890}`}, r.Query("select value from t"))
}

func TestAnUnflushedRowReadsAsItWillBeStored(t *testing.T) {
	t.Parallel()
	type account struct {
		ID        int64
		Plan      string `json:",omitempty"`
		Level     int
		Number    int64
		CreatedAt time.Time
	}
	const table = `create table t (id bigint primary key, plan text default 'free', level int,
			number bigint generated always as identity, created_at timestamptz not null default now());
		insert into t (id, plan, level, created_at) values (1, 'gold', 1, '2020-01-01Z'), (2, 'gold', 1, '2020-01-01Z')`
	for name, stream := range map[string]topics.Stream{"plain": {}, "versioned": {Version: topics.Version{Column: "level"}}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := testrig.New(t, table, stream)
			store, created := testrig.Open(r, ingest.Options[int64, account]{}), time.Date(2020, 1, 1, 0, 0, 0, 0, time.UTC)
			r.Produce(`1|{"level":2}`, `2|`, `2|{"level":2}`, `3|{"level":1,"created_at":"2021-01-01T00:00:00Z"}`, `3|{"level":2}`)
			require.Equal(t, account{2, "free", 2, 0, time.Time{}}, get(r, store, 2, ingest.Strong()), "a new row's time is not known yet")
			require.Equal(t, account{3, "free", 2, 0, created.AddDate(1, 0, 0)}, get(r, store, 3, ingest.Strong()))
			first := get(r, store, 1, ingest.Strong())
			require.Equal(t, account{1, "free", 2, 1, created}, first)

			first.Level++
			put(r, store, 1, first)
			update(r, store, 2, func(a *account) { a.Level++ })
			update(r, store, 4, func(a *account) { a.Level++ })
			r.Drain()
			require.Equal(t, []string{"1|3|2020", "2|3|now", "3|2|2021", "4|1|now"}, r.Query(
				`select id, level, case when created_at > now() - interval '1 day' then 'now' else to_char(created_at, 'YYYY') end from t order by 1`))
		})
	}
}

func TestAKeyLeftZeroIsFilledIn(t *testing.T) {
	t.Parallel()
	type place struct {
		Region string
		UserID int64
	}
	type visit struct {
		Region      string
		UserID      int64
		DisplayName string
	}
	r := testrig.New(t, `create table t (region text, user_id bigint, display_name text, primary key (region, user_id));
		create table u (id bigint primary key, level int, premium bool)`, topics.Stream{})
	store := testrig.Open(r, ingest.Options[place, visit]{Strict: true})
	put(r, store, place{"eu", 1}, visit{DisplayName: "ada"})
	require.Equal(t, visit{"eu", 1, "ada"}, get(r, store, place{"eu", 1}))
	_, err := store.Put(r.Ctx, place{"eu", 1}, visit{UserID: 2})
	require.ErrorIs(t, err, ingest.ErrInvalid)
	require.ErrorIs(t, err, ingest.ErrNotWritten)
	require.ErrorContains(t, err, "disagrees with the key")
	r.Drain()
	r.RequireRows("eu|1|ada")

	other := r.Sibling(topics.Stream{Table: "u"})
	blind, err := ingest.Open[int64, player](r.Ctx, other.Connect(func(c *ingest.Config) { c.Postgres = nil }), topics.Stream{Name: other.Stream.Name, Partitions: 2})
	require.NoError(t, err)
	put(other, blind, 5, player{Level: 1})
	put(other, blind, 6, player{ID: 7})
	require.Equal(t, player{ID: 5, Level: 1}, get(other, testrig.Open(other, ingest.Options[int64, player]{}), 5))
	other.Drain()
	require.Equal(t, []string{"5|1|NULL"}, r.Query("table u"))
	other.RequireDead(map[string]string{"6": "disagrees with the key"})
}

func TestOpenComparesTheTypeWithTheTable(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, playersTable, topics.Stream{})
	client, stream := r.Connect(), topics.Stream{Name: r.Stream.Name}
	for _, writeOnly := range []bool{false, true} {
		_, err := ingest.OpenWith(r.Ctx, client, stream, ingest.Options[int64, struct{ Level time.Time }]{WriteOnly: writeOnly})
		require.ErrorIs(t, err, ingest.ErrInvalid)
		require.ErrorContains(t, err, `column "level" of type integer cannot take`)
		_, err = ingest.OpenWith(r.Ctx, client, stream, ingest.Options[int64, player]{WriteOnly: writeOnly, Strict: true})
		require.ErrorIs(t, err, ingest.ErrInvalid)
		require.ErrorContains(t, err, `"name", which each Put resets`)
	}
	store := testrig.Open(r, ingest.Options[int64, struct{ Level, Mana int }]{})
	r.Exec("alter table t add column mana int")
	r.Exec("update t set mana = 5")
	r.Eventually("the new column is read", func() bool { return get(r, store, 1).Mana == 5 })
	require.Equal(t, 1, strings.Count(r.Logs.String(), "the field Mana has no column"))
	require.Equal(t, 1, strings.Count(r.Logs.String(), "which each Put resets"))
}
