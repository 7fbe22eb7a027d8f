package layouts

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/topics"
)

func TestAppendStreams(t *testing.T) {
	onEach(t, []server{plain, citus, timescale}, func(t *testing.T, s server) {
		r := newRig(t, s.database(t), topics.Stream{Append: true}, `create table t (id int not null, at timestamptz not null, n int default 7 check (n > 0),
			tags text[], number bigserial, made timestamptz default clock_timestamp())`, s.convert)
		require.Empty(t, r.faults())
		const at = `"at":"2026-03-01T00:00:00Z"`
		for _, values := range [][]string{
			{`"id":1,"n":1`, `"id":1,"n":1`},                     // binary COPY
			{`"id":1,"tags":["a"]`, `"id":2,"tags":null`},        // text COPY
			{`"id":1,"n":2`, `"id":3,"number":0`},                // INSERT, for the defaults
			{`"id":4,"n":-1`, `"id":4,"n":4`, `"id":null,"n":1`}, // two are refused
		} {
			var lines []string
			for _, value := range values {
				lines = append(lines, "k|{"+at+","+value+"}")
			}
			r.Produce(lines...)
			r.Drain()
			r.Exec(s.settle)
		}
		require.Equal(t, []string{"1|1|NULL", "1|1|NULL", "1|2|NULL", "1|7|{a}", "2|7|NULL", "3|7|NULL", "4|4|NULL"}, r.Query(`select id, n, tags from t order by 1, 2`))
		require.Equal(t, []string{"7|7"}, r.Query(`select count(distinct number), count(made) from t`))
		require.Len(t, r.deadKeys(), 2)
	})
}

// No other record passes here, so the sink cannot learn by experiment whose fault these are.
func TestARowThatBreaksAConstraintIsADeadLetterByItself(t *testing.T) {
	onEach(t, []server{noMerge, citus, timescale}, func(t *testing.T, s server) {
		r := newRig(t, s.database(t), topics.Stream{}, `create table t (id int, at timestamptz, n int not null check (n > 0), primary key (id, at))`, s.convert)
		r.Produce(keyOf(1, 0)+`|{}`, keyOf(2, 0)+`|{"n":0}`)
		r.Drain()
		require.Equal(t, []string{"23502", "23514"}, r.Query(`select substring(reason from 'SQLSTATE (\w+)') from writebehind.dead_letters order by "offset"`))
	})
}

func TestEvolveAddsColumns(t *testing.T) {
	onEach(t, []server{citus, timescale}, func(t *testing.T, s server) {
		for _, appends := range []bool{false, true} {
			r := newRig(t, s.database(t), topics.Stream{Foreign: true, ValueFormat: topics.FormatConnect, Evolve: true, Append: appends},
				`create table t (id int, at timestamptz, primary key (id, at))`, s.convert, `insert into t values (1, '2026-03-01Z')`, s.settle)
			record := func(id int, field string) string {
				return fmt.Sprintf(`%s|{"schema":{"type":"struct","fields":[{"field":"id","type":"int32"},{"field":"at","type":"string"},`+
					`{"field":%q,"type":"int64","optional":true}]},"payload":{"id":%d,"at":"2026-03-01T00:00:00Z",%[2]q:5}}`, keyOf(id, 0), field, id)
			}
			r.Produce(record(2, "a"), record(3, "b"))
			want := []string{"1|NULL|NULL", "2|5|NULL", "3|NULL|5"}
			if !appends {
				r.Produce(record(1, "b"))
				want[0] = "1|NULL|5"
			}
			r.Drain()
			require.Equal(t, want, r.Query(`select id, a, b from t order by 1`))
		}
	})
}

