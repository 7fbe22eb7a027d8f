package layouts

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/sinkworker"
	"github.com/writebehind/writebehind/topics"
)

const wideTable = `
	create type mood as enum ('calm', 'wild');
	create domain small as int check (value < 95);
	create table t (id int, at timestamptz, v int, n bigint not null default 0, top small, name varchar(3) default 'x',
		owner text not null default 'me', mood mood, seen timestamptz(0), raw bytea, tags text[], doc jsonb,
		number bigserial, made timestamptz default now(), primary key (id, at))`

// Each new row takes one number, but a refused batch spends some too. So only its presence is compared here.
const selectWide = `select id, extract(epoch from at), v, n, top, name, owner, mood, extract(epoch from seen), raw, tags, doc,
	number is null, made is null from t order by 1, 2`

func keyOf(id, day int) string { return fmt.Sprintf(`[%d,"2026-03-%02dT00:00:00Z"]`, id, day+1) }

// randomValue has some of the fields. One in ten or so is refused by Postgres.
func randomValue(random *rand.Rand, versioned bool) string {
	var fields []string
	if versioned {
		fields = append(fields, fmt.Sprintf(`"v":%d`, random.IntN(5)))
	}
	for _, choices := range [][]string{
		{`"n":1`, `"n":-7`}, {`"top":3`, `"top":50`, `"top":70`, `"top":null`, `"top":99`}, {`"name":"é'\""`, `"name":null`}, {`"owner":"you"`},
		{`"mood":"calm"`, `"mood":"wild"`}, {`"seen":"2026-01-01T10:00:00.6Z"`, `"seen":"Jan 2 2026 UTC"`}, {`"raw":"AAH/"`},
		{`"tags":["a",null]`}, {`"doc":{"a":[1]}`}, {`"number":0`},
	} {
		if random.IntN(3) == 0 {
			fields = append(fields, choices[random.IntN(len(choices))])
		}
	}
	return "{" + strings.Join(fields, ",") + "}"
}

type outcome struct{ rows, read, dead []string }

// applyRandom applies the same three windows wherever it runs.
func applyRandom(t *testing.T, s server, stream topics.Stream, extra string) (o outcome) {
	t.Helper()
	r := newRig(t, s.database(t), stream, wideTable+extra, s.convert)
	require.Empty(t, r.faults())
	random := rand.New(rand.NewPCG(1, 2))
	var keys []string
	for i := range 30 {
		keys = append(keys, keyOf(i/3, i%3))
	}
	for range 3 {
		var lines []string
		for range 60 {
			line := keys[random.IntN(len(keys))] + "|"
			if random.IntN(6) > 0 {
				line += randomValue(random, stream.Version.Column != "")
			}
			lines = append(lines, line)
		}
		records := r.Records(lines...)
		for _, record := range records {
			if random.IntN(2) == 0 && stream.Merge == nil {
				record.Headers = []kgo.RecordHeader{{Key: "writebehind-absent", Value: []byte("keep")}}
			}
		}
		r.Send(records...)
		r.Drain()
		r.Exec(s.settle)
		o.rows = append(o.rows, r.Query(selectWide)...)
	}
	r.Exec(`update t set number = 0, made = null`)
	r.Exec(s.settle)
	read, _, err := r.readRows(keys...)
	require.NoError(t, err)
	alone, _, err := r.readRows(keys[slices.IndexFunc(read, func(value string) bool { return strings.Contains(value, `"seen":"2`) })])
	require.NoError(t, err)
	require.Contains(t, read, alone[0], "a key on one shard is read by another plan")
	o.read, o.dead = read, r.deadKeys()
	return o
}

func TestEveryWritePathGivesWhatMergeGives(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		stream topics.Stream
		extra  string
	}{
		"state":          {},
		"merge rules":    {stream: topics.Stream{Merge: map[string]topics.MergeRule{"n": topics.Add, "top": topics.Max, "seen": topics.Min}}},
		"newer wins":     {stream: topics.Stream{Version: topics.Version{Column: "v", Rule: topics.NewerWins, OnConflict: topics.DeadLetter}}},
		"a second index": {extra: `; create unique index on t (id, at, n)`},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			want := applyRandom(t, plain, c.stream, c.extra)
			require.Greater(t, len(want.rows), 40)
			for _, s := range []server{noMerge, citus, timescale} {
				t.Run(s.name, func(t *testing.T) { require.Equal(t, want, applyRandom(t, s, c.stream, c.extra)) })
			}
		})
	}
}

