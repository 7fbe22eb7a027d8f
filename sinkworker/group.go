package sinkworker

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/writebehind/writebehind/internal/journal"
	"github.com/writebehind/writebehind/internal/model"
	"github.com/writebehind/writebehind/internal/retry"
	"github.com/writebehind/writebehind/internal/wake"
)

// group is the worker's membership of one consumer group. It only says who should work on which partition, and fetches
// nothing: workers start from the checkpoints, and the group's offsets follow those.
//
// mu guards the fields below it. It is taken before an assignment's lock, and is never held while waiting.
type group struct {
	config  Config
	life    context.Context
	abandon context.CancelFunc // ends the client's requests, so that closing it cannot wait for a dead broker
	client  *kgo.Client
	trouble *retry.Log
	noted   wake.One
	joined  atomic.Bool

	mu      sync.Mutex
	topics  map[string]subscription
	unsent  map[topicPartition]kgo.EpochOffset
	refusal error // why Kafka does not let the worker take part, until it is given partitions
	leaving bool

	outsideSince time.Time // zero while it is a member, and before it has a topic to join for
	joinErr      error     // the last since then
}

type subscription struct {
	owned       *assignment
	id          [16]byte
	partitions  int // that keys are hashed over
	checkpoints int // more than partitions, once a grown topic has been accepted
}

type topicPartition struct {
	topic     string
	partition int32
}

func newGroup(life context.Context, config Config) (*group, error) {
	g := &group{
		config: config, life: life, trouble: retry.NewLog(config.Logger, "trouble with the consumer group"), noted: wake.NewOne(),
		topics: map[string]subscription{}, unsent: map[topicPartition]kgo.EpochOffset{},
	}
	var err error
	clientLife, abandon := context.WithCancel(life)
	g.abandon = abandon
	g.client, err = config.Kafka.NewClient(
		kgo.WithContext(clientLife), journal.CloseIdle(),
		kgo.ConsumerGroup(config.Group), kgo.DisableAutoCommit(), kgo.Balancers(kgo.CooperativeStickyBalancer()),
		kgo.SessionTimeout(config.SessionTimeout), kgo.HeartbeatInterval(min(time.Second, config.SessionTimeout/6)),
		kgo.RebalanceTimeout(config.ShutdownTimeout+config.SessionTimeout),
		kgo.OnPartitionsAssigned(g.assigned), kgo.OnPartitionsRevoked(g.revoked), kgo.OnPartitionsLost(g.lost),
	)
	return g, err
}

// subscribe is safe to repeat. It subscribes afresh once the topic or its partitions have changed.
func (g *group) subscribe(s *assignment, stored *model.Stream) {
	g.mu.Lock()
	old, known := g.topics[stored.Topic]
	if len(g.topics) == 0 {
		g.outsideSince = time.Now()
	}
	g.topics[stored.Topic] = subscription{owned: s, id: stored.TopicID, partitions: stored.KeyFormat.Partitions, checkpoints: len(stored.Checkpoints)}
	g.mu.Unlock()
	switch {
	case known && !model.OtherTopic(old.id, stored.TopicID):
		if old.checkpoints != len(stored.Checkpoints) {
			g.client.ForceMetadataRefresh()
		}
		return
	case known:
		s.release(nil, 0)
		g.client.PurgeTopicsFromConsuming(stored.Topic)
	}
	g.client.PauseFetchTopics(stored.Topic)
	g.client.AddConsumeTopics(stored.Topic)
}

func (g *group) assignmentOf(topic string) *assignment {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.topics[topic].owned
}

// requestFlush asks a partition, if it is this worker's, to flush what lies below offset now.
func (g *group) requestFlush(topic string, partition int32, offset int64) {
	if a := g.assignmentOf(topic); a != nil {
		a.requestFlush(partition, offset)
	}
}

// requestFlushOfAll closes this worker's open windows of a topic.
func (g *group) requestFlushOfAll(topic string) {
	a := g.assignmentOf(topic)
	if a == nil {
		return
	}
	if stored := a.stream.status.latest().stored; stored != nil { // nil until its first refresh has ended
		for _, c := range stored.Checkpoints {
			a.requestFlush(c.Partition, c.Offset+1)
		}
	}
}

func (g *group) assigned(_ context.Context, _ *kgo.Client, topics map[string][]int32) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.refusal, g.outsideSince, g.joinErr = nil, time.Time{}, nil
	defer g.joined.Store(true)
	for topic, partitions := range topics {
		if s := g.topics[topic].owned; s != nil && !g.leaving {
			s.take(g.life, partitions)
		}
	}
}

func (g *group) revoked(_ context.Context, _ *kgo.Client, topics map[string][]int32) {
	g.release(topics, g.config.ShutdownTimeout)
	g.commit()
	g.forget(topics)
}

func (g *group) lost(_ context.Context, _ *kgo.Client, topics map[string][]int32) {
	g.release(topics, 0)
	g.forget(topics)
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.outsideSince.IsZero() {
		g.outsideSince = time.Now()
	}
}

func (g *group) release(topics map[string][]int32, grace time.Duration) {
	var releasing sync.WaitGroup
	for topic, partitions := range topics {
		if s := g.assignmentOf(topic); s != nil && len(partitions) > 0 {
			releasing.Go(func() { s.release(partitions, grace) })
		}
	}
	releasing.Wait()
}

func (g *group) forget(topics map[string][]int32) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for topic, partitions := range topics {
		for _, partition := range partitions {
			delete(g.unsent, topicPartition{topic, partition})
		}
	}
}

// leave finishes the open windows, commits their offsets and leaves the group.
func (g *group) leave() {
	g.mu.Lock()
	g.leaving = true
	subscriptions := maps.Clone(g.topics)
	g.mu.Unlock()
	var releasing sync.WaitGroup
	for _, s := range subscriptions {
		releasing.Go(func() { s.owned.release(nil, g.config.ShutdownTimeout) })
	}
	releasing.Wait()
	ctx, cancel := context.WithTimeout(g.life, groupTimeout)
	defer cancel()
	_ = g.client.LeaveGroupContext(ctx) // it revokes, which commits; without an answer the session expires
	g.abandon()
	g.client.Close()
}

const groupTimeout = 3 * time.Second

// logErrors drains the client's fetches, which hold errors only.
func (g *group) logErrors(ctx context.Context) {
	for {
		fetches := g.client.PollFetches(ctx)
		if ctx.Err() != nil || fetches.IsClientClosed() {
			return
		}
		for _, e := range fetches.Errors() {
			g.mu.Lock()
			if err := fmt.Errorf("kafka: group %s: %w", g.config.Group, e.Err); !g.leaving {
				// A refusal for one topic is that stream's to report, and must not hold the others.
				g.trouble.Report(err)
				g.joinErr = e.Err
				if isRefusal(err) && e.Topic == "" && !errors.Is(err, kerr.TopicAuthorizationFailed) {
					g.refusal = err
				}
			}
			g.mu.Unlock()
		}
	}
}

func (g *group) refused() error {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.refusal
}
