package journal

import (
	"math/rand/v2"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"
)

const (
	partitionBytes = 1 << 20
	// A cursor that a fetch leaves out cannot join until it returns, so such a fetch waits little.
	longPoll, shortPoll = 200, 10 // ms
	readCommitted       = 1
)

// demand is what one reader can take from one broker.
type demand struct {
	reader    *Reader
	cursors   []*Cursor
	allowance int // bytes
	share     int // a cursor with this much queued takes no more
}

// demand is for cursors on one of so many brokers. The caller holds r.mu.
func (r *Reader) demand(cursors []*Cursor, brokers int) demand {
	// Half of the buffer can be in flight, so that fetching overlaps reading.
	size := r.config.BufferBytes
	d := demand{reader: r, cursors: cursors, allowance: size / (2 * brokers), share: min(partitionBytes, size/(2*len(r.cursors)))}
	switch {
	case r.isFull():
		d.share = 0
	case r.buffered+d.allowance > size: // cursors that nobody reads must not starve those that are empty
		d.allowance, d.share = min(d.allowance, partitionBytes), 1
	}
	return d
}

// isFull reports whether no cursor may fetch. A broker sends a batch whole, so one can fill the buffer.
// The caller holds r.mu.
func (r *Reader) isFull() bool { return r.buffered > 2*r.config.BufferBytes }

// fetch is one request to one broker.
type fetch struct {
	link       *link
	request    *kmsg.FetchRequest
	byName     bool
	asks       map[topicPartition]*ask
	allowances map[*Reader]int
	sentAt     time.Time
}

// ask is one partition of a request. A request names a partition once, so readers of one topic
// share an ask where they stand at the same offset, and otherwise take turns.
type ask struct {
	from    Position
	near    bool // the broker is not the leader
	cursors map[*Cursor]Position
}

// newFetch returns nil if no cursor has room. The caller holds f.mu.
func (f *Fetcher) newFetch(l *link, demands []demand, now time.Time) *fetch {
	q := &fetch{link: l, request: kmsg.NewPtrFetchRequest(), asks: map[topicPartition]*ask{}, allowances: map[*Reader]int{}, sentAt: now}
	q.request.MinBytes, q.request.MaxWaitMillis, q.request.IsolationLevel = 1, longPoll, readCommitted
	if now.Sub(f.openedAt) < time.Second/4 { // cursors are opened in bursts
		q.request.MaxWaitMillis = shortPoll
	}
	if now.After(f.leaderOnly) {
		q.request.Rack = f.rack
	}
	// The broker fills a response from the front, so no topic and no partition may always come last.
	rand.Shuffle(len(demands), func(i, j int) { demands[i], demands[j] = demands[j], demands[i] })
	var largest, backlogs int
	for _, d := range demands {
		added, behind := q.add(d, len(demands) > 1)
		if !added {
			continue
		}
		d.reader.buffered += d.allowance
		q.allowances[d.reader], q.byName = d.allowance, q.byName || d.reader.byName
		largest = max(largest, d.allowance)
		if behind {
			backlogs += d.allowance
		}
	}
	if len(q.asks) == 0 {
		return nil
	}
	q.request.MaxBytes = int32(min(max(largest, backlogs), l.limit))
	for _, topic := range q.request.Topics {
		for i := range topic.Partitions {
			p := &topic.Partitions[i]
			p.LastFetchedEpoch = q.asks[topicPartition{topic.Topic, p.Partition}].from.Epoch
		}
	}
	return q
}

// add asks for a reader's cursors that have room, and reports whether any of them has a backlog. The
// broker knows of no limit for one topic. So beside other readers, only as many backlogs are asked
// for as the allowance holds.
func (q *fetch) add(d demand, shared bool) (added, behind bool) {
	rand.Shuffle(len(d.cursors), func(i, j int) { d.cursors[i], d.cursors[j] = d.cursors[j], d.cursors[i] })
	room := d.allowance
	for _, c := range d.cursors {
		backlog := c.fetch.Offset < c.stable
		switch {
		case c.queued >= d.share:
			if q.sentAt.Sub(c.health.movedAt) < time.Second { // or nobody is reading it
				q.request.MaxWaitMillis = shortPoll
			}
		case shared && backlog && room <= 0, !q.join(c, min(partitionBytes, d.allowance)):
			q.request.MaxWaitMillis = shortPoll
		case backlog:
			added, behind, room = true, true, room-partitionBytes
		default:
			added = true
		}
	}
	return added, behind
}

// join reports false if the request has the cursor's partition already, at another position.
func (q *fetch) join(c *Cursor, bytes int) bool {
	r := c.reader
	if c.unidentified() && q.sentAt.Sub(c.marks.answeredAt) > trustFor {
		c.marks.doubt()
	}
	from, at := c.wanted(), topicPartition{r.config.Topic, c.partition}
	if a := q.asks[at]; a != nil {
		topic := q.topic(r)
		if topic.TopicID != r.id || a.from.Offset != from.Offset || a.from.Epoch != from.Epoch && min(a.from.Epoch, from.Epoch) >= 0 {
			return false
		}
		a.from.Epoch, a.cursors[c] = max(a.from.Epoch, from.Epoch), from
		return true
	}
	topic, l := q.topic(r), r.leaders[c.partition]
	if topic.TopicID != r.id {
		return false
	}
	p := kmsg.NewFetchRequestTopicPartition()
	p.Partition, p.PartitionMaxBytes, p.CurrentLeaderEpoch, p.FetchOffset = c.partition, int32(bytes), l.epoch, from.Offset
	topic.Partitions = append(topic.Partitions, p)
	q.asks[at] = &ask{from: from, near: l.broker != q.link.broker, cursors: map[*Cursor]Position{c: from}}
	return true
}

// topic returns the reader's part of the request, which it adds if need be.
func (q *fetch) topic(r *Reader) *kmsg.FetchRequestTopic {
	topics := q.request.Topics
	for i := len(topics) - 1; i >= 0; i-- {
		if topics[i].Topic == r.config.Topic {
			return &topics[i]
		}
	}
	q.request.Topics = append(q.request.Topics, kmsg.FetchRequestTopic{Topic: r.config.Topic, TopicID: r.id})
	return &q.request.Topics[len(topics)]
}

// fetchByName is a request in the last version that names topics. Later ones have only their IDs.
type fetchByName struct{ *kmsg.FetchRequest }

func (fetchByName) MaxVersion() int16 { return 12 }
