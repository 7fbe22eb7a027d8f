package table_test

import (
	"context"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/internal/testkit/memdb"
	"github.com/writebehind/writebehind/internal/testkit/sim"
	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/sinkworker"
	"github.com/writebehind/writebehind/topics"
)

// Much of this package runs only in a whole store, with a journal and a sink behind it.
func TestSimulatedSeeds(t *testing.T) { sim.Run(t, sim.PackageSeeds(321, 4)...) }

func TestAPendingChangeIsJudgedByTheTableAsItIsNow(t *testing.T) {
	sim.Test(t, func(t *testing.T, rig *sim.Rig) {
		stream, p := topics.Stream{Name: "t", Partitions: 1, Merge: map[string]topics.MergeRule{"n": topics.Add}}, rig.Process("client")
		rig.DB.CreateTable("t", memdb.Column{Name: "id"}, memdb.Column{Name: "n"})
		require.NoError(t, sinkworker.Init(t.Context(), sinkworker.Config{Kafka: p.Kafka, Postgres: p.Postgres, Logger: p.Logger, Streams: []topics.Stream{stream}}))
		client, err := ingest.Connect(t.Context(), ingest.Config{Kafka: p.Kafka, Postgres: p.Postgres, Logger: p.Logger})
		require.NoError(t, err)
		defer client.Close(context.Background())
		store, err := ingest.Open[int64, map[string]int64](t.Context(), client, stream)
		require.NoError(t, err)
		addAndRead := func(lines ...string) int64 {
			rig.Produce(testenv.Records("t", func([]byte) int32 { return 0 }, lines...)...)
			row, err := store.Get(t.Context(), 1, ingest.Strong())
			require.NoError(t, err)
			return row["n"]
		}

		require.EqualValues(t, 1, addAndRead(`1|{"n":1}`))
		rig.DB.AddColumn("t", memdb.Column{Name: "added"})
		require.EqualValues(t, 11, addAndRead(`1|{"n":10,"added":1}`))
		require.EqualValues(t, 11, addAndRead(`1|{"n":100,"missing":1}`), "the sink will reject the change")
	})
}