func TestAnUpdateBuildsNoNewRow(t *testing.T) {
	onEach(t, []server{noMerge, citus, timescale}, func(t *testing.T, s server) {
		r := newRig(t, s.database(t), topics.Stream{Merge: map[string]topics.MergeRule{}},
			`create table t (id int, at timestamptz, name text not null, n int, number bigserial, primary key (id, at))`, s.convert)
		r.Produce(keyOf(1, 0) + `|{"name":"a"}`)
		r.Drain()
		r.Exec(s.settle)
		r.Produce(keyOf(1, 0)+`|{"n":1}`, keyOf(2, 0)+`|{"name":"b"}`)
		r.Drain()
		require.Equal(t, []string{"1|a|1|1", "2|b|NULL|2"}, r.Query(`select id, name, n, number from t order by 1`))
		require.Empty(t, r.deadKeys())
	})
}

func TestTriggersFireInTheJournalsOrder(t *testing.T) {
	onEach(t, []server{plain, noMerge, timescale}, func(t *testing.T, s server) {
		r := newRig(t, s.database(t), topics.Stream{}, `
			create table t (id int, at timestamptz, n int, primary key (id, at));
			insert into t values (2, '2026-03-01Z', 0), (4, '2026-03-01Z', 0);
			create table audit (n serial, what text);
			create function note() returns trigger language plpgsql as $$ begin
				insert into audit (what) values (tg_op || coalesce(new.id, old.id)); return coalesce(new, old); end $$;
			create trigger note before insert or update or delete on t for each row execute function note()`, s.convert, s.settle, `truncate audit`)
		r.Produce(keyOf(3, 0)+`|{}`, keyOf(4, 0)+`|{"n":1}`, keyOf(2, 0)+`|`, keyOf(1, 0)+`|{}`)
		r.Drain()
		require.Equal(t, []string{"INSERT3", "UPDATE4", "DELETE2", "INSERT1"}, r.Query(`select what from audit order by n`))
	})
}

func TestARunningSinkFollowsItsTableToAnotherPath(t *testing.T) {
	onEach(t, []server{citus, timescale}, func(t *testing.T, s server) {
		before, change := "", s.convert
		if s.name == timescale.name {
			before, change = createHypertable, enableCompression
		}
		r := newRig(t, s.database(t), topics.Stream{Merge: map[string]topics.MergeRule{"n": topics.Add}}, counters, before)
		worker := r.StartSink()
		r.Produce(keyOf(1, 0) + `|{"n":1}`)
		r.AwaitQuery(`select n from t`, "1")
		r.Exec(change)
		r.Exec(s.settle)
		r.Produce(keyOf(1, 0) + `|{"n":1}`)
		r.AwaitQuery(`select n from t`, "2")
		require.Empty(t, r.deadKeys())
		testenv.Eventually(t, "the stream is running", func() bool { return worker.Stats()[r.Stream.Name].State == sinkworker.Running })
	})
}

const counters = `create table t (id int, at timestamptz, n bigint, primary key (id, at))`

func TestAFlushDecompressesOnlyWhatItTouches(t *testing.T) {
	t.Parallel()
	r := newRig(t, timescale.database(t), topics.Stream{}, counters, timescale.convert,
		`insert into t select id, '2026-03-01Z'::timestamptz + hour * interval '1 hour', 0 from generate_series(1, 20) id, generate_series(0, 239) hour`,
		timescale.settle, `do $$ begin execute format('alter database %I set timescaledb.max_tuples_decompressed_per_dml_transaction = 100', current_database()); end $$`)
	r.Pool.Reset()
	r.Produce(keyOf(1, 0)+`|{"n":1}`, keyOf(2, 0)+`|`, keyOf(3, 8)+`|{"n":1}`)
	r.Drain()
	require.NotContains(t, r.Logs.String(), "53400", "three batches of 24 rows are within the limit")

	var lines []string
	for id := 4; id <= 20; id++ {
		lines = append(lines, keyOf(id, 4)+`|{"n":1}`)
	}
	r.Produce(lines...) // over the limit together, and within it in smaller transactions
	r.Drain()
	require.Equal(t, []string{"4799|19"}, r.Query(`select count(*), sum(n) from t`))
}
