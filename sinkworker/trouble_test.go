package sinkworker_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/writebehind/writebehind/internal/model"
	"github.com/writebehind/writebehind/internal/sinkdb"
	"github.com/writebehind/writebehind/internal/testkit/memdb"
	"github.com/writebehind/writebehind/sinkworker"
	"github.com/writebehind/writebehind/topics"
)

// faultyDB is a database on which single operations never work.
type faultyDB struct {
	*memdb.Conn
	applyErr, stopErr error
	purgeHangs        bool
}

func (db faultyDB) Apply(ctx context.Context, b sinkdb.Batch) error {
	if db.applyErr != nil {
		return db.applyErr
	}
	return db.Conn.Apply(ctx, b)
}

func (db faultyDB) Stop(ctx context.Context, stream string, at model.Checkpoint, reason string) error {
	if db.stopErr != nil {
		return db.stopErr
	}
	return db.Conn.Stop(ctx, stream, at, reason)
}

func (db faultyDB) PurgeLetters(ctx context.Context, stream string, keep time.Duration) error {
	if db.purgeHangs {
		<-ctx.Done()
	}
	return db.Conn.PurgeLetters(ctx, stream, keep)
}

func (s *simulated) startOn(db faultyDB) {
	db.Conn = s.Process("faulty").Conn
	config := db.Pool().Config()
	config.ConnConfig.Tracer = db
	pool, err := pgxpool.NewWithConfig(s.T.Context(), config)
	require.NoError(s.T, err)
	s.T.Cleanup(pool.Close)
	s.config.Postgres = pool
	s.start()
}

func TestSimulatedNewPartitionIsTakenAfterAFailedRefresh(t *testing.T) {
	simulate(t, []topics.Stream{{Name: "a"}}, func(t *testing.T, s *simulated) {
		s.start()
		s.Eventually("the worker owns the partition", func() bool { return s.worker.Stats()["a"].Partitions == 1 })

		// The second checkpoint comes before its partition, so the refresh that first sees it fails.
		operator := s.Process("operator")
		stored, err := s.DB.Stream("a")
		require.NoError(t, err)
		require.NoError(t, operator.Conn.SetUp(t.Context(), func(tx sinkdb.Setup) error { return tx.Create(t.Context(), stored, []int64{0, 0}) }))
		s.awaitState("a", sinkworker.Held)
		client, err := operator.Kafka.NewClient()
		require.NoError(t, err)
		defer client.Close()
		_, err = kadm.NewClient(client).UpdatePartitions(t.Context(), 2, "a")
		require.NoError(t, err)

		s.Produce(&kgo.Record{Topic: "a", Partition: 1, Key: []byte("1"), Value: []byte(`{"n":1}`)})
		s.Eventually("the new partition is applied", func() bool { return s.CaughtUp("a") })
	})
}

func TestSimulatedRedriveDoesNotWaitForABacklog(t *testing.T) {
	simulate(t, []topics.Stream{{Name: "a"}}, func(t *testing.T, s *simulated) {
		const batches, each = 20, 500
		s.config.MaxRowsPerSecond = 400
		s.produce("a", `0|{"n":-1}`)
		for batch := range batches {
			lines := make([]string, each)
			for i := range lines {
				lines[i] = fmt.Sprintf(`%d|{"n":1}`, 1+batch*each+i)
			}
			s.produce("a", lines...)
		}
		s.start()
		s.awaitRow("a", "1", "1")
		s.DB.Exempt("a", "0")
		_, err := s.DB.Redrive(t.Context(), "a", "0")
		require.NoError(t, err)
		s.awaitRow("a", "0", "-1")
		require.Less(t, len(s.DB.Rows("a")), batches*each/2)
	})
}

func TestSimulatedSlowPurgeKeepsNoStreamFromStarting(t *testing.T) {
	simulate(t, []topics.Stream{{Name: "a"}}, func(t *testing.T, s *simulated) {
		s.produce("a", `1|{"n":1}`)
		s.startOn(faultyDB{purgeHangs: true})
		s.awaitRow("a", "1", "1")
	})
}

func TestSimulatedTableThatChangesUnderEveryFlushIsReported(t *testing.T) {
	simulate(t, []topics.Stream{{Name: "a"}}, func(t *testing.T, s *simulated) {
		s.produce("a", `1|{"n":1}`)
		s.startOn(faultyDB{applyErr: sinkdb.ErrTableChanged})
		s.awaitState("a", sinkworker.Running)
		require.Contains(t, s.awaitState("a", sinkworker.Waiting), "each of the last")
	})
}

func TestSimulatedStopThatCannotBeStoredStillShows(t *testing.T) {
	simulate(t, []topics.Stream{{Name: "a"}}, func(t *testing.T, s *simulated) {
		s.produce("a", `1|{"n":1}`, `2|{"n":2}`)
		require.NoError(t, s.Kafka.DeleteRecords("a", 0, 1))
		s.startOn(faultyDB{stopErr: errors.New("permission denied")})
		require.Contains(t, s.awaitState("a", sinkworker.Stopped), "permission denied")
	})
}
