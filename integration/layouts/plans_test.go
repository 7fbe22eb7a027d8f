package layouts

import (
	"fmt"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/internal/postgres"
	"github.com/writebehind/writebehind/internal/postgres/pg"
	"github.com/writebehind/writebehind/internal/row"
	"github.com/writebehind/writebehind/topics"
)

// work is what one transaction did to the tables in schema public. Postgres locks each table that it plans for.
type work struct{ tablesLocked, rowsRead int }

const selectWork = `
	select (select count(distinct relation) from pg_locks l join pg_class c on c.oid = l.relation
	         where pid = pg_backend_pid() and relkind = 'r' and relnamespace = 'public'::regnamespace),
	       (select sum(pg_stat_get_xact_tuples_returned(oid)) from pg_class where relnamespace = 'public'::regnamespace)`

// measure runs statements on a new connection, whose counts start at zero, and rolls them back.
func (r *rig) measure(statements ...pg.Statement) work {
	r.T.Helper()
	r.Pool.Reset()
	conn, err := r.Pool.Acquire(r.Ctx)
	require.NoError(r.T, err)
	defer conn.Release()
	results, err := pg.Send(r.Ctx, conn.Conn().PgConn(), slices.Concat([]pg.Statement{{SQL: "begin"}}, statements, []pg.Statement{{SQL: selectWork}, {SQL: "rollback"}})...)
	require.NoError(r.T, err)
	fields := results[len(results)-2].Rows[0]
	locked, _ := row.ParseInt(fields[0])
	read, _ := row.ParseInt(fields[1])
	return work{int(locked), int(read)}
}

// requireCostOfKeys checks each statement that a miss or a flush sends for keys that lie in some tables.
func (r *rig) requireCostOfKeys(tables int, texts ...string) {
	r.T.Helper()
	m, err := postgres.LoadMapping(r.Ctx, r.Pool, r.Stream.Name, r.Stored().Definition)
	require.NoError(r.T, err)
	var keys []row.Key
	var puts, deletes []row.Step
	for _, text := range texts {
		key, err := m.ReadKey([]byte(text))
		require.NoError(r.T, err)
		cells := make([]row.Cell, m.Width())
		require.NoError(r.T, m.Parse(&key, []byte(`{"v":1}`), cells))
		m.SetKey(&key, cells)
		keys, puts, deletes = append(keys, key), append(puts, row.Step{Row: cells}), append(deletes, row.Step{Row: cells, Delete: true})
	}
	for name, statements := range map[string][]pg.Statement{
		"read": {postgres.Select(row.NewView(m, row.ViewOptions{}), keys)},
		"lock": postgres.LockVersions(m, keys), "put": postgres.Writes(m, puts), "delete": postgres.Writes(m, deletes),
	} {
		did := r.measure(append([]pg.Statement{postgres.ByIndex(m)}, statements...)...)
		assert.LessOrEqual(r.T, did.tablesLocked, tables, name)
		assert.LessOrEqual(r.T, did.rowsRead, 6*len(keys), name)
		require.Positive(r.T, did.rowsRead, name)
	}
}

var versioned = topics.Stream{Version: topics.Version{Column: "v", Rule: topics.NewerWins}}

func TestCostFollowsThePartitionsOfTheKeys(t *testing.T) {
	onEach(t, []server{plain, noMerge}, func(t *testing.T, s server) {
		ddl := `create table t (id int, at timestamptz, v int, primary key (id, at)) partition by range (at);`
		for day := 1; day <= 28; day++ {
			ddl += fmt.Sprintf(`create table t%[1]d partition of t for values from ('2026-03-%[1]dZ') to ('2026-03-%[2]dZ');`, day, day+1)
		}
		r := newRig(t, s.database(t), versioned, ddl,
			`insert into t select id, '2026-03-01Z'::timestamptz + d * interval '24 hours', 0 from generate_series(1, 200) id, generate_series(0, 27) d; analyze t`)
		r.requireCostOfKeys(1, keyOf(5, 9))
		r.requireCostOfKeys(2, keyOf(5, 0), keyOf(6, 0), keyOf(7, 27))

		r.Exec(`insert into t select 1, '2026-03-05Z'::timestamptz + s * interval '1 second', 0 from generate_series(1, 1100) s`)
		var instants []string
		for s := 1; s <= 1100; s++ {
			instants = append(instants, fmt.Sprintf(`[1,"2026-03-05T00:%02d:%02dZ"]`, s/60, s%60))
		}
		r.requireCostOfKeys(1, instants...)
	})
}

func TestStaleStatisticsCauseNoScan(t *testing.T) {
	onEach(t, []server{plain, noMerge}, func(t *testing.T, s server) {
		for name, c := range map[string]struct {
			indexes, spelling string
			key               []string
		}{
			"a primary key":   {`alter table t add primary key (id)`, `%d`, []string{"id"}},
			"a partial index": {`create unique index on t (id) where gone is null`, `%d`, []string{"id"}},
			"in order":        {`alter table t add primary key (tenant, id); create unique index on t (gone)`, `[1,%d]`, []string{"tenant", "id"}},
			"two columns":     {`alter table t add primary key (tenant, id); create index on t (v)`, `[1,%d]`, []string{"tenant", "id"}},
		} {
			if name == "a partial index" && s.name == noMerge.name {
				continue // a limit that the manual states
			}
			t.Run(name, func(t *testing.T) {
				var keys []string
				for id := range 50 {
					keys = append(keys, fmt.Sprintf(c.spelling, id*7+1))
				}
				const fill = `insert into t select 1, id, 0 from generate_series(1, 5000) id;`
				stream := versioned
				stream.Key = c.key
				r := newRig(t, s.database(t), stream, `create table t (tenant int, id int, v int, gone date) with (autovacuum_enabled = off)`, c.indexes)
				// Statistics that were taken while the table had pages but no rows say that it is empty at any size.
				r.Exec(fill + `delete from t`)
				r.Exec(`vacuum (analyze, truncate off) t`)
				r.Exec(fill)
				r.requireCostOfKeys(1, keys...)
				r.requireCostOfKeys(1, keys[0])
			})
		}
	})
}
