package database

import (
	"fmt"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/internal/cli/servers"
	"github.com/writebehind/writebehind/internal/model"
	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/internal/testkit/testrig"
	"github.com/writebehind/writebehind/sinkworker"
	"github.com/writebehind/writebehind/topics"
)

// These tests are about whose fault an error is.

// hooked is a table t (id, v) whose trigger runs a statement for each new row.
func hooked(statement string) string {
	return `create table t (id int primary key, v text);
		create function hook() returns trigger language plpgsql as $$ begin ` + statement + `; return new; end $$;
		create trigger hook before insert or update on t for each row execute function hook()`
}

func valueLines(values ...string) (lines []string) {
	for i, v := range values {
		lines = append(lines, fmt.Sprintf(`%d|{"v":%q}`, i, v))
	}
	return lines
}

const byDay = `create table t (id int, v date, primary key (id, v)) partition by range (v);
	create table t2001 partition of t for values from ('2001-01-01') to ('2002-01-01')`

func TestAValueThatAloneFailsIsADeadLetterWhateverItsCode(t *testing.T) {
	t.Parallel()
	for code, c := range map[string]struct{ table, good, bad string }{
		"42601": {`create table t (id int primary key, v text, q tsquery generated always as (to_tsquery('simple', v)) stored)`, "a", "a b"},
		"42704": {hooked("perform current_setting(new.v)"), "work_mem", "nonesuch"},
		"20000": {hooked("case new.v when 'a' then null; end case"), "a", "b"},
		"XX000": {hooked("perform pg_describe_object(new.v::oid, 1, 0)"), "1259", "1"},
		"0A000": {hooked("perform date_trunc(new.v, interval '1 day')"), "day", "week"},
		"23514": {hooked("insert into audit values (new.v::date)") + `; create table audit (day date) partition by range (day);
			create table audit2001 partition of audit for values from ('2001-01-01') to ('2002-01-01')`, "2001-05-05", "1970-01-01"},
	} {
		t.Run(code, func(t *testing.T) {
			t.Parallel()
			r := testrig.New(t, c.table, topics.Stream{Partitions: 1})
			r.Produce(valueLines(c.bad, c.good, c.bad, c.bad, c.good, c.good, c.good, c.bad)...)
			r.Drain()
			require.Equal(t, []string{"1", "4", "5", "6"}, r.Query("select id from t order by 1"))
			r.RequireDead(map[string]string{"0": code, "2": code, "3": code, "7": code})

			r.Redrive()
			r.Drain()
			require.Len(t, r.Letters(model.StateOpen), 4, "a redrive that fails again holds nothing")
		})
	}
}

func TestANewSinkJudgesALoneRecordByTheOneBeforeIt(t *testing.T) {
	t.Parallel()
	for name, stream := range map[string]topics.Stream{"state": {}, "merge": {Merge: map[string]topics.MergeRule{"n": topics.Add}}, "append": {Append: true}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			table := hooked("perform current_setting(new.v)") + "; alter table t add n int"
			if stream.Append {
				table += "; alter table t drop constraint t_pkey, alter id set default 1"
			}
			stream.Partitions = 1
			r := testrig.New(t, table, stream)
			r.Produce(`1|{"v":"work_mem","n":1}`)
			r.Drain()
			r.Produce(`2|{"v":"nonesuch"}`)
			r.Drain()
			r.RequireRows("1|work_mem|1")
			r.RequireDead(map[string]string{"2": "42704"})

			r.Produce(`3|{"v":"nonesuch"}`)
			r.StartSink().AwaitReason(r, sinkworker.Held, "0 of 0 other records passed")
		})
	}
}

func TestAStrayDateIsTheRecordsFault(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, byDay, topics.Stream{Partitions: 1, MaxBatch: 1})
	r.Produce(`[1,"1970-01-01"]|{}`, `[2,"2001-05-05"]|{}`)
	r.Drain()
	r.RequireRows("2|2001-05-05")
	r.RequireDead(map[string]string{`[1,"1970-01-01"]`: "no partition"})
}

