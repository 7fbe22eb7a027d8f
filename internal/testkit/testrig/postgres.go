package testrig

import (
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/internal/model"
	"github.com/writebehind/writebehind/internal/postgres"
	"github.com/writebehind/writebehind/internal/postgres/pg"
)

// Exec runs one statement, or several in one transaction.
func (r *Rig) Exec(sql string) {
	r.T.Helper()
	_, err := r.Pool.Exec(r.Ctx, sql, pgx.QueryExecModeSimpleProtocol)
	require.NoError(r.T, err)
}

// Begin runs sql in a transaction that stays open, and so keeps its locks, until it is ended or the test is.
func (r *Rig) Begin(sql string) pgx.Tx {
	r.T.Helper()
	tx, err := r.Pool.Begin(r.Ctx)
	require.NoError(r.T, err)
	r.T.Cleanup(func() { _ = tx.Rollback(r.Ctx) }) // it fails if the test has ended the transaction
	_, err = tx.Exec(r.Ctx, sql)
	require.NoError(r.T, err)
	return tx
}

// Query returns each row as psql prints it unaligned, with NULL spelled out and times in UTC: "1|ada|NULL".
func (r *Rig) Query(sql string) []string {
	r.T.Helper()
	conn, err := r.Pool.Acquire(r.Ctx)
	require.NoError(r.T, err)
	defer conn.Release()
	results, err := conn.Conn().PgConn().Exec(r.Ctx, "set local timezone = 'UTC'; "+sql).ReadAll()
	require.NoError(r.T, err)
	var rows []string
	for _, row := range results[len(results)-1].Rows {
		fields := make([]string, len(row))
		for i, field := range row {
			fields[i] = string(field)
			if field == nil {
				fields[i] = "NULL"
			}
		}
		rows = append(rows, strings.Join(fields, "|"))
	}
	return rows
}

// Literals returns each row as a row literal, with times in the session's zone: "(1,ada,)".
func (r *Rig) Literals(query string) []string {
	r.T.Helper()
	rows, _ := r.Pool.Query(r.Ctx, "select r::text from ("+query+") r", pgx.QueryExecModeExec) // CollectRows has the error
	all, err := pgx.CollectRows(rows, pgx.RowTo[string])
	require.NoError(r.T, err)
	return all
}

// AwaitQuery waits until [Rig.Query] gives these rows.
func (r *Rig) AwaitQuery(sql string, want ...string) {
	r.T.Helper()
	r.Eventually(fmt.Sprint(sql, " gives ", want), func() bool { return slices.Equal(want, r.Query(sql)) })
}

const allRows = "select * from t order by 1"

// Rows returns table t, in the order of its first column.
func (r *Rig) Rows() []string { r.T.Helper(); return r.Query(allRows) }

// RequireRows checks [Rig.Rows].
func (r *Rig) RequireRows(want ...string) { r.T.Helper(); require.Equal(r.T, want, r.Rows()) }

// AwaitRows waits until [Rig.Rows] gives these.
func (r *Rig) AwaitRows(want ...string) { r.T.Helper(); r.AwaitQuery(allRows, want...) }

// AwaitCount waits until the stream's table has so many rows.
func (r *Rig) AwaitCount(want int) {
	r.T.Helper()
	r.AwaitQuery("select count(*) from "+r.Stream.Table, fmt.Sprint(want))
}

// Stored returns the stream's definition and checkpoints from the bookkeeping.
func (r *Rig) Stored() *model.Stream {
	r.T.Helper()
	stored, err := postgres.LoadStream(r.Ctx, r.Pool, r.Stream.Name)
	require.NoError(r.T, err)
	return stored
}

// Letters returns the stream's dead letters that are in a state, such as [model.StateOpen].
func (r *Rig) Letters(state string) []model.Letter {
	r.T.Helper()
	letters, err := postgres.Letters(r.Ctx, r.Pool, r.Stream.Name, 1_000_000, "state = $2", state)
	require.NoError(r.T, err)
	return letters
}

// RequireDead checks the open dead letters: each key, with a word of its reason.
func (r *Rig) RequireDead(want map[string]string) {
	r.T.Helper()
	letters := r.Letters(model.StateOpen)
	for _, l := range letters {
		word, found := want[string(l.Key)]
		require.True(r.T, found, "unexpected dead letter for %q: %s", l.Key, l.Reason)
		require.Contains(r.T, l.Reason, word)
	}
	require.Len(r.T, letters, len(want))
}

// Redrive asks for all open dead letters in the database to be applied in place.
func (r *Rig) Redrive() {
	r.T.Helper()
	_, err := pg.Exec(r.Ctx, r.Pool, `update writebehind.dead_letters set redrive = true where state = 'open' and not misplaced`)
	require.NoError(r.T, err)
}
