package database

import (
	"fmt"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/writebehind/writebehind/internal/journal"
	"github.com/writebehind/writebehind/internal/postgres"
	"github.com/writebehind/writebehind/internal/sinkdb"
	"github.com/writebehind/writebehind/internal/testkit/testrig"
	"github.com/writebehind/writebehind/sinkworker"
	"github.com/writebehind/writebehind/topics"
)

// These tests are about the other users of the database, whom a sink must not harm.

func replay(r *testrig.Rig) {
	r.T.Helper()
	_, err := r.Operator().Replay(r.Ctx, r.Stream.Name, time.Time{})
	require.NoError(r.T, err)
}

// producePartial writes a record that leaves the other columns as they are.
func producePartial(r *testrig.Rig, line string) {
	r.T.Helper()
	record := r.Records(line)[0]
	record.Headers = append(record.Headers, kgo.RecordHeader{Key: journal.HeaderAbsent, Value: []byte(journal.AbsentKeep)})
	r.Send(record)
}

func TestAFlushGivesWayToALockAndAppliesWhatComesBeforeIt(t *testing.T) {
	t.Parallel()
	const rows = `; insert into t select i, 'old', 0 from generate_series(0, 499) i`
	for name, c := range map[string]struct {
		table, lock string
		stream      topics.Stream
	}{
		"a row":           {table: scoresTable + rows, lock: "update t set name = 'app' where id = 400"},
		"a versioned row": {table: scoresTable + rows, lock: "select from t where id = 400 for share", stream: topics.Stream{Version: topics.Version{Column: "points", Rule: topics.NewerWins}}},
		"a row that a trigger writes": {lock: "update totals set n = n", table: scoresTable + rows + `; create table totals as select 0 as n;
			create function f() returns trigger language plpgsql as 'begin update totals set n = n + 1; return new; end';
			create trigger f after update on t for each row when (new.id = 400) execute function f()`},
		"a merged row": {table: scoresTable + rows, lock: "delete from t where id = 400", stream: topics.Stream{Merge: map[string]topics.MergeRule{"points": topics.Add}}},
		"a new key":    {table: scoresTable + rows + "; delete from t where id = 400", lock: "insert into t values (400, 'app', 0)"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c.stream.Partitions = 1
			r := testrig.New(t, c.table, c.stream)
			app := r.Begin(c.lock)

			r.Produce(onePointEach(500)...)
			s := r.StartSink()
			s.AwaitReason(r, sinkworker.Waiting, `key "400" (partition 0, offset 400)`)
			require.Equal(t, []string{"400"}, r.Query("select count(*) from t where points = 1"))
			// The waiting flush holds no other row, so this neither waits nor closes a deadlock.
			_, err := app.Exec(r.Ctx, "select from t where id <> 400 for update nowait")
			require.NoError(t, err)
			require.NoError(t, app.Commit(r.Ctx))
			r.Eventually("the rest is applied", func() bool { return r.Query("select count(*) from t where points = 1")[0] == "500" })
			r.RequireDead(nil)
		})
	}
}

func TestAnApplicationIsNotTheVictimOfADeadlockWithAFlush(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, scoresTable+`; insert into t select i, 'old', 0 from generate_series(0, 499) i`, topics.Stream{Partitions: 1})
	// A flush that sat out the default deadlock_timeout would be too late for this transaction's own check.
	app := r.Begin("set local deadlock_timeout = '900ms'; update t set name = 'app' where id = 499")
	r.Produce(onePointEach(500)...)
	r.StartSink()
	r.Eventually("a flush waits for the row", func() bool {
		return len(r.Query("select from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'")) > 0
	})
	_, err := app.Exec(r.Ctx, "update t set name = 'app'")
	require.NoError(t, err)
	require.NoError(t, app.Commit(r.Ctx))
	r.Eventually("all is applied", func() bool { return r.Query("select count(*) from t where points = 1")[0] == "500" })
}

func TestAFlushWaitsForALockLessThanDeadlockTimeout(t *testing.T) {
	t.Parallel()
	for setting, want := range map[string]string{"deadlock_timeout=1s": "250ms", "deadlock_timeout=100ms": "25ms", "deadlock_timeout=1min": "250ms", "lock_timeout=90ms": "90ms"} {
		t.Run(setting, func(t *testing.T) {
			t.Parallel()
			r := rigWith(t, `create table t (id int primary key, seen text default current_setting('lock_timeout'))`, topics.Stream{}, setting)
			r.Produce(`1|{}`)
			r.Drain()
			r.RequireRows("1|" + want)
		})
	}
}

