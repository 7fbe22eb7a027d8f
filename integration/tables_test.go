package integration

import (
	"encoding/json"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/internal/testkit/testrig"
	"github.com/writebehind/writebehind/sinkworker"
	"github.com/writebehind/writebehind/topics"
)

type tableCase struct {
	table   string
	stream  topics.Stream
	records []string
	query   string
	rows    []string
	dead    map[string]string
}

// run applies the records in one window, again a key at a time, and again without MERGE.
func (c tableCase) run(t *testing.T) {
	t.Parallel()
	for _, way := range []struct {
		maxBatch int
		merge    string
	}{{10_000, "on"}, {1, "on"}, {10_000, "off"}} {
		c.stream.Partitions, c.stream.MaxBatch = 1, way.maxBatch
		r := testrig.New(t, c.table, c.stream)
		setMerge(r, way.merge)
		r.Produce(c.records...)
		r.Drain()
		if c.query == "" {
			c.query = "select * from t order by 1"
		}
		require.Equal(t, c.rows, r.Query(c.query), "%+v", way)
		r.RequireDead(c.dead)
	}
}

func TestTableShapes(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]tableCase{
		"quoted names and text like SQL": {
			table:   `create schema "A b"; create table "A b"."x"";$1" ("I'd" text primary key, "select" text, "%s" int default 3)`,
			stream:  topics.Stream{Table: `"A b"."x"";$1"`},
			records: []string{`o'1|{"select":"'); drop table t; --"}`, `o2|{"%s":1}`},
			query:   `select * from "A b"."x"";$1" order by 2`, rows: []string{"o'1|'); drop table t; --|3", "o2|NULL|1"},
		},
		"fields match exactly, then ignoring case": {
			table:   `create table t (id int primary key, "Ab" int, "aB" int, c int)`,
			records: []string{`1|{"Ab":1,"aB":2,"C":3}`, `2|{"ab":1}`, `3|{"c":1,"C":2}`, `4|{"d":1}`, `5|{"ID":"05"}`},
			rows:    []string{"1|1|2|3", "5|NULL|NULL|NULL"}, dead: map[string]string{"2": "several columns", "3": "two fields", "4": "no column"},
		},
		"absent, null and computed defaults": {
			table: `create domain d as int default 8; create table t (id int primary key, a text, b int default 2 + 3, c d, s serial, at timestamptz default now());
				insert into t values (1, 'x', 9, 9, 90, '2020-01-01Z'), (4, 'x', 9, 9, 90, '2020-01-01Z')`,
			records: []string{`1|{}`, `2|{"b":null,"c":1,"s":70}`, `2|{"b":null}`, `3|{"a":"z"}`, `4|`, `4|{}`},
			query:   `select id, a, b, c, greatest(s, 50), at < '2021-01-01' from t order by 1`,
			rows:    []string{"1|NULL|5|8|90|t", "2|NULL|NULL|8|70|f", "3|z|5|8|50|f", "4|NULL|5|8|50|f"},
		},
		"columns of others, which may not be null": {
			table:   `create table t (id int primary key, n int, owner text not null); insert into t values (1, 0, 'me')`,
			stream:  topics.Stream{Columns: []string{"n"}},
			records: []string{`1|{"n":1}`, `2|{"n":2}`, `3|{"owner":"you"}`},
			rows:    []string{"1|1|me"}, dead: map[string]string{"2": "owner", "3": "not among the stream's columns"},
		},
		"a unique key beside an identity": {
			table:   `create table t (n int generated always as identity primary key, email text unique, v int, twice int generated always as (2 * v) stored)`,
			stream:  topics.Stream{Key: []string{"email"}},
			records: []string{`a|{"v":1,"n":99,"twice":0}`, `b|{"v":2}`, `a|{"v":3}`},
			query:   `select email, v, twice, n < 3 from t order by 1`, rows: []string{"a|3|6|t", "b|2|4|t"},
		},
		"a partitioned table of keys alone": {
			table: `create table t (id int generated always as identity, day date, primary key (id, day)) partition by range (day);
				create table march partition of t for values from ('2026-03-01') to ('2026-04-01'); insert into t overriding system value values (3, '2026-03-03')`,
			records: []string{`[1,"2026-03-01"]|{}`, `[2,"2026-04-01"]|{}`, `[1,"2026-03-01"]|{"id":1}`, `[3,"2026-03-03"]|`},
			rows:    []string{"1|2026-03-01"}, dead: map[string]string{`[2,"2026-04-01"]`: "no partition"},
		},
		"keys that the column cannot hold": {
			table:   `create type mood as enum ('calm'); create table t (s varchar(2), n smallint, m mood, primary key (s, n, m))`,
			records: []string{`["ab",1,"calm"]|{}`, `["ab ",1,"calm"]|{}`, `["a",99999,"calm"]|`, `["a",1,"lost"]|{}`},
			rows:    []string{"ab|1|calm"},
			dead:    map[string]string{`["ab ",1,"calm"]`: "too long", `["a",99999,"calm"]`: "out of range", `["a",1,"lost"]`: "enum"},
		},
		"triggers change and refuse rows": {
			table: `create table t (id int primary key, n int);
				create function f() returns trigger language plpgsql as $$ begin
					if new.n = 13 then raise exception 'unlucky'; end if;
					if new.n = 14 then raise exception 'not yours' using errcode = 'insufficient_privilege'; end if;
					new.n := new.n * 10; return new; end $$;
				create trigger f before insert or update on t for each row execute function f()`,
			records: []string{`1|{"n":1}`, `2|{"n":13}`, `3|{"n":14}`, `4|{"n":4}`},
			rows:    []string{"1|10", "4|40"}, dead: map[string]string{"2": "unlucky", "3": "not yours"},
		},
		"constraints that are checked at the commit": {
			table: `create table p (id int primary key); insert into p values (1);
				create table t (id int primary key deferrable, p int references p deferrable initially deferred)`,
			records: []string{`1|{"p":1}`, `2|{"p":2}`, `3|{"p":1}`},
			rows:    []string{"1|1", "3|1"}, dead: map[string]string{"2": "foreign key"},
		},
		"a unique value is taken in journal order": {
			table:   `create table t (id int primary key, seat int unique); insert into t values (1, 10), (2, 20)`,
			records: []string{`2|{"seat":10}`, `1|{"seat":0}`, `9|{"seat":5}`, `3|{"seat":5}`},
			rows:    []string{"1|0", "2|20", "9|5"}, dead: map[string]string{"2": "unique", "3": "unique"},
		},
		"a delete that is refused leaves the put before it": {
			table:   `create table t (id int primary key, n int); insert into t values (1, 0); create table child (t int references t); insert into child values (1)`,
			records: []string{`1|{"n":1}`, `1|`}, rows: []string{"1|1"}, dead: map[string]string{"1": "foreign key"},
		},
		"a cascade within the table keeps its place": {
			table:   `create table t (id int primary key, parent int references t on delete cascade); insert into t values (1, null), (2, 1), (4, 1)`,
			records: []string{`1|`, `1|{}`, `2|{"parent":1}`, `3|{"parent":1}`}, rows: []string{"1|NULL", "2|1", "3|1"},
		},
		"a document": {
			stream:  topics.Stream{Document: "the doc"},
			records: []string{`a|{"key":"other","n":1}`, `b|[1]`, `c|{"n":"\u0000"}`},
			query:   `select key, "the doc" from t`, rows: []string{`a|{"n": 1, "key": "other"}`}, dead: map[string]string{"b": "object", "c": "Unicode"},
		},
	} {
		t.Run(name, c.run)
	}
}

