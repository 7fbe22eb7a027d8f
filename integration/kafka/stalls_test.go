package kafka

import (
	"crypto/rand"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/writebehind/writebehind/internal/journal"
	"github.com/writebehind/writebehind/internal/testkit/faultproxy"
	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/sinkworker"
	"github.com/writebehind/writebehind/topics"
)

func TestAStallShowsAndBacksOff(t *testing.T) {
	t.Parallel()
	for cause, code := range map[string]int16{
		"CORRUPT_MESSAGE": kerr.CorruptMessage.Code, "KAFKA_STORAGE_ERROR": kerr.KafkaStorageError.Code, "throttles this client": 0,
		"UNKNOWN_SERVER_ERROR": kerr.UnknownServerError.Code, "OFFSET_NOT_AVAILABLE": kerr.OffsetNotAvailable.Code,
	} {
		t.Run(cause, func(t *testing.T) {
			r := newRig(t, topics.Stream{}).init()
			r.put(`1|{"n":1}`)
			var fetches atomic.Int64
			r.proxy.SetRewrite(faultproxy.Rewrite{Response: r.onFetched(func(response *kmsg.FetchResponse, p *kmsg.FetchResponseTopicPartition) {
				fetches.Add(1)
				p.ErrorCode, p.RecordBatches = code, nil
				if code == 0 {
					response.ThrottleMillis = 2000
				}
			})})
			began := time.Now()
			worker := r.StartSink()
			r.await(worker, sinkworker.Waiting, cause)
			require.LessOrEqual(t, float64(fetches.Load()), 10+time.Since(began).Seconds())
			r.proxy.SetRewrite(faultproxy.Rewrite{})
			r.awaitRows("1=1")
			worker.AwaitReady()
		})
	}
}

// No error code names these, and a busy neighbour in the same fetch must not hide them.
func TestAnAnswerWithoutAUsableBatchShowsAndBacksOff(t *testing.T) {
	t.Parallel()
	for name, spoil := range map[string]func(batches []byte) []byte{
		"empty":               func([]byte) []byte { return nil },
		"a wrong length":      func(b []byte) []byte { b[9] = 0x7f; return b },
		"a wrong base offset": func(b []byte) []byte { b[2] = 0x7f; return b },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, topics.Stream{Partitions: 2}).init()
			keys := topics.KeyFormat{Partitions: 2, Types: []topics.KeyType{topics.KeyInteger}}
			keyIn := map[int32][]byte{}
			for id := 0; len(keyIn) < 2; id++ {
				keyIn[keys.Partition(fmt.Append(nil, id))] = fmt.Append(nil, id)
			}
			client := r.newClient()
			write := func(p int32) {
				record := &kgo.Record{Topic: r.Stream.Name, Partition: p, Key: keyIn[p], Value: []byte(`{"n":1}`)}
				require.NoError(t, client.ProduceSync(r.Ctx, record).FirstErr())
			}
			write(0)
			var fetches atomic.Int64
			r.proxy.SetRewrite(faultproxy.Rewrite{Response: r.onFetched(func(_ *kmsg.FetchResponse, p *kmsg.FetchResponseTopicPartition) {
				if p.Partition == 0 && len(p.RecordBatches) > 0 {
					fetches.Add(1)
					p.RecordBatches = spoil(p.RecordBatches)
				}
			})})
			began := time.Now()
			worker := r.StartSink()
			testenv.Eventually(t, "the stall shows", func() bool {
				write(1)
				return strings.Contains(worker.StreamStats().Reason, "no whole batch")
			})
			r.await(worker, sinkworker.Waiting, "no whole batch")
			require.LessOrEqual(t, float64(fetches.Load()), 30+3*time.Since(began).Seconds())
			r.proxy.SetRewrite(faultproxy.Rewrite{})
			testenv.Eventually(t, "both rows are there", func() bool { return len(r.rows()) == 2 })
			worker.AwaitReady()
		})
	}
}

func TestShortThrottlesWithoutRecordsShow(t *testing.T) {
	r := newRig(t, topics.Stream{}).init()
	r.put(`1|{"n":1}`)
	r.proxy.SetRewrite(faultproxy.Rewrite{Response: r.onFetched(func(response *kmsg.FetchResponse, p *kmsg.FetchResponseTopicPartition) {
		response.ThrottleMillis, p.RecordBatches = 300, nil
	})})
	worker := r.StartSink()
	r.await(worker, sinkworker.Waiting, "throttles this client for 300ms")
}

func TestABacklogClearsOverASlowLink(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ partitions, each int }{"many batches": {12, 6}, "one large batch": {1, 70}} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, topics.Stream{Partitions: c.partitions, MaxRecordBytes: 10 << 20}).init()
			keys := topics.KeyFormat{Partitions: c.partitions, Types: []topics.KeyType{topics.KeyInteger}}
			var records []*kgo.Record
			for id := range c.partitions * c.each { // 7 MB in all, which takes longer than any timeout of a request
				key := fmt.Append(nil, id)
				records = append(records, &kgo.Record{
					Topic: r.Stream.Name, Partition: keys.Partition(key), Key: key, Value: fmt.Appendf(nil, `{"n":1,"pad":"%s"}`, strings.Repeat(rand.Text(), 4000)),
				})
			}
			r.send(records...)
			r.proxy.SetRate(1 << 20)
			r.Drain()
			require.Len(t, r.rows(), len(records))
		})
	}
}

