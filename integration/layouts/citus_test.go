package layouts

import (
	"context"
	"fmt"
	"net/url"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/internal/cli/ops"
	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/internal/testkit/testrig"
	"github.com/writebehind/writebehind/sinkworker"
	"github.com/writebehind/writebehind/topics"
)

// Here a worker is left as it is when a flush has committed on the coordinator alone.
func TestNothingPassesRowsThatAWorkerHasOnlyPrepared(t *testing.T) {
	t.Parallel()
	database := citus.database(t)
	r := newRig(t, database, topics.Stream{}, counters, citus.convert)
	node := parseURL(t, database)
	shard := r.Query(`select shardid from pg_dist_shard_placement where shardid = get_shard_id_for_distribution_column('t', 1)`)[0]
	node.Host = r.Query(`select nodename || ':' || nodeport from pg_dist_shard_placement where shardid = ` + shard)[0]
	// Citus's own recovery leaves a transaction alone if its name has the number of another coordinator.
	gid := "citus_99_" + r.Stream.Name
	execOn(t, node.String(), fmt.Sprintf(`begin; insert into t_%s values (1, '2026-03-01Z', 7); prepare transaction '%s'`, shard, gid))

	_, _, err := r.readRows(keyOf(1, 0))
	require.ErrorContains(t, err, gid, "a read must not answer that there is no row")
	worker := r.StartSink()
	r.Produce(keyOf(1, 0) + "|")
	r.awaitReason(worker, gid)

	execOn(t, node.String(), "commit prepared '"+gid+"'")
	r.AwaitQuery(`select next_offset from writebehind.checkpoints`, "1")
	require.Empty(t, r.Query(`select * from t`), "the delete came after the row")
	require.Empty(t, r.deadKeys())
}

func TestWhatNeedsASnapshotIsRefusedOnCitus(t *testing.T) {
	t.Parallel()
	r := newRig(t, citus.database(t), topics.Stream{}, `create table t (id int primary key, n int)`)
	type value struct{ N int }
	options := ingest.Options[int, value]{Load: func(context.Context, pgx.Tx, []int) (map[int]value, error) { return map[int]value{}, nil }}
	early, err := testrig.TryOpen(&r.Rig, options)
	require.NoError(t, err)
	r.Exec(citus.convert)

	_, err = early.Get(r.Ctx, 1)
	require.ErrorContains(t, err, "distributed by Citus")
	_, err = testrig.TryOpen(&r.Rig, options)
	require.ErrorContains(t, err, "distributed by Citus")
	_, err = r.Operator().Verify(r.Ctx, r.Stream.Name, func(ops.Difference) error { return nil })
	require.ErrorContains(t, err, "verify needs one snapshot")
}

// Citus notes each prepared transaction in pg_dist_transaction. One that changes a single shard is not
// prepared by default, and then commits on the worker before its checkpoint.
func TestAFlushOfOneShardCommitsInTwoPhases(t *testing.T) {
	t.Parallel()
	r := newRig(t, citus.database(t), topics.Stream{}, `create table t (id int primary key, n int)`, citus.convert, `insert into t values (1, 0), (2, 0)`)
	r.Begin(`lock table pg_dist_transaction in share update exclusive mode`) // recovery would clear the notes
	requirePrepared := func(line string) {
		t.Helper()
		before := len(r.Query(`select gid from pg_dist_transaction`))
		r.Produce(line)
		r.Drain()
		require.Greater(t, len(r.Query(`select gid from pg_dist_transaction`)), before, line)
	}
	requirePrepared(`1|`)
	r.Settings.Writers = map[string]sinkworker.Writer{r.Stream.Name: func(ctx context.Context, tx pgx.Tx, _ []sinkworker.Change) error {
		_, err := tx.Exec(ctx, `update t set n = n + 1 where id = 2`)
		return err
	}}
	requirePrepared(`2|{}`)
	require.Equal(t, []string{"2|1"}, r.Query(`select * from t`))
}