func TestTheDatabasesFaultHoldsTheStreamAndMakesNoDeadLetter(t *testing.T) {
	t.Parallel()
	const audited = "insert into audit (id) values (new.id)"
	today := time.Now().Format(time.DateOnly)
	for name, c := range map[string]struct {
		table, says, repair string
		lines               []string
	}{
		"no partition for today": {
			table: byDay, lines: []string{`[0,"` + today + `"]|{}`, `[1,"2001-05-05"]|{}`, `[2,"2001-05-05"]|{}`},
			says: "create the partition", repair: "create table rest partition of t default",
		},
		"no partition for most records": {
			table: byDay, lines: []string{`[0,"2002-01-01"]|{}`, `[1,"2001-12-31"]|{}`, `[2,"2002-01-01"]|{}`, `[3,"2002-01-01"]|{}`},
			says: "1 of 3 other records passed", repair: "create table rest partition of t default",
		},
		"no partition of an audit table": {
			table: hooked(audited) + "; create table audit (id int, month int default 13) partition by list (month)",
			says:  "no partition", repair: "create table rest partition of audit default",
		},
		"a new column of an audit table": {
			table: hooked(audited) + "; create table audit (id int, who text not null)", says: "not-null", repair: "alter table audit alter who drop not null",
		},
		"a sequence at its end": {
			table: "create table t (id int primary key, v text, n smallserial); select setval('t_n_seq', 32767)", says: "maximum value", repair: "select setval('t_n_seq', 1)",
		},
		"a sequence beyond its column": {
			table: "create sequence s start 2147483648; create table t (id int primary key, v text, n int default nextval('s'))",
			says:  "outgrown", repair: "alter table t alter n type bigint",
		},
		"a sequence beyond an audit table's column": {
			table: hooked(audited) + "; create sequence s start 32768; create table audit (id int, n smallint default nextval('s'))",
			says:  "outgrown", repair: "alter table audit alter n type bigint",
		},
		"a missing setting": {
			table: hooked("perform current_setting('app.user')"), says: "0 of 2 other records passed", repair: "drop trigger hook on t",
		},
		"a missing function, for one record": {
			table: hooked("if new.id = 0 then perform missing(); end if"), says: "missing()", repair: "create function missing() returns void language sql as ''",
		},
		"a missing table, for one record": {
			table: hooked("if new.id = 0 then " + audited + "; end if"), says: "does not exist", repair: "create table audit (id int)",
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			if c.lines == nil {
				c.lines = valueLines("a", "b", "c")
			}
			r := testrig.New(t, c.table, topics.Stream{Partitions: 1})
			r.Produce(c.lines...)
			s := r.StartSink()
			s.AwaitReason(r, sinkworker.Held, c.says)
			s.AwaitReason(r, sinkworker.Held, "(partition 0, offset 0)")
			r.Exec(c.repair)
			r.AwaitCount(len(c.lines))
			r.RequireDead(nil)
		})
	}
}

func TestARecordThatFailsAfterTheDatabaseBrokeIsNotJudgedByThoseBeforeIt(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, hooked("insert into audit values (1)")+`; create table audit (month int) partition by list (month);
		create table first partition of audit default`, topics.Stream{Partitions: 1})
	s := r.StartSink()
	r.Produce(`1|{}`)
	r.AwaitCount(1)
	r.Exec("drop table first")
	r.Produce(`2|{}`)
	s.AwaitReason(r, sinkworker.Held, "0 of 1 other records passed")
	r.RequireDead(nil)
}

func TestAFullNotifyQueueHoldsTheStream(t *testing.T) {
	t.Parallel()
	server := testenv.StartPostgres(t, servers.PostgresOptions{BinDir: testenv.Postgres18BinDir(t), Settings: map[string]string{"max_notify_queue_pages": "64"}})
	r := testrig.Prepare(t, testenv.DatabaseOn(t, server.URL()), hooked("perform pg_notify('c', repeat('x', 7000) || new.id)"), topics.Stream{Partitions: 1, MaxBatch: 10})
	r.Init()
	listener := testenv.PoolOn(t, r.URL)
	conn, err := listener.Acquire(r.Ctx)
	require.NoError(t, err)
	defer conn.Release()
	for _, sql := range []string{"listen c", "begin"} { // a listener reads nothing while it is in a transaction
		_, err = conn.Exec(r.Ctx, sql)
		require.NoError(t, err)
	}
	r.Produce(valueLines(make([]string, 80)...)...)
	r.StartSink().AwaitReason(r, sinkworker.Held, "NOTIFY queue")
	require.NoError(t, conn.Conn().Close(r.Ctx))
	r.AwaitCount(80)
	r.RequireDead(nil)
}

func TestAnOperatorTurnsAHeldRecordIntoADeadLetter(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, hooked("if new.v = 'x' then perform missing(); end if"), topics.Stream{Partitions: 1})
	r.Produce(valueLines("a", "x", "x", "b")...)
	s, operator := r.StartSink(), r.Operator()
	for _, offset := range []int64{1, 2} {
		r.Eventually("the status names the record", func() bool {
			return strings.Contains(r.Stored().Checkpoints[0].Held, fmt.Sprintf(`key "%d" (partition 0, offset %[1]d)`, offset))
		})
		require.Len(t, r.Letters(model.StateOpen), int(offset-1))
		_, err := operator.Reject(r.Ctx, r.Stream.Name, model.Place{Offset: offset})
		require.NoError(t, err)
	}
	r.AwaitRows("0|a", "3|b")
	r.RequireDead(map[string]string{"1": "operator", "2": "operator"})
	s.Await(sinkworker.Running)

	for at, says := range map[model.Place]string{{Offset: 3}: "dealt with", {Offset: 4}: "no offset 4", {Partition: 1}: "no partition 1"} {
		_, err := operator.Reject(r.Ctx, r.Stream.Name, at)
		require.ErrorContains(t, err, says)
	}
	r.Exec("drop trigger hook on t")
	r.Redrive()
	r.AwaitCount(4)
}

