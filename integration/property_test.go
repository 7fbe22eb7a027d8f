package integration

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/internal/model"
	"github.com/writebehind/writebehind/internal/postgres/pg"
	"github.com/writebehind/writebehind/internal/testkit/testrig"
	"github.com/writebehind/writebehind/sinkworker"
	"github.com/writebehind/writebehind/topics"
)

// The checks bear on one record alone, so that coalescing has no state in between to skip.
const propertyTable = `
	create type mood as enum ('calm', 'busy');
	create table t (id int primary key, n int default 5, cents numeric(9,2), best int, m mood, s varchar(3) not null default '', kept text default current_user)`

// oneAtATime is the oracle: plain SQL for each record, sharing no code with the sink.
const oneAtATime = `
	create table want (like t including all);
	create function apply(k int, v jsonb, merging bool) returns void language plpgsql as $$
	declare r want := jsonb_populate_record(null::want, v);
	begin
		if v is null then delete from want where id = k; return; end if;
		if exists (select from jsonb_object_keys(v) f where f not in ('n', 'cents', 'best', 'm', 's', 'kept')) then raise 'unknown field'; end if;
		insert into want (id) values (k) on conflict do nothing;
		if not merging then update want set n = default, cents = default, best = default, m = default, s = default where id = k; end if;
		update want set
			n = case when not merging and v ? 'n' then r.n when merging and r.n is not null then coalesce(n, 0) + r.n else n end,
			cents = case when r.cents is not null then coalesce(cents, 0) + r.cents else cents end,
			best = greatest(best, r.best),
			m = case when v ? 'm' then r.m else m end, s = case when v ? 's' then r.s else s end, kept = case when v ? 'kept' then r.kept else kept end
		where id = k;
	end $$`

func randomRecord(random *rand.Rand) (key int, value string) {
	if key = random.IntN(1 + random.IntN(25)); random.IntN(12) == 0 {
		return key, ""
	}
	var fields []string
	for _, choice := range []struct {
		name      string
		good, bad []string
	}{
		{"n", []string{"1", "-3", `"7"`, "null"}, []string{`"many"`, "3000000000"}},
		{"cents", []string{"0.005", "1.10", "-0.015", "null"}, []string{`"x"`}},
		{"best", []string{fmt.Sprint(random.IntN(1000)), "null"}, []string{"true"}},
		{"m", []string{`"calm"`, `"busy"`, "null"}, []string{`"lost"`}},
		{"s", []string{`"a"`, `"żół"`}, []string{`"long"`, "null"}},
		{"kept", []string{fmt.Sprintf(`"%d"`, random.IntN(1000)), "null"}, []string{`"\u0000"`}},
	} {
		switch roll := random.IntN(100); {
		case roll < 4:
			fields = append(fields, fmt.Sprintf("%q:%s", choice.name, choice.bad[random.IntN(len(choice.bad))]))
		case roll < 45:
			fields = append(fields, fmt.Sprintf("%q:%s", choice.name, choice.good[random.IntN(len(choice.good))]))
		}
	}
	if random.IntN(50) == 0 {
		fields = append(fields, []string{`"colour":1`, `"n`}[random.IntN(2)])
	}
	return key, "{" + strings.Join(fields, ",") + "}"
}

func TestAnyBatchSizeGivesTheOneAtATimeResult(t *testing.T) {
	t.Parallel()
	for seed := range uint64(4) {
		merging := seed%2 == 1
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			stream := topics.Stream{Partitions: 2}
			if merging {
				stream.Merge = map[string]topics.MergeRule{"n": topics.Add, "cents": topics.Add, "best": topics.Max}
			}
			r := testrig.New(t, propertyTable+";"+oneAtATime, stream)
			random, rejected := rand.New(rand.NewPCG(seed, 0)), 0
			var lines []string
			for range 400 {
				key, value := randomRecord(random)
				lines = append(lines, fmt.Sprint(key, "|", value))
				if _, err := pg.Exec(r.Ctx, r.Pool, `select apply($1, nullif($2, '')::jsonb, $3)`, key, value, merging); err != nil {
					require.Equal(t, pg.Record, pg.Classify(err), err)
					rejected++
				}
			}
			require.Greater(t, rejected, 40)
			r.Produce(lines...)
			want := r.Query("select * from want order by 1")

			for _, limits := range []topics.Stream{{MaxBatchBytes: 1}, {MaxBatch: 1}, {MaxBatch: 2}, {MaxBatch: 3}, {MaxBatch: 7}, {MaxBatchBytes: 3000}, {MaxBatchBytes: 11_000}, {}} {
				r.Exec(`truncate t, writebehind.dead_letters; update writebehind.checkpoints set next_offset = 0, leader_epoch = -1`)
				r.Drain(func(c *sinkworker.Config) {
					c.Streams[0].MaxBatch, c.Streams[0].MaxBatchBytes = limits.MaxBatch, limits.MaxBatchBytes
				})
				require.Equal(t, want, r.Rows(), "max_batch %d, max_batch_bytes %d", limits.MaxBatch, limits.MaxBatchBytes)
				if limits.MaxBatchBytes == 1 {
					require.Equal(t, rejected, len(r.Letters(model.StateOpen))+len(r.Letters(model.StateSuperseded)))
				}
			}
		})
	}
}
