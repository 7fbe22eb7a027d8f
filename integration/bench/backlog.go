package main

import (
	"context"
	"strconv"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/writebehind/writebehind/topics"
)

// pollEvery is how often a table is asked whether a row has arrived.
const pollEvery = 5 * time.Millisecond

// load is a kind of backlog.
type load struct {
	shape shape
	keys  func(n int) workload
	// existing says that every key has a row beforehand.
	existing bool
}

func newKeys() load { return load{shape: rowShape(), keys: uniqueKeys} }

// drain times the pipeline's sinks on a backlog, whoever they are.
//
// The backlog is written in one Kafka transaction, which hides it from sinks that are running,
// warm and in their group. So none can read ahead, and none has any start-up left when the commit
// starts the clock. The clock stops when each partition's last record shows in the table.
func (p *pipeline) drain(ctx context.Context, l load, size int) (sample, error) {
	w := l.keys(size / len(p.tables))
	if l.existing {
		if err := p.tables[0].fill(ctx, len(w)); err != nil {
			return nil, err
		}
	}
	format := topics.KeyFormat{Types: []topics.KeyType{topics.KeyInteger}, Partitions: p.streams[0].Partitions}
	lastKeys := keyForEachPartition(format)
	w = append(w, lastKeys...)

	producer, err := p.kafka.NewClient(kgo.TransactionalID(p.group), kgo.TransactionTimeout(trialTimeout),
		kgo.RecordPartitioner(kgo.ManualPartitioner()), kgo.MaxBufferedRecords(inFlight))
	if err != nil {
		return nil, err
	}
	defer producer.Close()
	if err := producer.BeginTransaction(); err != nil {
		return nil, err
	}
	produced := kgo.AbortingFirstErrPromise(producer)
	for _, t := range p.tables {
		var value []byte
		for i, id := range w {
			key := strconv.AppendInt(nil, id, 10)
			value = t.encode(make([]byte, 0, len(value)+8), w.score(i))
			producer.Produce(ctx, &kgo.Record{Topic: t.name, Partition: format.Partition(key), Key: key, Value: value}, produced.Promise())
		}
	}
	if err := produced.Err(); err != nil {
		return nil, err
	}

	got, err := p.metered(ctx, len(w)*len(p.tables), p.sinks, "", func() error {
		if err := producer.EndTransaction(ctx, kgo.TryCommit); err != nil {
			return err
		}
		return p.awaitRows(ctx, lastKeys)
	})
	for _, t := range p.tables {
		if err == nil {
			err = t.checkAndEmpty(ctx, w, 1)
		}
	}
	return got, err
}

// keyForEachPartition returns negative keys, which no workload has.
func keyForEachPartition(format topics.KeyFormat) []int64 {
	keys := make([]int64, format.Partitions)
	for id, missing := int64(-1), len(keys); missing > 0; id-- {
		if p := format.Partition(strconv.AppendInt(nil, id, 10)); keys[p] == 0 {
			keys[p] = id
			missing--
		}
	}
	return keys
}

// awaitRows waits until every table has a row for each key.
func (p *pipeline) awaitRows(ctx context.Context, keys []int64) error {
	for _, t := range p.tables {
		err := await(ctx, "the backlog is in table "+t.name, pollEvery, func() (bool, error) {
			arrived, err := t.arrived(ctx, keys)
			if err == nil {
				err = p.health(ctx)
			}
			return len(arrived) == len(keys), err
		})
		if err != nil {
			return err
		}
	}
	return nil
}
