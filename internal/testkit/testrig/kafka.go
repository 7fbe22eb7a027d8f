package testrig

import (
	"time"

	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/writebehind/writebehind/internal/journal"
	"github.com/writebehind/writebehind/internal/testkit/testenv"
)

// CreateTopic creates the topic as the owner of a foreign one would, and waits for its leaders.
func (r *Rig) CreateTopic(partitions int) {
	r.T.Helper()
	_, err := kadm.NewClient(r.Client).CreateTopic(r.Ctx, int32(partitions), -1, nil, r.Topic())
	require.NoError(r.T, err)
	r.Eventually("the topic has leaders", func() bool {
		_, err := journal.Ends(r.Ctx, r.Client, r.Topic(), partitions)
		return err == nil
	})
}

// Records turns "key|value" lines into records for their keys' partitions. "key|" is a tombstone.
func (r *Rig) Records(lines ...string) []*kgo.Record {
	r.T.Helper()
	return testenv.Records(r.Topic(), r.Stored().KeyFormat.Partition, lines...)
}

// Produce writes the [Rig.Records] of some lines.
func (r *Rig) Produce(lines ...string) {
	r.T.Helper()
	r.Send(r.Records(lines...)...)
}

// ProduceTo writes "key|value" lines to one partition, as a foreign producer might. An empty part is
// null, and the zero time is now. The stream need not be initialised.
func (r *Rig) ProduceTo(partition int32, at time.Time, lines ...string) {
	r.T.Helper()
	records := testenv.Records(r.Topic(), func([]byte) int32 { return partition }, lines...)
	for _, record := range records {
		record.Timestamp = at
		if len(record.Key) == 0 {
			record.Key = nil
		}
	}
	r.Send(records...)
}

// Send writes records to the stream's topic, and waits until the broker has them.
func (r *Rig) Send(records ...*kgo.Record) {
	r.T.Helper()
	for _, record := range records {
		record.Topic = r.Topic()
	}
	require.NoError(r.T, r.Client.ProduceSync(r.Ctx, records...).FirstErr())
}