const secondBroker, secondAddress = 77, "127.0.0.1:1"

// addBroker makes the real broker play a second one too, behind a proxy of its own. Its address is never dialled.
func (r *rig) addBroker() *faultproxy.Proxy {
	second := r.StartProxy(faultproxy.Kafka, r.direct.Brokers[0])
	r.Kafka = r.KafkaThrough(func(address string) *faultproxy.Proxy {
		if address == secondAddress {
			return second
		}
		return r.proxy
	})
	return second
}

// nameNoNode keeps the real broker from noticing that it is taken for another.
func nameNoNode(request kmsg.Request) {
	if versions, is := request.(*kmsg.ApiVersionsRequest); is {
		versions.ClusterID, versions.NodeID = nil, -1
	}
}

// listBoth adds the second broker to metadata, and lets change decide who leads the stream.
func (r *rig) listBoth(response kmsg.Response, change func(*kmsg.MetadataResponseTopicPartition)) {
	if metadata, is := response.(*kmsg.MetadataResponse); is {
		metadata.Brokers = append(metadata.Brokers, kmsg.MetadataResponseBroker{NodeID: secondBroker, Host: "127.0.0.1", Port: 1})
		for _, topic := range metadata.Topics {
			if topic.Topic != nil && *topic.Topic == r.Stream.Name && len(topic.Partitions) > 0 {
				change(&topic.Partitions[0])
			}
		}
	}
}

func TestALeaderThatIsCutOffIsLeft(t *testing.T) {
	r := newRig(t, topics.Stream{}).init()
	second := r.addBroker()
	var cutOff atomic.Bool
	// The first broker goes on naming itself, under an older epoch, and its log ends at offset 1.
	frozen := r.onFetched(func(_ *kmsg.FetchResponse, p *kmsg.FetchResponseTopicPartition) {
		if cutOff.Load() {
			p.RecordBatches, p.HighWatermark, p.LastStableOffset = nil, 1, 1
		}
	})
	r.proxy.SetRewrite(faultproxy.Rewrite{Response: func(request kmsg.Request, response kmsg.Response) {
		frozen(request, response)
		r.listBoth(response, func(p *kmsg.MetadataResponseTopicPartition) { p.LeaderEpoch = -1 })
		if ends, is := response.(*kmsg.ListOffsetsResponse); is && cutOff.Load() && ends.Topics[0].Topic == r.Stream.Name {
			ends.Topics[0].Partitions[0].Offset = 1
		}
	}})
	second.SetRewrite(faultproxy.Rewrite{Request: nameNoNode, Response: func(_ kmsg.Request, response kmsg.Response) {
		r.listBoth(response, func(p *kmsg.MetadataResponseTopicPartition) {
			if cutOff.Load() {
				p.Leader = secondBroker
			} else {
				p.LeaderEpoch = -1
			}
		})
	}})
	worker := r.StartSink()
	store := open[value](r)
	r.put(`1|{"n":1}`)
	r.awaitRows("1=1")
	require.EqualValues(t, 1, must(store.Get(r.Ctx, 1))(t).N)

	cutOff.Store(true)
	r.put(`1|{"n":2}`)
	r.awaitRows("1=2")
	worker.Stop()
	r.put(`1|{"n":3}`)
	testenv.Eventually(t, "a plain read follows the new leader", func() bool { return must(store.Get(r.Ctx, 1))(t).N == 3 })

	client := must(r.Kafka.NewClient())(t)
	defer client.Close()
	directory := journal.NewDirectory(client)
	end := func() int64 {
		ends, _, err := directory.Ends(r.Ctx, r.Stream.Name, 1, 0)
		require.NoError(t, err)
		return ends[0]
	}
	testenv.Eventually(t, "the end is the new leader's", func() bool { return end() == 3 })
}

func TestABrokerThatNeverAnswersDoesNotEndTheLookups(t *testing.T) {
	r := newRig(t, topics.Stream{}).init()
	silent := r.addBroker()
	silent.SetBlackHole(true)
	var since atomic.Int64 // lookups since the silent broker was first asked
	r.proxy.SetRewrite(faultproxy.Rewrite{Response: func(request kmsg.Request, response kmsg.Response) {
		r.listBoth(response, func(*kmsg.MetadataResponseTopicPartition) {})
		if lookup, is := request.(*kmsg.MetadataRequest); is && len(lookup.Topics) > 0 && silent.Accepted() > 0 {
			since.Add(1)
		}
	}})
	client := must(r.Kafka.NewClient(kgo.RequestTimeoutOverhead(10 * time.Minute)))(t)
	defer client.Close()
	fetcher := must(journal.NewFetcher(journal.FetcherConfig{Cluster: r.direct, Directory: journal.NewDirectory(client)}))(t)
	defer fetcher.Close()
	must(journal.NewReader(journal.ReaderConfig{Fetcher: fetcher, Topic: r.Stream.Name}))(t).Open(0, journal.Position{Epoch: -1})
	testenv.Eventually(t, "the other broker is asked again", func() bool { return since.Load() >= 2 })
}

