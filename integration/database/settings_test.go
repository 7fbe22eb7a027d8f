package database

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/internal/cli/ops"
	"github.com/writebehind/writebehind/internal/model"
	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/internal/testkit/testrig"
	"github.com/writebehind/writebehind/topics"
)

// rigWith is testrig.New in a database that has settings, each written name=value. The table is made without them.
func rigWith(t *testing.T, table string, stream topics.Stream, settings ...string) *testrig.Rig {
	t.Helper()
	r := testrig.Prepare(t, testenv.Database(t), table, stream)
	alterDatabase(r, settings)
	r.Pool.Reset()
	r.Init()
	return r
}

func alterDatabase(r *testrig.Rig, settings []string) {
	r.T.Helper()
	for _, setting := range settings {
		name, value, _ := strings.Cut(setting, "=")
		r.Exec("alter database " + pgx.Identifier{r.Pool.Config().ConnConfig.Database}.Sanitize() + " set " + name + " = '" + value + "'")
	}
}

func TestResultsDoNotDependOnTheSessionsSettings(t *testing.T) {
	t.Parallel()
	type value struct {
		Name string    `json:"näme"`
		Raw  []byte    `json:"raw"`
		At   time.Time `json:"at"`
		Tags []*string `json:"tags"`
	}
	const table = `create table t (id text primary key, "näme" text constraint short check (length("näme") < 9), raw bytea, at timestamptz, tags text[],
		span interval, page xml, number serial, path text default 'a\b', day date default '2026-03-04', third float8 default '0.3333333333333333',
		since timestamptz default '2026-01-01 00:00+00')`
	odd := []string{
		"client_encoding=LATIN1", "standard_conforming_strings=off", "DateStyle=SQL, DMY", "bytea_output=escape", "IntervalStyle=sql_standard",
		"extra_float_digits=-5", "array_nulls=off", "xmloption=document", "quote_all_identifiers=on", "TimeZone=Asia/Kolkata",
		"transform_null_equals=on", "backslash_quote=off", "plan_cache_mode=force_generic_plan",
	}
	for name, c := range map[string]struct {
		settings []string
		pooled   bool
	}{
		"directly":         {settings: odd},
		"behind PgBouncer": {settings: odd, pooled: true},
		"multibyte":        {settings: []string{"client_encoding=SJIS", "DateStyle=German", "default_transaction_isolation=serializable"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			plain := testrig.Prepare(t, testenv.Database(t), table, topics.Stream{Partitions: 1})
			witness, err := pgx.Connect(plain.Ctx, plain.URL) // it keeps the usual settings
			require.NoError(t, err)
			defer witness.Close(plain.Ctx)
			alterDatabase(plain, c.settings)
			r := *plain
			if c.pooled {
				r.URL = testenv.PgBouncer(t, r.URL)
			}
			r.Pool = testenv.PoolOn(t, r.URL)
			const session = "select current_setting('client_encoding'), current_setting('DateStyle'), current_setting('bytea_output'), current_setting('lock_timeout')"
			before := r.Query(session)
			r.Init()

			r.Produce(`a€|{"näme":"first"}`)
			r.Drain()
			r.Produce(`b|{"näme":"too long €€","raw":"AFz/"}`, `a€|{"näme":"Zoë €","raw":"AFz/","at":"2026-03-04T05:06:07Z","tags":[null],"span":"-1 days 02:00:00","page":"a<b/>"}`,
				`c|{"path":"x","day":"03/04/2026","third":1,"since":"2026-01-01 05:30+05:30"}`)
			r.Drain()
			letter := r.Letters(model.StateOpen)[0]
			require.Equal(t, `{"näme":"too long €€","raw":"AFz/"}`, string(letter.Value))
			require.Contains(t, letter.Reason, "too long €€")
			require.WithinDuration(t, time.Now(), letter.RejectedAt, time.Hour)

			_, err = witness.Exec(r.Ctx, "alter table t drop constraint short")
			require.NoError(t, err)
			_, err = r.Operator().Redrive(r.Ctx, r.Stream.Name, ops.Selection{Reason: "€€"})
			require.NoError(t, err)
			r.Drain()
			r.RequireDead(nil)

			rows, err := witness.Query(r.Ctx, `select concat_ws('|', id, "näme", raw, at at time zone 'UTC', tags[1] is null, span, page,
				case id when 'a€' then number end, path, day, third, since at time zone 'UTC') from t order by id`)
			require.NoError(t, err)
			got, err := pgx.CollectRows(rows, pgx.RowTo[string])
			require.NoError(t, err)
			require.Equal(t, []string{
				`a€|Zoë €|\x005cff|2026-03-04 05:06:07|t|-1 days +02:00:00|a<b/>|1|a\b|2026-03-04|0.3333333333333333|2026-01-01 00:00:00`,
				`b|too long €€|\x005cff|t|a\b|2026-03-04|0.3333333333333333|2026-01-01 00:00:00`,
				`c|t|x|2026-04-03|1|2026-01-01 00:00:00`,
			}, got)

			read, err := testrig.Open(&r, ingest.Options[string, value]{}).Get(r.Ctx, "a€")
			require.NoError(t, err)
			require.Equal(t, value{"Zoë €", []byte{0, '\\', 0xff}, time.Date(2026, 3, 4, 5, 6, 7, 0, time.UTC), []*string{nil}}, read)
			require.Equal(t, before, r.Query(session), "the caller's sessions keep their settings")
		})
	}
}

func TestEachKindOfStreamIsRightUnderOddSettings(t *testing.T) {
	t.Parallel()
	const table = `create type mood as enum ('é'); create table t (id bytea primary key, at timestamptz, m mood, note text default 'a\b€', span interval)`
	for name, stream := range map[string]topics.Stream{
		"append": {Append: true}, "merge": {Merge: map[string]topics.MergeRule{"at": topics.Max}}, "versioned": {Version: topics.Version{Column: "at", Rule: topics.NewerWins}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			stream.Table, stream.Partitions = "public.t", 1
			r := rigWith(t, table, stream, "client_encoding=WIN1251", "standard_conforming_strings=off", "DateStyle=Postgres, DMY", "bytea_output=escape",
				"IntervalStyle=iso_8601", "search_path=nowhere", "default_transaction_isolation=repeatable read")
			for _, day := range []string{"03", "04"} {
				r.Exec("delete from public.t where " + fmt.Sprint(stream.Append))
				r.Produce(`\x005cff|{"id":"AFz/","at":"2026-03-` + day + `T05:06:07Z","m":"é","span":"P1DT2H"}`)
				r.Drain()
			}
			r.RequireDead(nil)
			require.Equal(t, []string{"005cff|1772600767|c3a9|615c62e282ac|93600"}, r.Query(`select encode(id, 'hex'), extract(epoch from at)::int,
				encode(convert_to(m::text, 'UTF8'), 'hex'), encode(convert_to(note, 'UTF8'), 'hex'), extract(epoch from span)::int from public.t`))
		})
	}
}

func TestATimeWithoutAZoneIsInTheSessionsZone(t *testing.T) {
	t.Parallel()
	r := rigWith(t, `create table t (id int primary key, at timestamptz)`, topics.Stream{}, "TimeZone=Asia/Tokyo")
	r.Produce(`1|{"at":"2026-03-04 09:00:00"}`)
	r.Drain()
	r.RequireRows("1|2026-03-04 00:00:00+00")
}
