package layouts

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/sinkworker"
	"github.com/writebehind/writebehind/topics"
)

// childVariable makes a copy of the test binary a sink.
const childVariable = "WBTEST_LAYOUTS_SINK"

type child struct {
	Brokers                 []string
	Database, Stream, Group string
}

func TestMain(m *testing.M) {
	text, isChild := os.LookupEnv(childVariable)
	if !isChild {
		testenv.Main(m)
	}
	fmt.Fprintln(os.Stderr, runChild(text))
	os.Exit(1)
}

func runChild(text string) error {
	ctx, cancel := context.WithTimeout(context.Background(), 2*testenv.Patience) // the test may have died
	defer cancel()
	var c child
	if err := json.Unmarshal([]byte(text), &c); err != nil {
		return err
	}
	pool, err := pgxpool.New(ctx, c.Database)
	if err != nil {
		return err
	}
	worker, err := sinkworker.New(sinkworker.Config{
		Kafka: topics.Cluster{Brokers: c.Brokers}, Postgres: pool, Streams: []topics.Stream{{Name: c.Stream, MaxBatch: 20}}, Group: c.Group,
	})
	if err != nil {
		return err
	}
	return worker.Run(ctx)
}

// Every record adds one to a counter. So in any read, a partition's counters must add up to its checkpoint.
func TestKilledSinksCountEachRecordOnce(t *testing.T) {
	onEach(t, []server{noMerge, citus, timescale}, func(t *testing.T, s server) {
		database := s.database(t)
		r := newRig(t, database, topics.Stream{Partitions: 3, Window: 10 * time.Millisecond, Merge: map[string]topics.MergeRule{"n": topics.Add}}, counters, s.convert)
		var keys, lines []string
		for i := range 120 {
			keys = append(keys, keyOf(i/2, i%2))
		}
		for i := range 8 * len(keys) {
			lines = append(lines, keys[i%len(keys)]+`|{"n":1}`)
		}
		place, reads := r.Stored().KeyFormat.Partition, 0
		applied := func() (total int) {
			values, checkpoints, err := r.readRows(keys...)
			require.NoError(t, err)
			sums := make([]int64, len(checkpoints))
			for i, value := range values {
				var counter struct{ N int64 }
				if value != "" {
					require.NoError(t, json.Unmarshal([]byte(value), &counter))
				}
				sums[place([]byte(keys[i]))] += counter.N
			}
			for p, c := range checkpoints {
				require.Equal(t, c.Offset, sums[p], "partition %d", p)
				total += int(c.Offset)
			}
			reads++
			return total
		}

		const kills = 6
		for kill := range kills {
			r.Produce(lines...)
			// With a group of its own, a sink need not wait for the killed one to time out.
			role, err := json.Marshal(child{r.Kafka.Brokers, database, r.Stream.Name, r.Stream.Name + strconv.Itoa(kill)})
			require.NoError(t, err)
			sink := exec.CommandContext(t.Context(), os.Args[0])
			sink.Env, sink.Stderr = append(os.Environ(), childVariable+"="+string(role)), r.Logs
			before := applied()
			require.NoError(t, sink.Start())
			testenv.Eventually(t, "the sink is at work", func() bool { return applied() > before+100 })
			require.NoError(t, sink.Process.Kill())
			require.Error(t, sink.Wait())
			t.Logf("killed at %d of %d records, after %d reads", applied(), (kill+1)*len(lines), reads)
			testenv.Eventually(t, "the table has settled", func() bool {
				_, err := r.Pool.Exec(r.Ctx, s.settle) // compression gives up if it meets the killed sink's last flush
				return err == nil
			})
		}
		r.Drain()
		require.Equal(t, kills*len(lines), applied())
		require.Equal(t, []string{"120|48|48"}, r.Query(`select count(*), min(n), max(n) from t`))
	})
}