func TestMergeRules(t *testing.T) {
	t.Parallel()
	rules := func(rule topics.MergeRule, columns ...string) topics.Stream {
		merge := map[string]topics.MergeRule{}
		for _, column := range columns {
			merge[column] = rule
		}
		return topics.Stream{Merge: merge}
	}
	for name, c := range map[string]tableCase{
		"each change is rounded before it is added": {
			table:  `create table t (id int primary key, n int default 100, cents numeric(8,2), free numeric, big bigint); insert into t values (2, null, null, 1.0, -9e18)`,
			stream: rules(topics.Add, "n", "cents", "free", "big"),
			records: []string{
				`1|{"n":0.5,"cents":0.005}`, `1|{"n":0.5,"cents":"0.005"}`, `1|{"n":null,"cents":-0.004}`, `3|{}`,
				`2|{"n":1,"free":0.10,"big":9000000000000000000}`, `2|{"free":1e2,"big":9000000000000000000}`,
			},
			rows: []string{"1|102|0.02|NULL|NULL", "2|1|NULL|101.10|9000000000000000000", "3|100|NULL|NULL|NULL"},
		},
		"max of times in any spelling": {
			table: `create table t (id int primary key, at timestamptz, x numeric, span interval)`, stream: rules(topics.Max, "at", "x", "span"),
			records: []string{
				`1|{"at":"2026-03-01T12:00:00+05:00","x":2,"span":"1 day"}`, `1|{"at":"2026-03-01T08:00:00Z","x":10.5,"span":"2 hours"}`, `1|{"at":"Jan 1 2026 UTC","x":9}`,
				`2|{"at":"2026-01-01T00:00:00Z"}`, `2|{"at":"infinity"}`, `2|{"at":"never","x":1}`,
			},
			rows: []string{"1|2026-03-01 08:00:00+00|10.5|1 day", "2|infinity|NULL|NULL"}, dead: map[string]string{"2": "never"},
		},
		"a bad value that a later change overwrites still rejects its own change": {
			table: `create type mood as enum ('calm'); create table t (id int primary key, n int, m mood, x numeric(2), s text not null default '', b bit(1))`, stream: rules(topics.Add, "n"),
			records: []string{
				`1|{"n":1,"m":"lost"}`, `1|{"n":10,"m":"calm"}`, `2|{"n":1,"x":100}`, `2|{"n":10,"x":1}`,
				`3|{"n":1,"s":null}`, `3|{"n":10,"s":"a"}`, `4|{"n":1,"b":"11"}`, `4|{"n":10,"b":"1"}`,
			},
			query: "select id, n from t order by 1", rows: []string{"1|10", "2|10", "3|10", "4|10"},
			dead: map[string]string{"1": "mood", "2": "overflow", "3": "null", "4": "length"},
		},
		"a check sees the sum, and a delete restarts it": {
			table: `create table t (id int primary key, n int check (n >= 0), note text); insert into t values (1, 10, 'a'), (2, 10, 'a'), (3, 2147483640, 'a')`, stream: rules(topics.Add, "n"),
			records: []string{`1|{"n":-4}`, `1|{"n":-7}`, `1|{"n":-1}`, `2|{"n":1}`, `2|`, `2|{"n":2}`, `3|{"n":7}`, `3|{"n":1}`},
			rows:    []string{"1|5|a", "2|2|NULL", "3|2147483647|a"}, dead: map[string]string{"1": "check", "3": "out of range"},
		},
	} {
		t.Run(name, c.run)
	}
}

