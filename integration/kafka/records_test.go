package kafka

import (
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/internal/journal"
	"github.com/writebehind/writebehind/internal/testkit/faultproxy"
	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/sinkworker"
	"github.com/writebehind/writebehind/topics"
)

func TestCompactionOfOldTimestamps(t *testing.T) {
	r := newRig(t, topics.Stream{Version: topics.Version{Column: "n"}}).init()
	require.Equal(t, "LogAppendTime", r.setting(kadm.NewClient(r.newClient()), "message.timestamp.type"), "a new topic is safe from it")

	r.set("message.timestamp.type=CreateTime", "segment.ms=100", "min.cleanable.dirty.ratio=0.0")
	old := time.Now().Add(-20 * 24 * time.Hour)
	r.produce(old, `1|{"n":5}`, `1|{"n":3}`)
	reader := must(journal.NewReader(journal.ReaderConfig{Cluster: r.direct, Topic: r.Stream.Name, TopicID: r.describe().ID}))(t)
	defer reader.Close()
	testenv.Eventually(t, "version 5 is compacted away", func() (gap bool) {
		old = old.Add(time.Second)
		r.produce(old, `2|{"n":1}`) // it rolls the segment
		cursor := reader.Open(0, journal.Position{Epoch: -1})
		defer cursor.Close()
		require.NoError(t, cursor.Scan(r.Ctx, 1, func(chunk journal.Chunk) error {
			gap = chunk.Records[0].Offset > 0
			return nil
		}))
		return gap
	})
	require.ErrorContains(t, r.TryDrain(), "their own timestamps are old")
	require.Empty(t, r.rows())
	require.Contains(t, r.accept(), "old timestamps")
	r.Drain()
	require.Equal(t, []string{"1=3", "2=1"}, r.rows())

	// Neither a replay nor a new stream loses anything by what was compacted before.
	must(r.Operator().Replay(r.Ctx, r.Stream.Name, time.Time{}))(t)
	r.Drain()
	r.Exec("delete from writebehind.streams")
	r.init().Drain()
}

func TestLogAppendTimeMakesNoFalseConflict(t *testing.T) {
	type stamped struct {
		N  int64     `json:"n"`
		At time.Time `json:"at"`
	}
	r := newRig(t, topics.Stream{Version: topics.Version{Column: "at", Rule: topics.Optimistic}}).init()
	r.set("message.timestamp.type=LogAppendTime")
	// The delay makes the broker's time differ from the writer's.
	r.proxy.SetRewrite(faultproxy.Rewrite{Request: func(request kmsg.Request) {
		if request.Key() == kmsg.Produce.Int16() {
			time.Sleep(3 * time.Millisecond)
		}
	}})
	store := open[stamped](r)
	row := stamped{}
	for range 100 {
		row.N++
		must(store.Put(r.Ctx, 1, row))(t)
		row = must(store.Get(r.Ctx, 1))(t)
	}
	r.Drain()
	require.Equal(t, []string{"1=100"}, r.rows())
}

func TestALoweredSizeLimitFailsOnlyWhatIsTooLarge(t *testing.T) {
	r := newRig(t, topics.Stream{}).init()
	store := open[value](r)
	must(store.Put(r.Ctx, 0, value{}))(t)
	r.set("max.message.bytes=20000")
	var large strings.Builder
	for large.Len() < 60_000 {
		large.WriteString(rand.Text())
	}
	var pending []ingest.Pending
	for id := range int64(10_000) {
		pending = append(pending, store.PutAsync(r.Ctx, id, value{N: id, Pad: rand.Text() + rand.Text()}))
	}
	for _, p := range pending {
		must(p.Wait(r.Ctx))(t)
	}

	// One key's writes keep their order, around one that is too large by itself.
	pending = nil
	for n := range int64(2000) {
		v := value{N: n, Pad: rand.Text()}
		if n == 1000 {
			v.Pad = large.String()
		}
		pending = append(pending, store.PutAsync(r.Ctx, -1, v))
	}
	last := int64(-1)
	for n, p := range pending {
		receipt, err := p.Wait(r.Ctx)
		if n == 1000 {
			require.ErrorIs(t, err, ingest.ErrTooLarge)
			continue
		}
		require.NoError(t, err, n)
		require.Greater(t, receipt.Offset, last)
		last = receipt.Offset
	}
	require.EqualValues(t, 10_000+1999, last, "each write is in the journal once")
}

func TestADamagedBatchHoldsItsPartitionUntilItIsGivenUp(t *testing.T) {
	t.Parallel()
	for name, at := range map[string]int{"a record": 70, "the checksum": 18, "the format": 16, "the last offset": 24} {
		t.Run(name, func(t *testing.T) { testDamage(t, at) })
	}
}

func testDamage(t *testing.T, at int) {
	r := newRig(t, counters()).init()
	r.put(`1|{"n":1}`)
	r.put(`1|{"n":10}`, `1|{"n":10}`)
	r.put(`1|{"n":100}`)
	r.proxy.SetRewrite(faultproxy.Rewrite{Response: r.onFetched(func(_ *kmsg.FetchResponse, p *kmsg.FetchResponseTopicPartition) {
		for rest := p.RecordBatches; len(rest) > 0; {
			size := 12 + binary.BigEndian.Uint32(rest[8:])
			if binary.BigEndian.Uint64(rest) == 1 {
				rest[at]++
			}
			rest = rest[size:]
		}
	})})
	worker := r.StartSink()
	r.await(worker, sinkworker.Held, fmt.Sprint("writebehind accept ", r.Stream.Name))
	require.Equal(t, []string{"1=1"}, r.rows(), "the batch before it is applied")
	require.Contains(t, r.accept(), "offsets 1 to 2 is damaged")
	r.awaitRows("1=101")
	worker.AwaitReady()
}

func TestAnUnknownEpochIsTruncationOnlyBelowThePosition(t *testing.T) {
	t.Parallel()
	for end, truncated := range map[int64]bool{1: true, 2: false, 3: false} {
		t.Run(fmt.Sprint("the epoch ends at ", end), func(t *testing.T) {
			r := newRig(t, counters()).init()
			r.put(`1|{"n":1}`, `1|{"n":1}`)
			r.Drain()
			r.put(`1|{"n":1}`)
			r.proxy.SetRewrite(faultproxy.Rewrite{Response: func(request kmsg.Request, response kmsg.Response) {
				fetch, is := request.(*kmsg.FetchRequest)
				if !is || len(fetch.Topics) == 0 || fetch.IsolationLevel == 0 { // that one is for the signals
					return
				}
				if asked := fetch.Topics[0].Partitions[0]; asked.FetchOffset == 2 && asked.LastFetchedEpoch >= 0 {
					p := &response.(*kmsg.FetchResponse).Topics[0].Partitions[0]
					p.RecordBatches, p.DivergingEpoch.Epoch, p.DivergingEpoch.EndOffset = nil, 0, end
				}
			}})
			if truncated {
				require.ErrorContains(t, r.TryDrain(), "truncated")
				return
			}
			require.Empty(t, r.accept())
			r.Drain()
			require.Equal(t, []string{"1=3"}, r.rows())
		})
	}
}
