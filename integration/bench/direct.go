package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"
	"golang.org/x/sync/errgroup"
)

const (
	directName = "direct unnest upsert"
	// directBatch is the sink's own default.
	directBatch = 10_000
	onConflict  = " on conflict (id) do update set name = excluded.name, points = excluded.points, seen_at = excluded.seen_at"
)

// direct is what Postgres can take with no journal, no parsing and no encoding in the way: sorted
// batches whose binary parameters are ready before the clock starts.
type direct struct {
	*stage
	load  load
	table table
	conns []*pgconn.PgConn
}

// newDirect tries several numbers of connections, and keeps the fastest. Its runs are of the
// measure's size divided by share.
func (s *stage) newDirect(ctx context.Context, l load, share int, postgresURL string) (contender, error) {
	t, err := s.newTable(ctx, l.shape)
	if err != nil {
		return contender{}, err
	}
	d := &direct{stage: s, load: l, table: t}
	best, bestRate := 0, 0.0
	for _, count := range []int{8, 4, 3, 2, 1} {
		for len(d.conns) < count {
			conn, err := pgconn.Connect(ctx, postgresURL)
			if err != nil {
				return contender{}, err
			}
			s.onEnd(briefly(conn.Close))
			d.conns = append(d.conns, conn)
		}
		got, err := d.run(ctx, s.size/share/2, count)
		if err != nil {
			return contender{}, err
		}
		if got[rate] > bestRate {
			best, bestRate = count, got[rate]
		}
	}
	note := fmt.Sprintf("connections: %d", best)
	if share > 1 {
		note = "unique new keys; " + note
	}
	return contender{name: directName, note: note, run: func(ctx context.Context, size int) (sample, error) {
		return d.run(ctx, size/share, best)
	}}, nil
}

func (d *direct) run(ctx context.Context, size, connections int) (sample, error) {
	w := d.load.keys(size)
	if d.load.existing {
		if err := d.table.fill(ctx, len(w)); err != nil {
			return nil, err
		}
	}
	batchSize := directBatch
	if d.table.isDocument() {
		batchSize /= 5 // or there would be too few batches to keep the connections busy
	}
	var batches [][][]byte
	for rows := range slices.Chunk(w.scores(), batchSize) {
		slices.SortFunc(rows, func(a, b score) int { return cmp.Compare(a.ID, b.ID) })
		parameters, err := d.encode(rows)
		if err != nil {
			return nil, err
		}
		batches = append(batches, parameters)
	}
	sql := "insert into " + d.table.name + " select * from unnest($1::bigint[], $2::text[], $3::bigint[], $4::timestamptz[])" + onConflict
	if d.table.isDocument() {
		sql = "insert into " + d.table.name + " select * from unnest($1::bigint[], $2::jsonb[]) on conflict (id) do update set doc = excluded.doc"
	}

	got, err := d.metered(ctx, len(w), nil, "", func() error {
		var next atomic.Int64
		var writers errgroup.Group
		for _, conn := range d.conns[:connections] {
			writers.Go(func() error {
				for i := next.Add(1); i <= int64(len(batches)); i = next.Add(1) {
					if _, err := conn.ExecParams(ctx, sql, batches[i-1], nil, []int16{pgtype.BinaryFormatCode}, nil).Close(); err != nil {
						return err
					}
				}
				return nil
			})
		}
		return writers.Wait()
	})
	if err != nil {
		return nil, err
	}
	return got, d.table.checkAndEmpty(ctx, w, 1)
}

// encode returns one binary array for each column.
func (d *direct) encode(rows []score) (parameters [][]byte, err error) {
	types := pgtype.NewMap()
	add := func(oid uint32, values any) {
		array, encodeErr := types.Encode(oid, pgtype.BinaryFormatCode, values, nil)
		parameters, err = append(parameters, array), cmp.Or(err, encodeErr)
	}
	add(pgtype.Int8ArrayOID, column(rows, func(s score) int64 { return s.ID }))
	if d.table.isDocument() {
		add(pgtype.JSONBArrayOID, column(rows, func(s score) string { return string(encodeDocument(nil, s)) }))
		return parameters, err
	}
	add(pgtype.TextArrayOID, column(rows, func(s score) string { return s.Name }))
	add(pgtype.Int8ArrayOID, column(rows, func(s score) int64 { return s.Points }))
	add(pgtype.TimestamptzArrayOID, column(rows, func(s score) time.Time { return s.SeenAt }))
	return parameters, err
}

func column[T any](rows []score, field func(score) T) []T {
	values := make([]T, len(rows))
	for i, row := range rows {
		values[i] = field(row)
	}
	return values
}
