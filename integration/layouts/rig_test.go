package layouts

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/internal/model"
	"github.com/writebehind/writebehind/internal/postgres"
	"github.com/writebehind/writebehind/internal/row"
	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/internal/testkit/testrig"
	"github.com/writebehind/writebehind/topics"
)

// rig is one stream on table t.
type rig struct{ testrig.Rig }

// newContext works in a cleanup too, where the test's own has ended.
func newContext(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(context.Background(), 5*testenv.Patience)
	t.Cleanup(cancel)
	return ctx
}

// newRig runs the statements, each in its own transaction, and initialises the stream.
func newRig(t *testing.T, database string, stream topics.Stream, statements ...string) *rig {
	t.Helper()
	ctx := newContext(t)
	stream.Partitions = max(stream.Partitions, 1)
	r := &rig{*testrig.Prepare(t, database, "", stream)}
	r.Ctx, r.CleanClose, r.Settings.ConstraintWait = ctx, true, 50*time.Millisecond
	if stream.Foreign {
		r.CreateTopic(stream.Partitions)
	}
	for _, sql := range statements {
		r.Exec(sql)
	}
	r.Init()
	return r
}

func (r *rig) deadKeys() []string {
	r.T.Helper()
	return r.Query(`select convert_from(key, 'UTF8') from writebehind.dead_letters where state = 'open' order by partition, "offset"`)
}

func (r *rig) awaitReason(sink *testrig.Sink, text string) {
	r.T.Helper()
	r.Eventually("the sink says "+text, func() bool { return strings.Contains(sink.StreamStats().Reason, text) })
}

// faults returns what check finds wrong with the stream, but for warnings.
func (r *rig) faults() (problems []string) {
	r.T.Helper()
	_, findings := r.Operator().Check(r.Ctx, []topics.Stream{r.Stream})
	for _, f := range findings {
		if !f.Warning && f.Stream != "" {
			problems = append(problems, f.Problem)
		}
	}
	return problems
}

func open[K comparable, V any](r *rig) *ingest.Store[K, V] {
	r.T.Helper()
	return testrig.Open(&r.Rig, ingest.Options[K, V]{})
}

func get[K comparable, V any](r *rig, store *ingest.Store[K, V], key K) V {
	r.T.Helper()
	value, err := store.Get(r.Ctx, key, ingest.Strong())
	require.NoError(r.T, err)
	return value
}

// readRows reads keys as a store does on a miss. A missing row is "".
func (r *rig) readRows(keys ...string) ([]string, []model.Checkpoint, error) {
	r.T.Helper()
	source := postgres.SourceOf(r.Pool)
	view, err := source.ReadView(r.Ctx, r.Stored(), row.ViewOptions{})
	require.NoError(r.T, err)
	asked := make([]row.Key, len(keys))
	for i, key := range keys {
		asked[i], err = view.ReadKey([]byte(key))
		require.NoError(r.T, err)
	}
	found, checkpoints, err := source.ReadRows(r.Ctx, r.Stream.Name, view, asked)
	values := make([]string, len(found))
	for i, value := range found {
		values[i] = string(value)
	}
	return values, checkpoints, err
}
