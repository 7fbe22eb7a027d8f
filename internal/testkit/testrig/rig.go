// Package testrig gives a test one stream on real servers, with a database and a topic of its own.
//
//	r := testrig.New(t, `create table t (id int primary key, n int)`, topics.Stream{})
//	r.Produce(`1|{"n":5}`)
//	r.Drain()
//	r.RequireRows("1|5")
//
// A method fails the test on an error, unless its name begins with Try. Whatever a method starts ends
// with the test. The servers come from package testenv.
package testrig

import (
	"cmp"
	"context"
	"log/slog"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/writebehind/writebehind/internal/cli/ops"
	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/sinkworker"
	"github.com/writebehind/writebehind/topics"
)

// Rig is one stream in one database. Its methods read its fields on each call, so a test may change
// them, or copy the rig to reach the same stream by another way. Only the test's goroutine may change it.
type Rig struct {
	T *testing.T
	// Ctx bounds the whole test. Unlike T.Context, it still works in a cleanup.
	Ctx context.Context

	URL  string
	Pool *pgxpool.Pool
	// Kafka is what sinks, stores and operators connect to.
	Kafka topics.Cluster
	// Client is the test's own. It writes each record to the partition that the record names.
	Client *kgo.Client
	Stream topics.Stream
	// Logs has what sinks and stores have logged. It is printed if the test fails.
	Logs *testenv.Output

	// Settings is what [Rig.SinkConfig] starts from.
	Settings sinkworker.Config
	// CleanClose fails the test if a client from [Rig.Connect] does not close without an error at its end.
	CleanClose bool
}

// New runs schema in a new database, and initialises the stream.
func New(t *testing.T, schema string, stream topics.Stream) *Rig {
	t.Helper()
	r := Prepare(t, testenv.Database(t), schema, stream)
	r.Init()
	return r
}

// Prepare runs schema in the database at url, and initialises nothing. The stream gets a name that no
// other test has. By default it feeds table t from 3 partitions.
func Prepare(t *testing.T, url, schema string, stream topics.Stream) *Rig {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), 3*testenv.Patience)
	t.Cleanup(cancel)
	stream.Name, stream.Table, stream.Partitions = testenv.Name(t), cmp.Or(stream.Table, "t"), cmp.Or(stream.Partitions, 3)
	r := &Rig{
		T: t, Ctx: ctx, URL: url, Pool: testenv.PoolOn(t, url), Kafka: topics.Cluster{Brokers: testenv.Brokers(t)},
		Stream: stream, Logs: new(testenv.Output), Settings: sinkworker.Config{ConstraintWait: 200 * time.Millisecond},
	}
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(r.Logs.String())
		}
	})
	var err error
	r.Client, err = r.Kafka.NewClient(kgo.RecordPartitioner(kgo.ManualPartitioner()), kgo.ProducerBatchMaxBytes(8<<20))
	require.NoError(t, err)
	t.Cleanup(r.Client.Close)
	r.Exec(schema)
	return r
}

// Init creates the topic and the bookkeeping.
func (r *Rig) Init() {
	r.T.Helper()
	require.NoError(r.T, sinkworker.Init(r.Ctx, r.SinkConfig()))
}

// Sibling initialises another stream, of 2 partitions, in the same database.
func (r *Rig) Sibling(stream topics.Stream) *Rig {
	r.T.Helper()
	other := *r
	other.Stream = stream
	other.Stream.Name, other.Stream.Partitions = testenv.Name(r.T), 2
	other.Init()
	return &other
}

// Topic returns the name of the stream's topic, which the sinks' group has too.
func (r *Rig) Topic() string { return cmp.Or(r.Stream.Topic, r.Stream.Name) }

// Logger writes to Logs.
func (r *Rig) Logger() *slog.Logger { return slog.New(slog.NewTextHandler(r.Logs, nil)) }

// Eventually is [testenv.Eventually] for the rig's test.
func (r *Rig) Eventually(what string, holds func() bool) {
	r.T.Helper()
	testenv.Eventually(r.T, what, holds)
}

// Operator returns a new operator, which does what the command's subcommands do.
func (r *Rig) Operator() *ops.Operator {
	r.T.Helper()
	operator, err := ops.New(ops.Config{Kafka: r.Kafka, Postgres: r.Pool, Registry: r.Settings.Registry, Group: r.Topic()})
	require.NoError(r.T, err)
	r.T.Cleanup(operator.Close)
	return operator
}