func TestLostConnectionsToWorkersLoseNothing(t *testing.T) {
	t.Parallel()
	const keys, rounds, cuts = 30, 40, 12
	database := citus.database(t)
	r := newRig(t, database, topics.Stream{Partitions: 3, MaxBatch: 10, Merge: map[string]topics.MergeRule{"n": topics.Add}}, counters, citus.convert)
	var lines []string
	for i := range keys * rounds {
		lines = append(lines, keyOf(i%keys, 0)+`|{"n":1}`)
	}
	r.Produce(lines...)
	r.StartSink()
	workers, cut, last := urlsIn(t, "WBTEST_CITUS_URLS")[1:], 0, ""
	testenv.Eventually(t, "all is applied", func() bool {
		applied := r.Query(`select sum(next_offset) from writebehind.checkpoints`)[0]
		if applied != last && cut < cuts {
			execOn(t, workers[cut%len(workers)], fmt.Sprintf(`select pg_terminate_backend(pid) from pg_stat_activity
				where datname = '%s' and backend_type = 'client backend'`, parseURL(t, database).Path[1:]))
			cut, last = cut+1, applied
		}
		_, err := r.Pool.Exec(r.Ctx, `select recover_prepared_transactions()`) // its own connection may have been cut
		return err == nil && applied == fmt.Sprint(len(lines))
	})
	require.Equal(t, cuts, cut)
	r.Pool.Reset()
	_, _, err := r.readRows(keyOf(0, 0)) // it waits for the workers
	require.NoError(t, err)
	require.Equal(t, []string{fmt.Sprintf("%d|%d|%[2]d", keys, rounds)}, r.Query(`select count(*), min(n), max(n) from t`))
	require.Empty(t, r.deadKeys())
}

func TestAnOrdinaryRoleWritesAndReadsOnCitus(t *testing.T) {
	t.Parallel()
	database, role := citus.database(t), testenv.Name(t)
	r := newRig(t, database, topics.Stream{}, `create table t (id int primary key, n int)`, citus.convert, `create role `+role+` login password 'test'`,
		`grant select, insert, update, delete on t to `+role)
	r.Exec(`grant usage on schema writebehind to ` + role + `; grant all on all tables in schema writebehind to ` + role)
	t.Cleanup(func() { execOn(t, database, `drop owned by `+role+`; drop role `+role) })
	address := parseURL(t, database)
	address.User = url.UserPassword(role, "test")
	r.Pool = testenv.PoolOn(t, address.String())

	require.Empty(t, r.faults())
	r.Produce(`1|{"n":1}`, `2|{"n":2}`, `3|`)
	r.Drain()
	read, _, err := r.readRows("1", "3")
	require.NoError(t, err)
	require.Equal(t, []string{`{"n":1}`, ""}, read)
}

func TestAReferenceTable(t *testing.T) {
	t.Parallel()
	r := newRig(t, citus.database(t), topics.Stream{}, `create table t (id int primary key, n int, number bigserial)`, `select create_reference_table('t')`)
	require.Empty(t, r.faults())
	r.Produce(`1|{"n":1}`, `2|{"n":2}`)
	r.Drain()
	r.Produce(`1|{"n":3}`, `2|`)
	r.Drain()
	read, _, err := r.readRows("1", "2")
	require.NoError(t, err)
	require.Equal(t, []string{`{"n":3,"number":1}`, ""}, read)
}

func TestAMissingPartitionOnCitusHoldsTheStream(t *testing.T) {
	t.Parallel()
	r := newRig(t, citus.database(t), topics.Stream{}, counters+` partition by range (at);
		create table old partition of t for values from (minvalue) to ('2020-01-01')`, citus.convert)
	worker := r.StartSink()
	r.Produce(fmt.Sprintf(`[1,%q]|{"n":1}`, time.Now().UTC().Format(time.RFC3339)))
	r.awaitReason(worker, "create the partition")
	r.Exec(`create table rest partition of t default`)
	r.AwaitQuery(`select n from t`, "1")
}
