package formats

import (
	"encoding/binary"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/sr"
	"github.com/twmb/franz-go/pkg/sr/srfake"

	"github.com/writebehind/writebehind/internal/cli/ops"
	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/internal/testkit/testrig"
	"github.com/writebehind/writebehind/sinkworker"
	"github.com/writebehind/writebehind/topics"
)

func TestMain(m *testing.M) { testenv.Main(m) }

// rig has a schema registry too. Its foreign topic feeds table t, through stream t.
type rig struct {
	*testrig.Rig
	registry *srfake.Registry
	operator *ops.Operator
}

func newRig(t *testing.T, schema string) *rig {
	t.Parallel()
	r := &rig{Rig: testrig.Prepare(t, testenv.Database(t), schema, topics.Stream{}), registry: srfake.New()}
	t.Cleanup(r.registry.Close)
	r.Ctx = t.Context() // it ends Debezium, whose download may take long
	r.Settings = sinkworker.Config{Registry: topics.Registry{URL: r.registry.URL()}, ConstraintWait: time.Millisecond}
	r.operator = r.Operator()
	r.CreateTopic(2)
	return r
}

// define stores the stream's definition, or changes it.
func (r *rig) define(s topics.Stream) {
	r.T.Helper()
	require.NoError(r.T, r.tryDefine(s))
}

func (r *rig) tryDefine(s topics.Stream) error {
	s.Name, s.Topic, s.Foreign = "t", r.Topic(), true
	r.Stream = s
	return sinkworker.Redefine(r.Ctx, r.SinkConfig())
}

// produce writes "key|value" to partition 0. An empty part is null.
func (r *rig) produce(lines ...string) { r.T.Helper(); r.ProduceTo(0, time.Time{}, lines...) }

// avro registers a record of some fields under an ID, and returns the framing of its data.
func (r *rig) avro(id int, fields string) string {
	r.registry.SeedSchema("subject", id, id, sr.Schema{Schema: `{"type":"record","name":"r","fields":[` + fields + `]}`})
	return framing(id)
}

func framing(id int) string { return string(binary.BigEndian.AppendUint32([]byte{0}, uint32(id))) }

// long is Avro's encoding of an integer, and sized that of a string.
func long(n int64) string      { return string(binary.AppendVarint(nil, n)) }
func sized(text string) string { return long(int64(len(text))) + text }

func (r *rig) redrive() ops.Redriven {
	r.T.Helper()
	done, err := r.operator.Redrive(r.Ctx, "t", ops.Selection{})
	require.NoError(r.T, err)
	r.Drain()
	return done
}

func (r *rig) requireRows(want ...string) {
	r.T.Helper()
	require.Equal(r.T, strings.Join(want, "\n"), strings.Join(r.Literals("select * from t order by 1"), "\n"))
}

func (r *rig) columns() []string {
	return r.Literals(`select attname, format_type(atttypid, atttypmod), attnotnull from pg_attribute where attrelid = 't'::regclass and attnum > 0 order by attnum`)
}

// requireLetters takes a part of each open dead letter's reason.
func (r *rig) requireLetters(reasons ...string) (letters []ops.Letter) {
	r.T.Helper()
	var all []string
	require.NoError(r.T, r.operator.List(r.Ctx, "t", ops.Selection{}, func(l ops.Letter) error {
		letters, all = append(letters, l), append(all, l.Reason)
		return nil
	}))
	require.Len(r.T, all, len(reasons))
	for i, reason := range reasons {
		require.Contains(r.T, all[i], reason)
	}
	return letters
}

// verify returns each difference as "key kind".
func (r *rig) verify() (differences []string) {
	r.T.Helper()
	done, err := r.operator.Verify(r.Ctx, "t", func(d ops.Difference) error {
		differences = append(differences, d.Key+" "+string(d.Kind))
		return nil
	})
	require.NoError(r.T, err)
	require.Positive(r.T, done.Keys)
	return differences
}