// asNewRole makes a sink log in as a role that owns nothing, so that row-level security applies to it.
func asNewRole(r *testrig.Rig) func(*sinkworker.Config) {
	r.T.Helper()
	role := r.Pool.Config().ConnConfig.Database
	r.Exec(fmt.Sprintf(`create role %s; grant usage on schema writebehind to %[1]s; grant all on all tables in schema writebehind, public to %[1]s`, role))
	r.T.Cleanup(func() { r.Exec(fmt.Sprintf("drop owned by %s; drop role %[1]s", role)) })
	address, err := url.Parse(r.URL)
	require.NoError(r.T, err)
	query := address.Query()
	query.Set("role", role)
	address.RawQuery = query.Encode()
	pool := testenv.PoolOn(r.T, address.String())
	return func(c *sinkworker.Config) { c.Postgres = pool }
}

func TestRowSecurityWithoutAPolicyForTheSinkHoldsTheStream(t *testing.T) {
	t.Parallel()
	const others = "create policy a on t for insert with check (true); create policy w on t for update using (true);"
	for name, c := range map[string]struct {
		policies, line, says string
		want                 []string
	}{
		"a put":                      {line: `2|{}`, says: "to select or insert or update", want: []string{"1|a", "2|NULL"}},
		"a delete":                   {line: `1|`, says: "to select or delete"},
		"a delete of a visible row":  {policies: others + "create policy r on t for select using (true)", line: `1|`, says: "to delete"},
		"a put over a hidden row":    {policies: others, line: `1|{"v":"b"}`, says: "to select", want: []string{"1|b"}},
		"a policy for another role":  {policies: "create policy o on t to pg_monitor using (true)", line: `1|`, says: "to select or delete"},
		"a policy that matches none": {policies: "create policy o on t using (v = current_setting('app.v', true))", line: `1|`, says: "hidden from the role"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := testrig.New(t, "create table t (id int primary key, v text); insert into t values (1, 'a')", topics.Stream{Partitions: 1})
			s := r.StartSink(asNewRole(r))
			s.Await(sinkworker.Running)
			r.Exec("alter table t enable row level security;" + c.policies)
			r.Produce(c.line)
			s.AwaitReason(r, sinkworker.Held, c.says)
			r.Exec("create policy sink on t using (true)")
			r.AwaitRows(c.want...)
			r.Produce(`9|`)
			r.Eventually("a delete of no row passes", func() bool { return r.Stored().Checkpoints[0].Offset == 2 })
			r.RequireDead(nil)
		})
	}
}

func TestARecordOutsideTheSinksPolicyIsADeadLetter(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, `create table t (id int primary key, v text); insert into t values (8, 'theirs'), (9, 'ours');
		alter table t enable row level security; create policy p on t using (v = 'ours')`, topics.Stream{Partitions: 1})
	r.Produce(`1|{"v":"theirs"}`, `2|{"v":"ours"}`, `8|`, `9|`, `3|{"v":"ours"}`, `3|`)
	r.Drain(asNewRole(r))
	r.RequireRows("2|ours", "8|theirs")
	r.RequireDead(map[string]string{"1": "row-level security", "8": "hidden"})
}

func TestAWriteThatATriggerCancelsLeavesTheOneBeforeIt(t *testing.T) {
	t.Parallel()
	const table = `create table t (id int primary key, n int, v text);
		create function hook() returns trigger language plpgsql as $$ begin
			if tg_op = 'DELETE' then return case when old.v is distinct from 'keep' then old end; end if;
			if new.v = 'skip' then return null; end if; return new;
		end $$;
		create trigger hook before insert or update or delete on t for each row execute function hook()`
	for name, c := range map[string]struct {
		stream      topics.Stream
		lines, want []string
	}{
		"a put":            {lines: []string{`1|{"n":1}`, `2|{"n":1}`, `1|{"n":2,"v":"skip"}`, `2|{"n":2}`}, want: []string{"1|1|NULL", "2|2|NULL"}},
		"beside a delete":  {lines: []string{`7|`, `1|{"n":1}`, `1|{"n":2,"v":"skip"}`}, want: []string{"1|1|NULL"}},
		"a delete":         {lines: []string{`1|{"n":1,"v":"keep"}`, `1|`, `2|{"n":1}`, `2|`}, want: []string{"1|1|keep"}},
		"a change":         {stream: topics.Stream{Merge: map[string]topics.MergeRule{"n": topics.Add}}, lines: []string{`1|{"n":1}`, `1|{"n":10}`, `1|{"n":100,"v":"skip"}`}, want: []string{"1|11|NULL"}},
		"a higher version": {stream: topics.Stream{Version: topics.Version{Column: "n", Rule: topics.NewerWins}}, lines: []string{`1|{"n":1}`, `1|{"n":5,"v":"skip"}`, `1|{"n":3}`}, want: []string{"1|3|NULL"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c.stream.Partitions = 1
			r := testrig.New(t, table, c.stream)
			r.Produce(c.lines...)
			r.Drain()
			r.RequireRows(c.want...)
			r.RequireDead(nil)
		})
	}
}
