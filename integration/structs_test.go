package integration

import (
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5/pgtype"
	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/internal/testkit/testrig"
	"github.com/writebehind/writebehind/topics"
)

func TestGormsEmbeddedStructsFindTheirColumns(t *testing.T) {
	t.Parallel()
	type Person struct{ Name string }
	type post struct {
		ID     int64
		Name   string
		Person `gorm:"embedded;embeddedPrefix:author_"`
		Editor *Person `gorm:"embedded;embeddedPrefix:editor_"`
		Draft  string  `gorm:"-"`
	}
	r := testrig.New(t, `create table t (id bigint primary key, name text, author_name text, editor_name text);
		insert into t values (1, 'title', 'ada', null)`, topics.Stream{})
	store := testrig.Open(r, ingest.Options[int64, post]{Strict: true})
	require.Equal(t, post{ID: 1, Name: "title", Person: Person{"ada"}}, get(r, store, 1))
	update(r, store, 1, func(p *post) { p.Person.Name = "bob" })
	put(r, store, 2, post{Name: "a", Person: Person{"b"}, Editor: &Person{"c"}, Draft: "d"})
	require.Equal(t, post{ID: 2, Name: "a", Person: Person{"b"}, Editor: &Person{"c"}}, get(r, store, 2))
	r.Drain()
	r.RequireRows("1|title|bob|NULL", "2|a|b|c")
}

func TestAStringOnJSONKeepsAnObjectInUpdate(t *testing.T) {
	t.Parallel()
	type settings struct{ Prefs string }
	r := testrig.New(t, `create table t (id bigint primary key, prefs jsonb); insert into t values (1, '{"a":1}')`, topics.Stream{})
	store := testrig.Open(r, ingest.Options[int64, settings]{})
	update(r, store, 1, func(s *settings) { s.Prefs = strings.Replace(s.Prefs, "1", "2", 1) })
	update(r, store, 1, func(s *settings) { s.Prefs = strings.Replace(s.Prefs, "2", "3", 1) })
	put(r, store, 2, settings{`{"a":1}`})
	r.Drain()
	r.RequireRows(`1|{"a": 3}`, `2|"{\"a\":1}"`)
	require.Equal(t, 1, strings.Count(r.Logs.String(), "use json.RawMessage"))
}

func TestAZeroIsStoredUnlessItIsOmitted(t *testing.T) {
	t.Parallel()
	type plain struct {
		At time.Time
		N  int64
	}
	type omitting struct {
		At time.Time `json:",omitzero"`
		N  int64     `json:",omitzero"`
	}
	r := testrig.New(t, `create table t (id bigint primary key, at timestamptz default now(), n bigserial);
		insert into t values (4, now(), 9)`, topics.Stream{})
	store, omits := testrig.Open(r, ingest.Options[int64, plain]{}), testrig.Open(r, ingest.Options[int64, omitting]{})
	put(r, store, 1, plain{})
	put(r, omits, 2, omitting{})
	update(r, store, 3, func(*plain) {})
	put(r, omits, 4, omitting{})
	r.Drain()
	require.Equal(t, []string{"1|zero|zero", "2|set|set", "3|set|set", "4|set|kept"}, r.Query(`select id,
		case when at < '0002-01-01' then 'zero' else 'set' end, case n when 0 then 'zero' when 9 then 'kept' else 'set' end from t order by 1`))
}

func TestSqlcsUUIDIsAKey(t *testing.T) {
	t.Parallel()
	type user struct {
		ID   pgtype.UUID
		Name pgtype.Text
	}
	r := testrig.New(t, `create table t (id uuid primary key, name text)`, topics.Stream{})
	store := testrig.Open(r, ingest.Options[pgtype.UUID, user]{Strict: true})
	feed, err := store.Watch(r.Ctx, ingest.WatchOptions{})
	require.NoError(t, err)
	id := pgtype.UUID{Bytes: uuid.New(), Valid: true}
	ada := user{id, pgtype.Text{String: "ada", Valid: true}}
	put(r, store, id, ada)
	for change, err := range feed {
		require.NoError(t, err)
		require.Equal(t, id, change.Key)
		break
	}
	_, err = store.Put(r.Ctx, pgtype.UUID{}, user{})
	require.ErrorIs(t, err, ingest.ErrInvalid)
	require.ErrorContains(t, err, "NULL")
	r.Drain()
	r.RequireRows(id.String() + "|ada")
	require.Equal(t, ada, get(r, testrig.Open(r, ingest.Options[pgtype.UUID, user]{}), id))
}
