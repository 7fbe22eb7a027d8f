package integration

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/internal/testkit/testrig"
)

func TestMain(m *testing.M) { testenv.Main(m) }

const patience = testenv.Patience

type score struct {
	Name   string `json:"name"`
	Points int64  `json:"points"`
}

const scoresTable = `create table t (id bigint primary key, name text, points bigint constraint positive check (points >= 0))`

// setMerge chooses the write path: "off" is the one for Citus and TimescaleDB.
func setMerge(r *testrig.Rig, value string) {
	r.T.Helper()
	r.Exec(`do $$ begin execute format('alter database %I set writebehind.merge = ` + value + `', current_database()); end $$`)
	r.Pool.Reset()
}

type scoreOptions = ingest.Options[int64, score]

func put[K comparable, V any](r *testrig.Rig, store *ingest.Store[K, V], key K, value V, options ...ingest.WriteOption) ingest.Receipt {
	r.T.Helper()
	receipt, err := store.Put(r.Ctx, key, value, options...)
	require.NoError(r.T, err)
	return receipt
}

func get[K comparable, V any](r *testrig.Rig, store *ingest.Store[K, V], key K, options ...ingest.ReadOption) V {
	r.T.Helper()
	value, err := store.Get(r.Ctx, key, options...)
	require.NoError(r.T, err)
	return value
}

// briefly returns a context for a call that is expected not to finish.
func briefly(r *testrig.Rig) context.Context {
	ctx, cancel := context.WithTimeout(r.Ctx, 400*time.Millisecond)
	r.T.Cleanup(cancel)
	return ctx
}
