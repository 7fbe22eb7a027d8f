package kafka

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/internal/journal"
	"github.com/writebehind/writebehind/internal/testkit/faultproxy"
	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/internal/testkit/testrig"
	"github.com/writebehind/writebehind/sinkworker"
	"github.com/writebehind/writebehind/topics"
)

func TestMain(m *testing.M) { testenv.Main(m) }

// rig is one stream of one partition on table t. The product reaches the broker through the proxy, and the test directly.
type rig struct {
	*testrig.Rig
	proxy  *faultproxy.Proxy
	direct topics.Cluster
}

type value struct {
	N   int64  `json:"n"`
	Pad string `json:"pad,omitempty"`
}

func counters() topics.Stream {
	return topics.Stream{Merge: map[string]topics.MergeRule{"n": topics.Add}}
}

func newRig(t *testing.T, stream topics.Stream) *rig {
	t.Helper()
	t.Parallel()
	r := &rig{direct: topics.Cluster{Brokers: testenv.RealKafka(t)}}
	stream.Partitions = max(stream.Partitions, 1)
	r.Rig = testrig.Prepare(t, testenv.Database(t), `create table t (id bigint primary key, n bigint, pad text, at timestamptz)`, stream)
	r.Kafka, r.proxy = r.ProxiedKafka()
	r.Settings, r.CleanClose = sinkworker.Config{}, true
	return r
}

func must[T any](value T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		require.NoError(t, err)
		return value
	}
}

// onFetched changes the answers for the stream's partitions, and leaves those for the signals alone.
func (r *rig) onFetched(change func(*kmsg.FetchResponse, *kmsg.FetchResponseTopicPartition)) func(kmsg.Request, kmsg.Response) {
	id := r.describe().ID
	return func(_ kmsg.Request, response kmsg.Response) {
		if fetched, is := response.(*kmsg.FetchResponse); is {
			for _, topic := range fetched.Topics {
				for i := range topic.Partitions {
					if topic.Topic == "" && topic.TopicID == id || topic.Topic == r.Stream.Name {
						change(fetched, &topic.Partitions[i])
					}
				}
			}
		}
	}
}

func (r *rig) newClient(options ...kgo.Opt) *kgo.Client {
	client := must(r.direct.NewClient(append(options, kgo.RecordPartitioner(kgo.ManualPartitioner()), kgo.UnknownTopicRetries(-1))...))(r.T)
	r.T.Cleanup(client.Close)
	return client
}

func (r *rig) describe() journal.Topic {
	return must(journal.Describe(r.Ctx, r.newClient(), r.Stream.Name))(r.T)
}

// set changes the topic's settings, given as name=value.
func (r *rig) set(settings ...string) {
	admin := kadm.NewClient(r.newClient())
	for _, setting := range settings {
		name, value, _ := strings.Cut(setting, "=")
		altered := must(admin.AlterTopicConfigs(r.Ctx, []kadm.AlterConfig{{Name: name, Value: &value}}, r.Stream.Name))(r.T)
		require.NoError(r.T, altered[0].Err)
		testenv.Eventually(r.T, setting+" shows", func() bool { return r.setting(admin, name) == value })
	}
}

func (r *rig) setting(admin *kadm.Client, name string) string {
	configs := must(admin.DescribeTopicConfigs(r.Ctx, r.Stream.Name))(r.T)[0].Configs
	return configs[slices.IndexFunc(configs, func(c kadm.Config) bool { return c.Key == name })].MaybeValue()
}

func (r *rig) recreate() {
	client := r.newClient()
	must(kadm.NewClient(client).DeleteTopic(r.Ctx, r.Stream.Name))(r.T)
	testenv.Eventually(r.T, "the topic is gone", func() bool {
		_, err := journal.Describe(r.Ctx, client, r.Stream.Name)
		return errors.Is(err, kerr.UnknownTopicOrPartition)
	})
	testenv.Eventually(r.T, "the topic is new", func() bool {
		_, err := journal.Create(r.Ctx, client, r.Stream)
		return err == nil
	})
}

// produce writes "key|value" lines to partition 0, in one batch. The zero time is now.
func (r *rig) produce(at time.Time, lines ...string) {
	r.T.Helper()
	records := testenv.Records(r.Stream.Name, func([]byte) int32 { return 0 }, lines...)
	for _, record := range records {
		record.Timestamp = at
	}
	r.send(records...)
}

func (r *rig) send(records ...*kgo.Record) {
	r.T.Helper()
	client := r.newClient(kgo.ManualFlushing(), kgo.ProducerBatchCompression(kgo.NoCompression()), kgo.ProducerBatchMaxBytes(16<<20))
	produced := kgo.AbortingFirstErrPromise(client)
	for _, record := range records {
		client.Produce(r.Ctx, record, produced.Promise())
	}
	require.NoError(r.T, client.Flush(r.Ctx))
	require.NoError(r.T, produced.Err())
	client.Close()
}

func (r *rig) put(lines ...string) { r.T.Helper(); r.produce(time.Time{}, lines...) }

func (r *rig) init() *rig {
	r.T.Helper()
	r.Init()
	return r
}

// await waits until the state, readiness and the log all name a cause.
func (r *rig) await(worker *testrig.Sink, state sinkworker.State, cause string) {
	r.T.Helper()
	testenv.Eventually(r.T, fmt.Sprint("the stream is ", state, " for ", cause), func() bool {
		stats := worker.StreamStats()
		return stats.State == state && strings.Contains(stats.Reason, cause) &&
			strings.Contains(fmt.Sprint(worker.Ready()), cause) && strings.Contains(r.Logs.String(), cause)
	})
}

const idsAndCounts = `select id || '=' || n from t order by id`

func (r *rig) rows() []string { r.T.Helper(); return r.Query(idsAndCounts) }

func (r *rig) awaitRows(want ...string) { r.T.Helper(); r.AwaitQuery(idsAndCounts, want...) }

func (r *rig) accept() string {
	r.T.Helper()
	return strings.Join(must(r.Operator().Accept(r.Ctx, r.Stream.Name, false))(r.T).Losses, "\n")
}

func open[V any](r *rig) *ingest.Store[int64, V] {
	return testrig.Open(r.Rig, ingest.Options[int64, V]{}, func(c *ingest.Config) { c.WriteTimeout = testenv.Patience })
}
