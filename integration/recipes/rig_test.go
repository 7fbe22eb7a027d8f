package recipes

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/internal/testkit/testrig"
	"github.com/writebehind/writebehind/sinkworker"
	"github.com/writebehind/writebehind/topics"
)

func TestMain(m *testing.M) { testenv.Main(m) }

func TestThePageShowsTheCodeThatRuns(t *testing.T) {
	page, err := os.ReadFile("../../docs/recipes.md")
	require.NoError(t, err)
	files, err := filepath.Glob("*_test.go")
	require.NoError(t, err)
	var source []byte
	for _, file := range files {
		text, err := os.ReadFile(file)
		require.NoError(t, err)
		source = append(source, text...)
	}
	blocks := regexp.MustCompile("(?s)```(?:go|sql)\n(.*?)\n```").FindAllStringSubmatch(string(page), -1)
	require.NotEmpty(t, blocks)
	for _, block := range blocks {
		require.True(t, strings.Contains(string(source), block[1]), "no test has:\n%s", block[1])
	}
}

// rig has the streams of one recipe.
type rig struct{ *testrig.Rig }

// newRig takes each stream's name for its table, and gives it a name that no other test has.
func newRig(t *testing.T, schema string, streams ...topics.Stream) *rig {
	t.Parallel()
	r := &rig{testrig.Prepare(t, testenv.Database(t), schema, topics.Stream{})}
	for i := range streams {
		streams[i].Table, streams[i].Name, streams[i].Partitions = streams[i].Name, testenv.Name(t), 2
	}
	r.Settings, r.CleanClose = sinkworker.Config{Streams: streams}, true
	r.Init()
	return r
}

// open starts another instance of the service.
func open[K comparable, V any](r *rig, stream int) *ingest.Store[K, V] {
	store, err := ingest.OpenWith(r.Ctx, r.Connect(), r.Settings.Streams[stream], ingest.Options[K, V]{ReadTimeout: testenv.Patience})
	require.NoError(r.T, err)
	return store
}

// flushed drains the streams, and returns a query's rows as row literals, in order.
func (r *rig) flushed(query string) []string {
	r.Drain()
	return r.Query("select r::text from (" + query + ") r order by 1")
}

func (r *rig) wrote(_ ingest.Receipt, err error) {
	r.T.Helper()
	require.NoError(r.T, err)
}