func TestASinkFetchesFromANearReplica(t *testing.T) {
	r := newRig(t, topics.Stream{}).init()
	near := r.addBroker()
	r.Kafka.Rack = "here"
	var fromLeader, fromNear atomic.Int64
	var broken atomic.Bool
	redirect := r.onFetched(func(_ *kmsg.FetchResponse, p *kmsg.FetchResponseTopicPartition) {
		p.RecordBatches, p.PreferredReadReplica = nil, secondBroker
	})
	count := r.onFetched(func(_ *kmsg.FetchResponse, p *kmsg.FetchResponseTopicPartition) {
		fromLeader.Add(int64(len(p.RecordBatches)))
	})
	r.proxy.SetRewrite(faultproxy.Rewrite{Response: func(request kmsg.Request, response kmsg.Response) {
		r.listBoth(response, func(*kmsg.MetadataResponseTopicPartition) {})
		if fetch, is := request.(*kmsg.FetchRequest); is && fetch.Rack == "here" {
			redirect(request, response)
		}
		count(request, response)
	}})
	serve := r.onFetched(func(_ *kmsg.FetchResponse, p *kmsg.FetchResponseTopicPartition) {
		if broken.Load() {
			p.ErrorCode, p.RecordBatches = kerr.OffsetOutOfRange.Code, nil
		}
		fromNear.Add(int64(len(p.RecordBatches)))
	})
	near.SetRewrite(faultproxy.Rewrite{Request: nameNoNode, Response: func(request kmsg.Request, response kmsg.Response) {
		r.listBoth(response, func(*kmsg.MetadataResponseTopicPartition) {})
		serve(request, response)
	}})
	worker := r.StartSink()
	r.put(`1|{"n":1}`)
	r.awaitRows("1=1")
	require.Zero(t, fromLeader.Load())

	broken.Store(true)
	r.put(`1|{"n":2}`)
	r.awaitRows("1=2")
	worker.Stop()

	broken.Store(false)
	before := fromNear.Load()
	r.put(`1|{"n":3}`)
	require.EqualValues(t, 3, must(open[value](r).Get(r.Ctx, 1))(t).N)
	require.Equal(t, before, fromNear.Load(), "a store reads from the leader")
}

// A loaded machine only lowers the rate, and delays the closing of connections that the start left.
func TestTwentyIdleStreamsShareRequestsAndConnections(t *testing.T) {
	r := newRig(t, topics.Stream{})
	r.Settings.Streams = []topics.Stream{r.Stream}
	for i := range 19 {
		s := r.Stream
		s.Name, s.Table = testenv.Name(t), fmt.Sprint("t", i)
		r.Exec("create table " + s.Table + " (like t including all)")
		r.Settings.Streams = append(r.Settings.Streams, s)
	}
	worker := r.init().StartSink()
	testenv.Eventually(t, "all streams run on five connections", func() bool {
		for _, stats := range worker.Stats() {
			if stats.Partitions == 0 || stats.State != sinkworker.Running {
				return false
			}
		}
		return r.proxy.Open() <= 5
	})
	began, before := time.Now(), r.proxy.Requests()
	time.Sleep(6 * time.Second)
	rate := float64(r.proxy.Requests()-before) / time.Since(began).Seconds()
	t.Logf("%.1f requests a second on %d connections", rate, r.proxy.Open())
	require.Less(t, rate, 142.0/5)
}

func TestReadersOfOneTopicShareAFetcher(t *testing.T) {
	r := newRig(t, topics.Stream{}).init()
	for n := range 3 {
		r.put(fmt.Sprintf(`1|{"n":%d}`, n))
	}
	fetcher := must(journal.NewFetcher(journal.FetcherConfig{Cluster: r.Kafka}))(t)
	defer fetcher.Close()
	starts, id := []int64{0, 0, 1, 2}, r.describe().ID
	var cursors []*journal.Cursor
	for _, start := range starts {
		reader := must(journal.NewReader(journal.ReaderConfig{Fetcher: fetcher, Topic: r.Stream.Name, TopicID: id}))(t)
		cursors = append(cursors, reader.Open(0, journal.Position{Offset: start, Epoch: -1}))
	}
	r.put(`1|{"n":3}`)
	for i, cursor := range cursors {
		var offsets []int64
		require.NoError(t, cursor.Scan(r.Ctx, 4, func(chunk journal.Chunk) error {
			for _, record := range chunk.Records {
				offsets = append(offsets, record.Offset)
			}
			return nil
		}))
		require.Equal(t, []int64{0, 1, 2, 3}[starts[i]:], offsets)
	}
}
