package ingest_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/internal/testkit/memdb"
	"github.com/writebehind/writebehind/internal/testkit/sim"
	"github.com/writebehind/writebehind/sinkworker"
	"github.com/writebehind/writebehind/topics"
)

func TestSimulatedSeeds(t *testing.T) { sim.Run(t, sim.PackageSeeds(101, 10)...) }

type tally struct {
	N       int64 `json:"n"`
	Version int64 `json:"version"`
}

// simulated is a stream of tallies in virtual time, with a sink.
type simulated struct {
	*sim.Rig
	stream topics.Stream
}

func simulate(t *testing.T, stream topics.Stream, test func(*testing.T, simulated)) {
	sim.Test(t, func(t *testing.T, rig *sim.Rig) {
		stream.Name, stream.Partitions = "tallies", 2
		rig.DB.CreateTable(stream.Name, memdb.Column{Name: "id"}, memdb.Column{Name: "n", NotNegative: true}, memdb.Column{Name: "version"})
		p := rig.Process("sink")
		config := sinkworker.Config{Kafka: p.Kafka, Postgres: p.Postgres, Logger: p.Logger, Streams: []topics.Stream{stream}}
		require.NoError(t, sinkworker.Init(t.Context(), config))
		worker, err := sinkworker.New(config)
		require.NoError(t, err)
		rig.Go(worker.Run)
		test(t, simulated{rig, stream})
	})
}

func (s simulated) open(options ingest.Options[int64, tally]) (*ingest.Store[int64, tally], *sim.Process) {
	p := s.Process("client")
	client, err := ingest.Connect(s.T.Context(), ingest.Config{Kafka: p.Kafka, Postgres: p.Postgres, Logger: p.Logger})
	require.NoError(s.T, err)
	s.T.Cleanup(func() { require.NoError(s.T, client.Close(context.Background())) })
	store, err := ingest.OpenWith(s.T.Context(), client, s.stream, options)
	require.NoError(s.T, err)
	return store, p
}

func TestSimulatedRetriesLoseNoUpdate(t *testing.T) {
	simulate(t, topics.Stream{Version: topics.Version{Column: "version", Rule: topics.Optimistic}}, func(t *testing.T, s simulated) {
		const instances, increments = 4, 10
		var all errgroup.Group
		for range instances {
			store, _ := s.open(ingest.Options[int64, tally]{})
			all.Go(func() (err error) {
				for i := 0; i < increments && err == nil; i++ {
					_, err = store.Update(t.Context(), 1, func(v tally, _ bool) (tally, error) { v.N++; return v, nil }, ingest.RetryConflicts())
				}
				return err
			})
		}
		require.NoError(t, all.Wait())
		require.Equal(t, fmt.Sprint(instances*increments), s.DB.Row("tallies", "1")["n"])
		require.NotEmpty(t, s.DB.Letters("tallies"), "the instances never met")
	})
}

func TestSimulatedBatchSaysWhichWriteWasRejected(t *testing.T) {
	simulate(t, topics.Stream{}, func(t *testing.T, s simulated) {
		store, _ := s.open(ingest.Options[int64, tally]{})
		_, err := store.PutMany(t.Context(), []ingest.Entry[int64, tally]{{Key: 1, Value: tally{N: 1}}, {Key: 2, Value: tally{N: -1}}}, ingest.WriteThrough())
		batch, isBatch := errors.AsType[*ingest.BatchError](err)
		require.True(t, isBatch, err)
		require.NoError(t, batch.Errors[0])
		rejected, isRejected := errors.AsType[*ingest.RejectedError](err)
		require.True(t, isRejected, err)
		require.Equal(t, "2", rejected.Key)
		require.NotErrorIs(t, err, ingest.ErrNotWritten)

		values, err := store.GetMany(t.Context(), []int64{1, 2})
		require.NoError(t, err)
		require.Equal(t, map[int64]tally{1: {N: 1}}, values)
	})
}

func TestSimulatedOutageLeavesWritesAndTheirReadsWorking(t *testing.T) {
	simulate(t, topics.Stream{}, func(t *testing.T, s simulated) {
		above := make(chan bool, 2)
		store, process := s.open(ingest.Options[int64, tally]{
			Limit: ingest.Backlog{Keys: 2}, AtLimit: ingest.Fail,
			HighWater: ingest.Backlog{Keys: 2}, OnHighWater: func(_ ingest.Backlog, is bool) { above <- is },
		})
		_, err := store.Get(t.Context(), 1)
		require.ErrorIs(t, err, ingest.ErrNotFound)

		process.Conn.Cut(time.Minute)
		_, err = store.Put(t.Context(), 1, tally{N: 1})
		require.NoError(t, err)
		_, err = store.Delete(t.Context(), 2)
		require.NoError(t, err)
		require.True(t, <-above)
		_, err = store.Put(t.Context(), 3, tally{N: 3})
		require.ErrorIs(t, err, ingest.ErrBackpressure)
		require.ErrorIs(t, err, ingest.ErrNotWritten)
		value, err := store.Get(t.Context(), 1)
		require.NoError(t, err)
		require.Equal(t, tally{N: 1}, value)

		require.False(t, <-above)
		_, err = store.Put(t.Context(), 3, tally{N: 3})
		require.NoError(t, err)
	})
}