func TestAChildWaitsForTheStreamOfItsParent(t *testing.T) {
	onEach(t, []server{noMerge, citus, timescale}, func(t *testing.T, s server) {
		shared := ""
		if s.name == citus.name {
			shared = `select create_reference_table('p')`
		}
		r := newRig(t, s.database(t), topics.Stream{}, `create table p (id int primary key)`, shared,
			`create table t (id int, at timestamptz, p int references p, primary key (id, at))`, s.convert)
		parents := *r
		parents.Stream = topics.Stream{Name: r.Stream.Name + "_p", Table: "p", Partitions: 1}
		parents.Init()
		parents.Produce(`1|{}`)
		r.Produce(keyOf(1, 0) + `|{"p":1}`)
		r.awaitReason(r.StartSink(), parents.Stream.Name)
		parents.Drain()
		r.AwaitQuery(`select p from t`, "1")
		require.Empty(t, r.deadKeys())
	})
}

// On a compressed table the two rows lie in one batch, which the other transaction is decompressing.
func TestAFlushGivesWayToALockedRowAndLosesNothing(t *testing.T) {
	onEach(t, []server{noMerge, citus, timescale}, func(t *testing.T, s server) {
		r := newRig(t, s.database(t), topics.Stream{Merge: map[string]topics.MergeRule{"n": topics.Add}}, counters, s.convert,
			`insert into t values (1, '2026-03-01Z', 0), (1, '2026-03-01 00:30Z', 0)`, s.settle)
		other := r.Begin(`update t set n = n + 10 where id = 1`)
		r.Produce(keyOf(1, 0)+`|{"n":1}`, `[1,"2026-03-01T00:30:00Z"]|`)
		r.awaitReason(r.StartSink(), "waiting for a lock")
		require.NoError(t, other.Commit(r.Ctx))
		r.AwaitQuery(`select n from t`, "11")
	})
}

// The trigger holds the flush's statement between its snapshot and its search for compressed rows.
func TestAFlushFindsARowThatIsDecompressedMeanwhile(t *testing.T) {
	t.Parallel()
	r := newRig(t, timescale.database(t), topics.Stream{Merge: map[string]topics.MergeRule{"n": topics.Add}}, counters, timescale.convert,
		`insert into t values (1, '2026-03-01Z', 0)`, timescale.settle, `
		create table gate (pid int);
		create function linger() returns trigger language plpgsql as $$ begin
			while exists (select from gate where pid <> pg_backend_pid()) loop perform pg_sleep(0.02); end loop; return null; end $$;
		create trigger linger before update on t for each statement execute function linger();
		insert into gate values (0)`)
	r.Produce(keyOf(1, 0) + `|{"n":1}`)
	r.StartSink()
	r.AwaitQuery(`select count(*) from pg_stat_activity where datname = current_database() and wait_event = 'PgSleep'`, "1")
	r.Exec(`delete from gate; update t set n = n + 10 where id = 1`)
	r.AwaitQuery(`select next_offset from writebehind.checkpoints`, "1")
	require.Equal(t, []string{"11"}, r.Query(`select n from t`))
}

// Each partition's flush must decompress the batch that the others are decompressing too.
func TestFlushesAndCompressionAtOnceLoseNothing(t *testing.T) {
	t.Parallel()
	const keys, rounds = 40, 50
	r := newRig(t, timescale.database(t), topics.Stream{Partitions: 4, MaxBatch: 10, Merge: map[string]topics.MergeRule{"n": topics.Add}},
		counters, createHypertable, `alter table t set (timescaledb.compress, timescaledb.compress_segmentby = '')`)
	var lines []string
	for i := range keys * rounds {
		lines = append(lines, keyOf(i%keys, 0)+`|{"n":1}`)
	}
	r.Produce(lines...)
	r.StartSink()
	compressions := 0
	testenv.Eventually(t, "all is applied", func() bool {
		if _, err := r.Pool.Exec(r.Ctx, timescale.settle); err == nil { // it gives up when it meets a flush
			compressions++
		}
		return r.Query(`select sum(next_offset) from writebehind.checkpoints`)[0] == fmt.Sprint(len(lines))
	})
	t.Logf("%d compressions", compressions)
	require.Equal(t, []string{fmt.Sprintf("%d|%d|%[2]d", keys, rounds)}, r.Query(`select count(*), min(n), max(n) from t`))
	require.Empty(t, r.deadKeys())
}