func TestForeignTopicsTakeAnySpellingAndPartition(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]tableCase{
		"integers": {
			table:   `create table t (id int primary key, n int)`,
			records: []string{`7|{"n":1}`, `007|{"n":2}`, `8|{"n":1}`, ` +8|`, `x|{}`}, rows: []string{"7|2"}, dead: map[string]string{"x": "integer"},
		},
		"a type with no canonical spelling": {
			table:   `create extension citext; create table t (name citext, x numeric, n int, primary key (name, x))`,
			records: []string{`["ada",1.0]|{"n":1}`, `["ADA", "1.00"]|{"n":2}`, `["ada",1.0]|{"n":3}`, `["bo",1]|{"n":1}`, `["Bo",1]|`, `["cy",1]|`, `["Cy",1]|{"n":4}`},
			query:   `select n from t order by 1`, rows: []string{"3", "4"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := testrig.Prepare(t, testenv.Database(t), c.table, topics.Stream{Foreign: true, Partitions: 2})
			require.ErrorContains(t, sinkworker.Init(r.Ctx, r.SinkConfig()), "does not exist; have its owner create it")
			_, err := kadm.NewClient(r.Client).CreateTopic(r.Ctx, 2, 1, nil, r.Stream.Name)
			require.NoError(t, err)
			r.Eventually("the topic is known", func() bool { return sinkworker.Init(r.Ctx, r.SinkConfig()) == nil })
			records := r.Records(c.records...)
			for _, record := range records {
				record.Partition, record.Headers = 1, []kgo.RecordHeader{{Key: "theirs", Value: []byte{0xff}}}
			}
			r.Send(records...)
			r.Drain()
			if c.query == "" {
				c.query = "select * from t"
			}
			require.Equal(t, c.rows, r.Query(c.query))
			r.RequireDead(c.dead)
			_, err = ingest.Open[string, score](r.Ctx, r.Connect(), r.Stream)
			require.ErrorContains(t, err, "foreign")
		})
	}
}

func TestTheTableChangesWhileTheSinkAndAStoreRun(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, `create table t (id int primary key, a int, gone text)`, topics.Stream{})
	r.StartSink()
	store := testrig.Open(r, ingest.Options[int64, json.RawMessage]{WriteThrough: true})
	for _, step := range []struct{ change, value, want string }{
		{`select`, `{"a":1,"gone":"x"}`, `{"a":1,"gone":"x"}`},
		{`alter table t add b text`, `{"a":2,"b":"new"}`, `{"a":2,"gone":null,"b":"new"}`},
		{`alter table t drop gone`, `{"a":3}`, `{"a":3,"b":null}`},
		{`alter table t alter a type text`, `{"a":"four"}`, `{"a":"four","b":null}`},
		{`alter table t alter b type jsonb using null`, `{"b":"five"}`, `{"a":null,"b":"five"}`},
		{`alter table t alter a set default 'six', alter id type bigint`, `{}`, `{"a":"six","b":null}`},
		{`create table u (like t including all); drop table t; alter table u rename to t`, `{"a":"7"}`, `{"a":"7","b":null}`},
	} {
		r.Exec(step.change)
		put(r, store, 1, json.RawMessage(step.value))
		require.JSONEq(t, step.want, string(get(r, store, 1)), step.change)
	}
	r.RequireDead(nil)
}
