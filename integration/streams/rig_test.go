package streams

import (
	"cmp"
	"testing"
	"time"

	"github.com/writebehind/writebehind/internal/cli/ops"
	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/internal/testkit/testrig"
	"github.com/writebehind/writebehind/sinkworker"
	"github.com/writebehind/writebehind/topics"
)

func TestMain(m *testing.M) { testenv.Main(m) }

// rig has one topic for all its streams.
type rig struct {
	*testrig.Rig
	operator *ops.Operator
}

func newRig(t *testing.T, schema string) *rig {
	t.Parallel()
	r := &rig{Rig: testrig.Prepare(t, testenv.Database(t), schema, topics.Stream{})}
	r.Settings.ConstraintWait, r.operator = time.Millisecond, r.Operator()
	return r
}

func (r *rig) withTopic(partitions int) *rig {
	r.CreateTopic(partitions)
	return r
}

// with gives a sink just these streams, on the rig's topic. Each is named after its table by default.
func (r *rig) with(streams ...topics.Stream) func(*sinkworker.Config) {
	return func(c *sinkworker.Config) {
		c.Streams = nil
		for _, s := range streams {
			s.Name, s.Topic = cmp.Or(s.Name, s.Table), r.Topic()
			c.Streams = append(c.Streams, s)
		}
	}
}

// define initialises streams, and makes them those of the rig's sinks.
func (r *rig) define(streams ...topics.Stream) {
	r.T.Helper()
	r.with(streams...)(&r.Settings)
	r.Init()
}

func (r *rig) reasons() []string {
	return r.Literals(`select reason from writebehind.dead_letters where state = 'open' order by stream, partition, "offset"`)
}
