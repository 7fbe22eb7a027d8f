package main

import (
	"bytes"
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

// table is one contender's own table. It is empty between runs, so that autovacuum has no work
// to do in another contender's time.
type table struct {
	shape
	name string
	pool *pgxpool.Pool
}

func (s *stage) newTable(ctx context.Context, kind shape) (table, error) {
	t := table{shape: kind, name: s.newName("bench"), pool: s.pool}
	_, err := t.pool.Exec(ctx, fmt.Sprintf("create table %s (%s)", t.name, t.columns))
	return t, err
}

// fill gives the keys 1 to n a row that no workload writes.
func (t table) fill(ctx context.Context, n int) error {
	_, err := t.pool.Exec(ctx, "insert into "+t.name+" select id, md5(id::text), 0, 'epoch' from generate_series(1, $1::bigint) id", n)
	if err == nil {
		_, err = t.pool.Exec(ctx, "vacuum analyze "+t.name)
	}
	return err
}

// checkAndEmpty compares every row with what the workload must leave. Its writes were dealt out
// in turn to a number of callers, so a row may hold the last write of any one of them.
func (t table) checkAndEmpty(ctx context.Context, w workload, callers int) error {
	want := expect(w, callers, t.stream.Merge != nil)
	rows, err := t.pool.Query(ctx, fmt.Sprintf("select id, %s from %s", t.readBack, t.name))
	if err != nil {
		return err
	}
	var id int64
	var got, spelled []byte
	read, err := pgx.ForEachRow(rows, []any{&id, &got}, func() error {
		row, found := want.row(id, got)
		if !found {
			return fmt.Errorf("key %d holds %s, which is not its last write", id, got)
		}
		if spelled = t.encode(spelled[:0], row); !bytes.Equal(got, spelled) {
			return fmt.Errorf("key %d holds %s in place of %s", id, got, spelled)
		}
		return nil
	})
	if err == nil && read.RowsAffected() != int64(len(want.totals)) {
		err = fmt.Errorf("it has %d rows in place of %d", read.RowsAffected(), len(want.totals))
	}
	if err != nil {
		return fmt.Errorf("check table %s: %w", t.name, err)
	}
	_, err = t.pool.Exec(ctx, "truncate "+t.name)
	return err
}

// expectation is what a workload leaves in a table.
type expectation struct {
	workload workload
	// last marks each write that its caller did not follow with another to the same key.
	last []bool
	// totals has the sum of each key's points, which is what a counter holds.
	totals   map[int64]int64
	counters bool
}

func expect(w workload, callers int, counters bool) expectation {
	e := expectation{workload: w, last: make([]bool, len(w)), totals: map[int64]int64{}, counters: counters}
	for caller := range callers {
		latest := map[int64]int{}
		for i := caller; i < len(w); i += callers {
			latest[w[i]] = i
			e.totals[w[i]] += points(i)
		}
		for _, i := range latest {
			e.last[i] = true
		}
	}
	return e
}

// row returns what a key must hold, given the write that its JSON claims to come from.
func (e expectation) row(id int64, text []byte) (score, bool) {
	_, stamp, _ := bytes.Cut(text, []byte(`"seen_at":"`))
	seenAt, err := time.Parse(time.RFC3339+`"}`, string(stamp))
	position := int(seenAt.Unix() - firstSecond)
	if err != nil || position < 0 || position >= len(e.workload) || !e.last[position] || e.workload[position] != id {
		return score{}, false
	}
	row := e.workload.score(position)
	if e.counters {
		row.Points = e.totals[id]
	}
	return row, true
}

// arrived returns those of the keys that have a row. It is polled while a contender is timed, so
// it must go by the index even if the table was empty when the query was planned.
func (t table) arrived(ctx context.Context, keys []int64) (found []int64, err error) {
	var batch pgx.Batch
	batch.Queue("select set_config('enable_seqscan', 'off', true)")
	batch.Queue("select array(select id from "+t.name+" where id = any($1))", keys).QueryRow(func(row pgx.Row) error { return row.Scan(&found) })
	err = t.pool.SendBatch(ctx, &batch).Close()
	return found, err
}
