package topics

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/writebehind/writebehind/internal/retry"
)

// recordOverhead is the room kept in a Kafka batch for its framing and our headers.
const recordOverhead = 512

// Journal is a topic as Kafka has it now.
type Journal struct {
	Topic string
	// ID changes when a topic is deleted and created again.
	ID [16]byte
	// Partitions is the topic's count, which may have grown past the stream's.
	Partitions int
	// Replicas is the least replication factor among the partitions.
	Replicas int
	// Brokers is the size of the cluster.
	Brokers int

	settings map[string]string
}

// Describe looks a topic up. If it does not exist, the error wraps kerr.UnknownTopicOrPartition.
func Describe(ctx context.Context, client *kgo.Client, topic string) (Journal, error) {
	// kadm's metadata may come from the client's cache, which would hide a recreated topic.
	request := kmsg.NewPtrMetadataRequest()
	request.Topics = []kmsg.MetadataRequestTopic{{Topic: &topic}}
	metadata, err := request.RequestWith(ctx, client)
	if err == nil && len(metadata.Topics) != 1 {
		err = kerr.UnknownTopicOrPartition
	}
	if err == nil {
		err = kerr.ErrorForCode(metadata.Topics[0].ErrorCode)
	}
	if err != nil {
		return Journal{}, fmt.Errorf("kafka: describe topic %s: %w", topic, err)
	}
	found := metadata.Topics[0]
	j := Journal{Topic: topic, ID: found.TopicID, Partitions: len(found.Partitions), Brokers: len(metadata.Brokers), Replicas: math.MaxInt}
	for _, p := range found.Partitions {
		j.Replicas = min(j.Replicas, len(p.Replicas))
	}

	described, err := kadm.NewClient(client).DescribeTopicConfigs(ctx, topic)
	j.settings = map[string]string{}
	for _, resource := range described {
		err = cmp.Or(err, resource.Err)
		for _, setting := range resource.Configs {
			j.settings[setting.Key] = setting.MaybeValue()
		}
	}
	if err != nil {
		return Journal{}, fmt.Errorf("kafka: describe the settings of topic %s: %w", topic, err)
	}
	return j, nil
}

// Create makes the stream's topic with safe settings, unless it exists, and describes it. It
// changes no existing topic, never makes a foreign one, and is safe to repeat or to race.
func Create(ctx context.Context, client *kgo.Client, s Stream) (Journal, error) {
	topic := cmp.Or(s.Topic, s.Name)
	j, err := Describe(ctx, client, topic)
	if s.Foreign || !errors.Is(err, kerr.UnknownTopicOrPartition) {
		return j, err
	}
	admin := kadm.NewClient(client)
	cluster, err := admin.BrokerMetadata(ctx)
	if err != nil {
		return Journal{}, fmt.Errorf("kafka: list brokers: %w", err)
	}
	replicas := cmp.Or(s.Replicas, min(3, len(cluster.Brokers)))
	_, err = admin.CreateTopic(ctx, int32(cmp.Or(s.Partitions, defaultPartitions)), int16(replicas), s.topicSettings(replicas), topic)
	if err != nil && !errors.Is(err, kerr.TopicAlreadyExists) {
		return Journal{}, fmt.Errorf("kafka: create topic %s: %w", topic, err)
	}
	// Brokers learn of a new topic a moment after the controller has made it.
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	for backoff := (retry.Backoff{}); ; {
		if j, err = Describe(ctx, client, topic); !kerr.IsRetriable(err) || !backoff.Wait(ctx) {
			return j, err
		}
	}
}

func (s Stream) topicSettings(replicas int) map[string]*string {
	millis := func(d time.Duration) *string { return new(strconv.FormatInt(d.Milliseconds(), 10)) }
	settings := map[string]*string{
		"min.insync.replicas":            new(strconv.Itoa(safeInSync(replicas))),
		"unclean.leader.election.enable": new("false"),
		"retention.bytes":                new("-1"),
		"max.message.bytes":              new(strconv.Itoa(cmp.Or(s.MaxRecordBytes, 1<<20) + recordOverhead)),
	}
	if s.Merge != nil {
		settings["cleanup.policy"] = new("delete")
		settings["retention.ms"] = millis(cmp.Or(s.Retention, week))
		return settings
	}
	tombstones, lag := cmp.Or(s.TombstoneRetention, week), time.Hour
	if s.needsHistory() {
		lag = tombstones
	}
	settings["cleanup.policy"] = new("compact")
	settings["delete.retention.ms"] = millis(tombstones)
	settings["min.compaction.lag.ms"] = millis(cmp.Or(s.CompactionLag, lag))
	if s.Retention > 0 {
		settings["cleanup.policy"] = new("compact,delete")
		settings["retention.ms"] = millis(s.Retention)
	}
	return settings
}

// safeInSync is 2 wherever writes can still go on with one broker down.
func safeInSync(replicas int) int {
	if replicas >= 3 {
		return 2
	}
	return 1
}

// MaxRecordBytes is the most that a key and a value may take together.
func (j Journal) MaxRecordBytes() int {
	return int(min(j.number("max.message.bytes", 1<<20)-recordOverhead, mostRecordBytes))
}

// Horizon is how long a record of the stream may stay unapplied before Kafka is free to drop
// something that the table needs. Zero means for ever.
func (j Journal) Horizon(s Stream) time.Duration {
	limits := []time.Duration{}
	if retention := j.duration("retention.ms"); j.has("delete") && retention > 0 {
		limits = append(limits, retention)
	}
	if j.has("compact") {
		limit := j.duration("delete.retention.ms")
		if s.Merge != nil || s.needsHistory() {
			limit = j.duration("min.compaction.lag.ms")
		}
		limits = append(limits, max(limit, time.Millisecond))
	}
	var horizon time.Duration
	for _, limit := range limits {
		horizon = min(cmp.Or(horizon, limit), limit)
	}
	return horizon
}

func (j Journal) has(policy string) bool {
	return strings.Contains(j.settings["cleanup.policy"], policy)
}

func (j Journal) number(setting string, otherwise int64) int64 {
	n, err := strconv.ParseInt(j.settings[setting], 10, 64)
	if err != nil {
		return otherwise
	}
	return n
}

func (j Journal) duration(setting string) time.Duration {
	return time.Duration(min(j.number(setting, 0), math.MaxInt64/int64(time.Millisecond))) * time.Millisecond
}