func TestAReplayRepeatsNoDeleteOfAKeyThatWasWrittenAgain(t *testing.T) {
	t.Parallel()
	const tables = `create table t (id int primary key, name text, n int check (n > 0), theirs text, number serial);
		create table orders (t int references t on delete cascade); create table notes (t int references t on delete set null)`
	owned := []string{"name", "n", "number"}
	for name, stream := range map[string]topics.Stream{
		"in one window":  {Columns: owned},
		"across windows": {Columns: owned, MaxBatch: 1},
		"versioned":      {Columns: owned, Version: topics.Version{Column: "n", Rule: topics.NewerWins}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			stream.Partitions = 1
			r := testrig.New(t, tables, stream)
			r.Produce(`1|{"name":"a","n":5,"number":77}`, `2|{"name":"a","n":5}`, `3|{"n":1}`, `4|{"n":1}`, `1|`, `2|`, `3|`, `4|`,
				`1|{"n":4}`, `4|{"n":-1}`, `1|`, `1|{"name":"b","n":1}`)
			producePartial(r, `2|{"n":2}`)
			r.Drain()
			r.Exec(`update t set theirs = 'kept'; insert into orders values (1), (2); insert into notes values (1), (2)`)
			want := r.Rows()
			require.Len(t, want, 2)

			// The table is as an old backup of the stream's own columns would have it.
			r.Exec(`update t set name = 'a', n = 5; insert into t values (3, null, 1), (4, null, 1)`)
			replay(r)
			replay(r) // one that starts during another must look as far as that one did
			r.Drain()
			r.RequireRows(want...)
			require.Equal(t, []string{"2|2"}, r.Query("select (select count(*) from orders), count(t) from notes"))

			r.Produce(`1|`, `1|{"n":9}`)
			r.Drain()
			require.Equal(t, []string{"2"}, r.Query("select t from orders"), "a new delete takes effect")
		})
	}
}

func TestAReplayLeavesADeletedKeyThatOthersHaveBuiltOnAgain(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, `create table t (id int primary key, name text unique); create table orders (t int references t on delete cascade);
		create table "Notes" ("on" text references t (name) on delete set null)`, topics.Stream{Partitions: 1})
	r.Produce(`1|{"name":"old"}`, `1|`, `2|`, `3|`, `4|`)
	r.Drain()
	r.Exec(`insert into t values (1, 'a'), (2, 'b'), (3, 'c'); insert into orders values (1); insert into "Notes" values ('b')`)
	done, err := r.Operator().Replay(r.Ctx, r.Stream.Name, time.Time{})
	require.NoError(t, err)
	require.Regexp(t, `left alone: 2, such as ("1", "2"|"2", "1")`, done.Notes)
	r.Drain()
	r.RequireRows("1|a", "2|b")
	require.Equal(t, []string{"1|b"}, r.Query(`select * from orders, "Notes"`))

	r.Produce(`1|`)
	r.Drain()
	r.RequireRows("2|b")
}

func TestAColumnTriggerFiresOnlyForRowsThatSetItsColumn(t *testing.T) {
	t.Parallel()
	const trigger = `; insert into t values (1, 0, 'a', 0), (2, 0, 'b', 0), (3, 0, 'c', 0), (4, 0, 'd', 0);
		create function f() returns trigger language plpgsql as 'begin new.fired = old.fired + 1; return new; end';
		create trigger f before update of email on %s for each row execute function f()`
	const plain = `create table t (id int primary key, n int, email text, fired int)`
	for name, c := range map[string]struct {
		table  string
		stream topics.Stream
	}{
		"merge":         {table: plain + fmt.Sprintf(trigger, "t"), stream: topics.Stream{Merge: map[string]topics.MergeRule{"n": topics.Add}}},
		"partial":       {table: plain + fmt.Sprintf(trigger, "t")},
		"a second key":  {table: plain + "; create unique index on t (email)" + fmt.Sprintf(trigger, "t")},
		"on a fragment": {table: plain + " partition by range (id); create table part partition of t default" + fmt.Sprintf(trigger, "part")},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c.stream.Partitions = 1
			r := testrig.New(t, c.table, c.stream)
			for _, line := range []string{`1|{"n":1}`, `2|{"email":"x"}`, `3|{"n":1}`} {
				producePartial(r, line)
			}
			r.Produce(`4|`)
			r.Drain()
			r.RequireRows("1|1|a|0", "2|0|x|1", "3|1|c|0")
		})
	}
}

func TestASinkEndsOnlyAStalledFlush(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, scoresTable, topics.Stream{Partitions: 4})
	stored, db := r.Stored(), postgres.NewSink(r.Pool)
	var others []*pgx.Conn
	for partition, sql := range []string{
		"update writebehind.checkpoints set held = null where partition = 0",
		"set application_name = writebehind; delete from writebehind.checkpoints where partition = 1",
		"select from writebehind.checkpoints where partition = 2 for update",
	} {
		conn, err := pgx.Connect(r.Ctx, r.URL)
		require.NoError(t, err)
		defer conn.Close(r.Ctx)
		require.NoError(t, conn.PgConn().Exec(r.Ctx, "begin; "+sql).Close(), partition)
		others = append(others, conn)
	}
	m, err := db.Mapping(r.Ctx, stored.Name, stored.Definition)
	require.NoError(t, err)
	flush, _, err := db.Begin(r.Ctx, sinkdb.Start{Stream: stored.Name, Mapping: m, From: stored.Checkpoints[3]})
	require.NoError(t, err)
	defer flush.Rollback(r.Ctx)

	r.Eventually("the flush, which began last, is old enough to be ended", func() bool {
		evicted, err := db.EvictStalled(r.Ctx, stored.Name, 3)
		require.NoError(t, err)
		return evicted
	})
	for partition, conn := range others {
		evicted, err := db.EvictStalled(r.Ctx, stored.Name, int32(partition))
		require.NoError(t, err)
		require.False(t, evicted)
		require.NoError(t, conn.Ping(r.Ctx))
	}
}
