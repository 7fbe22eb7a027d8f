package journal

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/writebehind/writebehind/internal/retry"
)

// DefaultGroup is the sinks' consumer group unless another is set.
const DefaultGroup = "writebehind"

// Ends returns the high watermark of the first n partitions. Every write that was acknowledged
// before the call lies below it, even behind another producer's open transaction. With an error,
// it still returns those that it has learnt, and -1 for the others.
func Ends(ctx context.Context, client *kgo.Client, topic string, n int) ([]int64, error) {
	return list(ctx, client, topic, n, -1)
}

// Starts returns the log start offset of the first n partitions.
func Starts(ctx context.Context, client *kgo.Client, topic string, n int) ([]int64, error) {
	return list(ctx, client, topic, n, -2)
}

// OffsetsAt returns, for the first n partitions, the first offset stamped t or later, or -1.
func OffsetsAt(ctx context.Context, client *kgo.Client, topic string, n int, t time.Time) ([]int64, error) {
	return list(ctx, client, topic, n, max(t.UnixMilli(), 0))
}

// list asks again for a short while where a partition is changing its leader.
func list(ctx context.Context, client *kgo.Client, topic string, n int, timestamp int64) ([]int64, error) {
	var backoff retry.Backoff
	for try := 0; ; try++ {
		offsets, err := listOnce(ctx, client, topic, n, timestamp)
		if err == nil {
			return offsets, nil
		}
		if !kerr.IsRetriable(err) || try == 5 || !backoff.Wait(ctx) {
			return offsets, fmt.Errorf("kafka: list the offsets of topic %s: %w", topic, err)
		}
	}
}

func listOnce(ctx context.Context, client *kgo.Client, topic string, n int, timestamp int64) ([]int64, error) {
	request := kmsg.NewPtrListOffsetsRequest()
	request.Topics = []kmsg.ListOffsetsRequestTopic{{Topic: topic, Partitions: make([]kmsg.ListOffsetsRequestTopicPartition, n)}}
	for i := range request.Topics[0].Partitions {
		p := &request.Topics[0].Partitions[i]
		p.Default()
		p.Partition, p.Timestamp = int32(i), timestamp
	}
	offsets, answered := slices.Repeat([]int64{-1}, n), 0
	var failure error
	for _, shard := range client.RequestSharded(ctx, request) {
		response, ok := shard.Resp.(*kmsg.ListOffsetsResponse)
		if failure = cmp.Or(failure, shard.Err); !ok || shard.Err != nil {
			continue
		}
		for _, t := range response.Topics {
			for _, p := range t.Partitions {
				if failure = cmp.Or(failure, kerr.ErrorForCode(p.ErrorCode)); p.ErrorCode == 0 && p.Partition >= 0 && int(p.Partition) < n {
					offsets[p.Partition] = p.Offset
					answered++
				}
			}
		}
	}
	if failure == nil && answered < n {
		failure = kerr.UnknownTopicOrPartition
	}
	return offsets, failure
}

const commitPrefix = "writebehind partitions="

// CommitMetadata is what a sink stores with its group's offsets. It tells a writer without
// Postgres the count that the stream hashes over.
func CommitMetadata(partitions int) string { return commitPrefix + strconv.Itoa(partitions) }

// Committed returns a group's offsets for the first n partitions, -1 where it has none, and the
// partition count from [CommitMetadata], or 0.
func Committed(ctx context.Context, client *kgo.Client, group, topic string, n int) (offsets []int64, partitions int, err error) {
	fetched, err := kadm.NewClient(client).FetchOffsets(ctx, group)
	if err = cmp.Or(err, fetched.Error()); err != nil && !errors.Is(err, kerr.GroupIDNotFound) {
		return nil, 0, fmt.Errorf("kafka: read the offsets of group %s: %w", group, err)
	}
	offsets = make([]int64, n)
	for p := range offsets {
		offsets[p] = -1
		if o, found := fetched.Lookup(topic, int32(p)); found {
			offsets[p] = o.At
			if count, ours := strings.CutPrefix(o.Metadata, commitPrefix); ours {
				partitions, _ = strconv.Atoi(count) // anything else counts as not said
			}
		}
	}
	return offsets, partitions, nil
}
