package integration

import (
	"errors"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/internal/model"
	"github.com/writebehind/writebehind/internal/postgres"
	"github.com/writebehind/writebehind/internal/row"
	"github.com/writebehind/writebehind/internal/sinkdb"
	"github.com/writebehind/writebehind/internal/testkit/testrig"
	"github.com/writebehind/writebehind/topics"
)

// A good record must never be blamed, so each error must be of its own kinds and of no other.
func TestPostgresGivesEachFaultItsKind(t *testing.T) {
	t.Parallel()
	errRecord := errors.New("a record's fault")
	kinds := []error{
		sinkdb.ErrFenced, sinkdb.ErrHalted, sinkdb.ErrTableChanged, model.ErrSetup, errRecord,
		sinkdb.ErrLocked, sinkdb.ErrCheckpointLocked, sinkdb.ErrTooLarge, sinkdb.ErrUnknownCommit,
	}
	trigger := func(body string) string {
		return "create or replace function hook() returns trigger language plpgsql as $$ begin " + body + "; return new; end $$"
	}
	for _, c := range []struct {
		name, change, lock string
		want               []error
	}{
		{name: "moved", change: "update writebehind.checkpoints set next_offset = 7", want: []error{sinkdb.ErrFenced}},
		{name: "paused", change: "update writebehind.streams set paused = 'x'", want: []error{sinkdb.ErrHalted}},
		{name: "column added", change: "alter table t add extra int", want: []error{sinkdb.ErrTableChanged}},
		{name: "column dropped", change: "alter table t drop name", want: []error{sinkdb.ErrTableChanged}},
		{name: "check", change: "alter table t add check (id > 1)", want: []error{errRecord}},
		{name: "raise", change: trigger("raise 'no'"), want: []error{errRecord}},
		{name: "broken trigger", change: trigger("perform from missing"), want: []error{model.ErrSetup}},
		{name: "locked table", lock: "lock table t", want: []error{sinkdb.ErrLocked, sinkdb.ErrTooLarge}},
		{name: "locked checkpoint", lock: "select from writebehind.checkpoints for update", want: []error{sinkdb.ErrLocked, sinkdb.ErrCheckpointLocked}},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			r := testrig.New(t, scoresTable+";"+trigger("null")+"; create trigger hook before insert on t for each row execute function hook()", topics.Stream{Partitions: 1})
			db, stored := postgres.NewSink(r.Pool), r.Stored()
			m, err := db.Mapping(r.Ctx, stored.Name, stored.Definition)
			require.NoError(t, err)
			cells, at := make([]row.Cell, m.Width()), stored.Checkpoints[0]
			m.SetKey(&row.Key{Text: []byte("1")}, cells)
			batch := sinkdb.Batch{Stream: stored.Name, Mapping: m, From: at, To: at, Rounds: [][]row.Step{{{Row: cells}}}}
			if c.lock != "" {
				r.Begin(c.lock)
			} else {
				r.Exec(c.change)
			}

			tx, _, inSteps := db.Begin(r.Ctx, sinkdb.Start{Stream: stored.Name, Mapping: m, From: at})
			if inSteps == nil {
				inSteps = tx.Commit(r.Ctx, batch, nil)
			}
			for _, err := range []error{inSteps, db.Apply(r.Ctx, batch)} {
				_, refused := errors.AsType[*sinkdb.RecordError](err)
				var got []error
				for _, kind := range kinds {
					if errors.Is(err, kind) || refused && errors.Is(kind, errRecord) {
						got = append(got, kind)
					}
				}
				require.Equal(t, c.want, got, "%v", err)
			}
		})
	}
}
