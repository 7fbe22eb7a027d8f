package sinkworker_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/internal/testkit/memdb"
	"github.com/writebehind/writebehind/internal/testkit/sim"
	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/sinkworker"
	"github.com/writebehind/writebehind/topics"
)

func TestSimulatedSeeds(t *testing.T) { sim.Run(t, sim.PackageSeeds(201, 10)...) }

// simulated is a sink in virtual time. Each of its streams has one partition, and a table (id, n).
type simulated struct {
	*sim.Rig
	config sinkworker.Config
	worker *sinkworker.Worker
}

func simulate(t *testing.T, streams []topics.Stream, test func(*testing.T, *simulated)) {
	sim.Test(t, func(t *testing.T, rig *sim.Rig) {
		streams := slices.Clone(streams)
		for i := range streams {
			streams[i].Partitions = 1
			rig.DB.CreateTable(streams[i].Name, memdb.Column{Name: "id"}, memdb.Column{Name: "n", NotNegative: true})
		}
		p := rig.Process("sink")
		s := &simulated{Rig: rig, config: sinkworker.Config{Kafka: p.Kafka, Postgres: p.Postgres, Logger: p.Logger, Streams: streams}}
		require.NoError(t, sinkworker.Init(t.Context(), s.config))
		test(t, s)
	})
}

func (s *simulated) newWorker() *sinkworker.Worker {
	var err error
	s.worker, err = sinkworker.New(s.config)
	require.NoError(s.T, err)
	return s.worker
}

func (s *simulated) start() (stop func() error) { return s.Go(s.newWorker().Run) }

func (s *simulated) produce(stream string, lines ...string) {
	s.Produce(testenv.Records(stream, func([]byte) int32 { return 0 }, lines...)...)
}

func (s *simulated) awaitState(stream string, state sinkworker.State) string {
	s.Eventually(fmt.Sprint(stream, " is ", state), func() bool { return s.worker.Stats()[stream].State == state })
	return s.worker.Stats()[stream].Reason
}

func (s *simulated) awaitRow(stream, key, n string) {
	s.Eventually(fmt.Sprintf("row %s of %s has %s", key, stream, n), func() bool { return s.DB.Row(stream, key)["n"] == n })
}

func TestSimulatedBadRecordsHarmNoOthers(t *testing.T) {
	simulate(t, []topics.Stream{{Name: "a"}}, func(t *testing.T, s *simulated) {
		told := make(chan int64, 10)
		s.config.OnDeadLetter = func(l sinkworker.DeadLetter) { told <- l.Offset }
		s.produce("a", `1|{"n":1}`, `2|{"n":`, `x|{"n":1}`, `03|{"n":1}`, `4|{"n":-1}`, `5|{"m":1}`, `6|{"n":6}`)
		require.NoError(t, s.newWorker().Drain(t.Context()))
		require.Equal(t, map[string]memdb.Row{"1": {"id": "1", "n": "1"}, "6": {"id": "6", "n": "6"}}, s.DB.Rows("a"))
		require.Len(t, s.DB.Letters("a"), 5)
		require.Len(t, told, 5)

		s.DB.AddColumn("a", memdb.Column{Name: "m"})
		_, err := s.DB.Redrive(t.Context(), "a", "5")
		require.NoError(t, err)
		require.NoError(t, s.newWorker().Drain(t.Context()))
		require.Equal(t, memdb.Row{"id": "5", "m": "1"}, s.DB.Row("a", "5"))
	})
}

func TestSimulatedLockedTablesStarveNoStream(t *testing.T) {
	simulate(t, []topics.Stream{{Name: "a"}, {Name: "b"}, {Name: "c"}}, func(t *testing.T, s *simulated) {
		s.config.MaxTransactions = 2
		s.start()
		for _, stream := range []string{"a", "b"} {
			s.produce(stream, `1|{"n":1}`)
			s.awaitRow(stream, "1", "1")
			s.DB.LockTable(stream, time.Hour)
			s.produce(stream, `1|{"n":2}`)
		}
		require.Contains(t, s.awaitState("a", sinkworker.Waiting), "lock")
		require.Error(t, s.worker.Ready())
		s.produce("c", `1|{"n":1}`)
		s.awaitRow("c", "1", "1")

		s.DB.LockTable("a", 0)
		s.awaitRow("a", "1", "2")
		s.awaitState("a", sinkworker.Running)
	})
}

