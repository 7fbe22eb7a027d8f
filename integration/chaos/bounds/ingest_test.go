//go:build linux

package bounds

import (
	"context"
	"errors"
	"os"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/topics"
)

type row struct {
	Body string `json:"body"`
}

func liveHeapMiB() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC() // pools take two
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc) / mebibyte
}

// BenchmarkWriter writes new keys, with no sink, until the store pushes back. It then keeps trying,
// while another producer adds eight times the limit to the journal. The writer is this process, so
// it must come before the sink's benchmark has raised the peak.
func BenchmarkWriter(b *testing.B) {
	const (
		limitMiB = 64 // the default
		// slackMiB covers the follower's buffer of 8 MiB, and a decoded batch for each partition.
		slackMiB, partitions = 32, 12
	)
	r := newRig(b)
	name, pool := r.newStream(b, partitions)
	client, err := ingest.Connect(b.Context(), ingest.Config{Kafka: r.kafka, Postgres: pool})
	require.NoError(b, err)
	defer func() { require.NoError(b, client.Close(context.Background())) }()
	store, err := ingest.OpenWith(b.Context(), client, topics.Stream{Name: name}, ingest.Options[int64, row]{AtLimit: ingest.Fail})
	require.NoError(b, err)

	body, entries, key := strings.Repeat("x", 1000), make([]ingest.Entry[int64, row], 1000), int64(0)
	pushedBack := func() bool {
		for i := range entries {
			entries[i], key = ingest.Entry[int64, row]{Key: key, Value: row{body}}, key+1
		}
		_, err := store.PutMany(b.Context(), entries)
		require.True(b, err == nil || errors.Is(err, ingest.ErrBackpressure), "%v", err)
		return err != nil
	}
	empty := liveHeapMiB()
	for !pushedBack() {
		require.Less(b, key*int64(len(body)), int64(2*limitMiB*mebibyte), "no backpressure")
	}
	atLimit := liveHeapMiB() - empty

	r.produce(b, name, backlog{bytes: 8 * limitMiB * mebibyte, partitions: partitions, keys: 500_000, body: 1000, batchBytes: mebibyte, compressed: true})
	for range 100 {
		require.True(b, pushedBack())
		time.Sleep(50 * time.Millisecond)
	}
	later := liveHeapMiB() - empty

	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(store.Stats().Backlog.Bytes)/mebibyte, "pinned-MiB")
	b.ReportMetric(atLimit, "heap-at-limit-MiB")
	b.ReportMetric(later, "heap-later-MiB")
	b.ReportMetric(peakRSS(b, os.Getpid()), "peak-RSS-MiB")
	require.Less(b, max(atLimit, later), float64(limitMiB+slackMiB), "the growth of the live heap in MiB")
}
