package integration

import (
	"context"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/internal/cli/servers"
	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/internal/testkit/testrig"
	"github.com/writebehind/writebehind/topics"
)

func scoresFrom(table string) func(context.Context, pgx.Tx, []int64) (map[int64]score, error) {
	return func(ctx context.Context, tx pgx.Tx, keys []int64) (map[int64]score, error) {
		rows, _ := tx.Query(ctx, "select id, name, points from "+table+" where id = any ($1)", pgx.QueryExecModeExec, keys) // ForEachRow reports the error
		found, id, s := map[int64]score{}, int64(0), score{}
		_, err := pgx.ForEachRow(rows, []any{&id, &s.Name, &s.Points}, func() error { found[id] = s; return nil })
		return found, err
	}
}

func TestAReadDuringARewriteFindsTheRow(t *testing.T) {
	t.Parallel()
	const (
		plain       = adaTable + `; create table other as table t; create view seen as table other`
		partitioned = `create table t (id bigint primary key, name text, points bigint) partition by range (id);
			create table low partition of t for values from (0) to (10); create table high partition of t default; insert into t values (1, 'ada', 7)`
	)
	reload := func(table string) string {
		return "truncate " + table + "; insert into " + table + " values (1, 'ada', 7)"
	}
	for name, c := range map[string]struct{ table, rewrite, loadFrom string }{
		"alter":               {plain, "alter table t alter points type int", ""},
		"reload":              {plain, reload("t"), ""},
		"partition":           {partitioned, reload("low"), ""},
		"Load, alter":         {plain, "alter table t alter points type int", "t"},
		"Load, partition":     {partitioned, reload("low"), "t"},
		"Load, behind a view": {plain, reload("other"), "seen"},
		"Load, a new table":   {plain, "alter table other rename to old; create table other as table old", "other"},
		"Load, a swap": {plain + "; create table spare (like other)",
			"insert into spare table other; alter table other rename to old; alter table spare rename to other", "other"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := testrig.New(t, c.table, topics.Stream{Partitions: 1})
			var options scoreOptions
			if c.loadFrom != "" {
				options.Load = scoresFrom(c.loadFrom)
			}
			updateDuring(r, c.rewrite, r, testrig.Open(r, options))
		})
	}
}

const adaTable = scoresTable + `; insert into t values (1, 'ada', 7)`

func TestAReadDuringARewriteOnEveryServer(t *testing.T) {
	t.Parallel()
	onEveryServer(t, func(t *testing.T, url string) {
		r := testrig.Prepare(t, url, adaTable, topics.Stream{Partitions: 1})
		r.Init()
		for _, options := range []scoreOptions{{}, {Load: scoresFrom("t")}} {
			updateDuring(r, "truncate t; insert into t values (1, 'ada', 7)", r, testrig.Open(r, options))
			r.Drain()
		}
	})
}

func TestAReadDuringARewriteOnAReplicaWithColumnGrants(t *testing.T) {
	t.Parallel()
	primary := testenv.StartPostgres(t, servers.PostgresOptions{})
	r := testrig.Prepare(t, primary.URL(), adaTable, topics.Stream{Partitions: 1})
	r.Init()
	r.Exec(`create role reader; grant select (id, name, points) on t to reader;
		grant usage on schema writebehind to reader; grant select on all tables in schema writebehind to reader`)
	standby := testenv.Standby(t, primary)
	replica := *r
	replica.Pool = testenv.PoolOn(t, standby.URL())
	config := replica.Pool.Config()
	config.ConnConfig.RuntimeParams["role"] = "reader"
	reader, err := pgxpool.NewWithConfig(r.Ctx, config)
	require.NoError(t, err)
	t.Cleanup(reader.Close)

	for _, options := range []scoreOptions{{}, {Load: scoresFrom("t")}} {
		require.NoError(t, standby.CatchUp(r.Ctx))
		scores := testrig.Open(r, options, func(c *ingest.Config) { c.Postgres = reader })
		// Switching the log sends the open transaction's lock to the replica.
		updateDuring(r, "truncate t; insert into t values (1, 'ada', 7); select pg_switch_wal()", &replica, scores)
		r.Drain()
	}
}

// updateDuring adds a point to row 1, with a read that has to wait for a rewrite which leaves the row
// as (ada, 7). readFrom is the server that the store reads.
func updateDuring(r *testrig.Rig, rewrite string, readFrom *testrig.Rig, scores *ingest.Store[int64, score]) {
	r.T.Helper()
	rewriting := r.Begin(rewrite)
	r.Eventually("the rewrite has its lock", func() bool {
		return len(readFrom.Query(`select 1 from pg_locks l join pg_database d on d.oid = l.database
			where datname = current_database() and mode = 'AccessExclusiveLock'`)) > 0
	})

	updated := make(chan error, 1)
	go func() {
		_, err := scores.Update(r.Ctx, 1, func(s score, _ bool) (score, error) { return score{s.Name, s.Points + 1}, nil })
		updated <- err
	}()
	r.Eventually("the read waits for the lock", func() bool {
		return len(readFrom.Query(`select 1 from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock' and query like '%points%'`)) > 0
	})
	require.NoError(r.T, rewriting.Commit(r.Ctx))
	require.NoError(r.T, <-updated)
	require.Equal(r.T, score{"ada", 8}, get(r, scores, 1))
}