func TestSimulatedRejectsPauseAStream(t *testing.T) {
	simulate(t, []topics.Stream{{Name: "a", PauseAbove: 0.5}}, func(t *testing.T, s *simulated) {
		var lines []string
		for key := range 300 {
			lines = append(lines, fmt.Sprintf(`%d|{"m":1}`, key))
		}
		s.produce("a", lines...)
		s.start()
		require.Contains(t, s.awaitState("a", sinkworker.Paused), "pause_above")
		require.False(t, s.CaughtUp("a"))
	})
}

func TestSimulatedFlushHoursHoldWritesBack(t *testing.T) {
	// Virtual time begins at midnight.
	simulate(t, []topics.Stream{{Name: "a", FlushHours: []string{"00:01-12:00"}}}, func(t *testing.T, s *simulated) {
		s.produce("a", `1|{"n":1}`)
		s.start()
		s.awaitState("a", sinkworker.Paused)
		s.awaitRow("a", "1", "1")
		require.Equal(t, "00:01", time.Now().UTC().Format("15:04"))
	})
}

func TestSimulatedLossStopsAStream(t *testing.T) {
	for name, lose := range map[string]func(*simulated) error{
		"expired records": func(s *simulated) error { return s.Kafka.DeleteRecords("a", 0, 2) },
		"a recreated topic": func(s *simulated) error {
			return errors.Join(s.Kafka.DeleteTopic("a"), s.Kafka.CreateTopic("a", 1, nil))
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, []topics.Stream{{Name: "a"}}, func(t *testing.T, s *simulated) {
				s.produce("a", `1|{"n":1}`, `2|{"n":2}`, `3|{"n":3}`)
				require.NoError(t, lose(s))
				s.start()
				require.Contains(t, s.awaitState("a", sinkworker.Stopped), "writebehind accept")
				require.Empty(t, s.DB.Rows("a"))
			})
		})
	}
}

func TestSimulatedWriterIsRetriedAndItsRejectsIsolated(t *testing.T) {
	simulate(t, []topics.Stream{{Name: "a"}}, func(t *testing.T, s *simulated) {
		var calls atomic.Int64
		written := make(chan string, 10)
		s.config.Writers = map[string]sinkworker.Writer{"a": func(_ context.Context, _ pgx.Tx, batch []sinkworker.Change) error {
			if calls.Add(1) == 1 {
				panic("once")
			}
			if slices.ContainsFunc(batch, func(c sinkworker.Change) bool { return c.Key == "2" }) {
				return fmt.Errorf("%w: not two", sinkworker.ErrReject)
			}
			for _, c := range batch {
				written <- c.Key
			}
			return nil
		}}
		s.produce("a", `1|{"n":1}`, `2|{"n":2}`, `3|{"n":3}`)
		s.start()
		s.Eventually("the sink has caught up", func() bool { return s.CaughtUp("a") })
		require.Len(t, written, 2)
		require.Equal(t, []string{"1", "3"}, []string{<-written, <-written})
		require.Len(t, s.DB.Letters("a"), 1)
		require.Contains(t, s.DB.Letters("a")[0].Reason, "not two")
	})
}

func TestSimulatedInitChangesADefinitionOnlyWhenTold(t *testing.T) {
	simulate(t, []topics.Stream{{Name: "a"}}, func(t *testing.T, s *simulated) {
		require.NoError(t, sinkworker.Init(t.Context(), s.config))
		s.config.Streams[0].IgnoreUnknownFields = true
		require.ErrorContains(t, sinkworker.Init(t.Context(), s.config), "--redefine")
		require.NoError(t, sinkworker.Redefine(t.Context(), s.config))
		s.produce("a", `1|{"n":1,"m":2}`)
		s.start()
		s.awaitRow("a", "1", "1")

		changed := s.config
		changed.Streams = []topics.Stream{{Name: "a", Partitions: 2}}
		require.ErrorContains(t, sinkworker.Redefine(t.Context(), changed), "this cannot change")
	})
}
