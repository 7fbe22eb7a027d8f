package sinkworker

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/writebehind/writebehind/internal/journal"
	"github.com/writebehind/writebehind/internal/model"
	"github.com/writebehind/writebehind/internal/schedule"
	"github.com/writebehind/writebehind/topics"
)

// streamsOn returns the streams that already read a stream's topic. Only foreign streams may share one.
func (u *setup) streamsOn(ctx context.Context, s *model.Stream) ([]*model.Stream, error) {
	topic := s.Topic
	if topic == journal.SignalTopic {
		return nil, fmt.Errorf("topic %s is taken by writebehind itself; give this stream another", topic)
	}
	names, err := u.tx.StreamsOn(ctx, topic)
	if err != nil {
		return nil, err
	}
	others := make([]*model.Stream, len(names))
	for i, name := range names {
		if others[i], err = u.tx.Stream(ctx, name); err != nil {
			return nil, err
		}
		if !s.Foreign || !others[i].Foreign {
			return nil, fmt.Errorf("topic %s is taken by %s; give this stream another, since only foreign streams can share a topic", topic, name)
		}
	}
	return others, nil
}

// checkSharing is for a stream that is being redefined, perhaps with another table.
func (u *setup) checkSharing(ctx context.Context, s *model.Stream) error {
	if !s.Foreign {
		return nil
	}
	others, err := u.streamsOn(ctx, s)
	if err != nil {
		return err
	}
	return checkTableIsFree(s, others)
}

// checkTableIsFree refuses a second way from one topic to one table, which would apply each record twice.
func checkTableIsFree(s *model.Stream, others []*model.Stream) error {
	for _, other := range others {
		if other.Name != s.Name && other.Table == s.Table {
			return fmt.Errorf("topic %s already feeds table %s, through stream %s; give this stream another table", s.Topic, s.Table, other.Name)
		}
	}
	return nil
}

// firstOffsets returns where a new stream's checkpoints go.
func (u *setup) firstOffsets(ctx context.Context, topic journal.Topic) ([]int64, error) {
	at, isTime := schedule.ParseStart(string(u.given.Start))
	if !isTime && u.given.Start != topics.StartEnd {
		starts, err := journal.Starts(ctx, u.client, topic.Name, topic.Partitions)
		if err == nil && slices.Max(starts) > 0 {
			u.logger.Warn("the topic has already dropped its oldest records; the stream starts with those that are left")
		}
		return starts, err
	}
	if at.After(time.Now()) {
		return nil, fmt.Errorf("start is %s, which lies in the future; use an earlier time, or end", u.given.Start)
	}
	// The ends come first, so that a record which arrives between the two questions is not passed over.
	ends, err := journal.Ends(ctx, u.client, topic.Name, topic.Partitions)
	if err != nil || !isTime {
		return ends, err
	}
	offsets, err := journal.OffsetsAt(ctx, u.client, topic.Name, topic.Partitions, at)
	if err != nil {
		return nil, err
	}
	for p, offset := range offsets {
		if offset < 0 {
			offsets[p] = ends[p]
		}
	}
	return offsets, nil
}
