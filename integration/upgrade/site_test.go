package upgrade

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/internal/journal"
	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/internal/testkit/testrig"
	"github.com/writebehind/writebehind/topics"
)

func TestMain(m *testing.M) { testenv.Main(m) }

// site is a database, a consumer group and a configuration file, which programs of both versions share.
type site struct {
	*testrig.Rig
	dir    string
	env    []string
	topics map[string]string // by stream
}

func newSite(t *testing.T, schema string) *site {
	t.Parallel()
	s := &site{Rig: testrig.Prepare(t, testenv.Database(t), schema, topics.Stream{}), dir: t.TempDir(), topics: map[string]string{}}
	ctx, cancel := context.WithTimeout(t.Context(), 3*testenv.Patience) // it kills the processes before their cleanups
	t.Cleanup(cancel)
	s.Ctx = ctx
	s.env = append(slices.DeleteFunc(os.Environ(), func(entry string) bool { return strings.HasPrefix(entry, "WRITEBEHIND_") }),
		testenv.BrokersVariable+"="+strings.Join(testenv.RealKafka(t), ","), testenv.PostgresVariable+"="+s.URL,
		"WRITEBEHIND_SINK_GROUP="+testenv.Name(t), "WRITEBEHIND_SINK_LISTEN=")
	return s
}

func (s *site) topic(stream string) string {
	if s.topics[stream] == "" {
		s.topics[stream] = testenv.Name(s.T)
	}
	return s.topics[stream]
}

// createTopic makes a topic as its owner would.
func (s *site) createTopic(name string) {
	_, err := journal.Create(s.Ctx, s.Client, topics.Stream{Name: name, Partitions: 4})
	require.NoError(s.T, err)
}

// configure writes the file. It takes each stream's settings as YAML, beside its topic and partitions.
func (s *site) configure(streams map[string]string) {
	text := "streams:\n"
	for name, settings := range streams {
		text += fmt.Sprintf("  %s: {topic: %s, partitions: 4, %s}\n", name, s.topic(name), settings)
	}
	require.NoError(s.T, os.WriteFile(filepath.Join(s.dir, "writebehind.yaml"), []byte(text), 0o600))
}

// rows returns each row as a row literal, in order.
func (s *site) rows(query string) []string {
	s.T.Helper()
	return s.Query("select r::text from (" + query + ") r order by 1")
}

func (s *site) requireRows(query string, want ...string) {
	s.T.Helper()
	require.ElementsMatch(s.T, want, s.rows(query), query)
}

func (s *site) command(program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(s.Ctx, program, args...)
	cmd.Dir, cmd.Env = s.dir, s.env
	return cmd
}

// exits runs a version's command, and returns all that it has printed.
func (s *site) exits(code int, b build, args ...string) string {
	s.T.Helper()
	cmd := s.command(b.program("writebehind"), args...)
	out, err := cmd.CombinedOutput()
	require.Equal(s.T, code, cmd.ProcessState.ExitCode(), "%v: %v: %s", args, err, out)
	return string(out)
}

func (s *site) run(b build, args ...string) string {
	s.T.Helper()
	return s.exits(0, b, args...)
}

func (s *site) drain(b build) { s.T.Helper(); s.run(b, "sink", "--until-drained") }

// process runs until it is stopped, or until the test ends.
type process struct {
	site *site
	cmd  *exec.Cmd
	in   io.Writer
	out  *bufio.Reader
	log  testenv.Output
	wait func() error
}

func (s *site) start(program string, args ...string) *process {
	p := &process{site: s, cmd: s.command(program, args...)}
	p.cmd.Stderr, p.wait = &p.log, sync.OnceValue(p.cmd.Wait)
	out, err := p.cmd.StdoutPipe()
	require.NoError(s.T, err)
	p.out = bufio.NewReader(out)
	p.in, err = p.cmd.StdinPipe()
	require.NoError(s.T, err)
	require.NoError(s.T, p.cmd.Start())
	s.T.Cleanup(func() {
		_ = p.wait() // the test's context has killed it
		if s.T.Failed() {
			s.T.Log(p.cmd.Args, "\n", &p.log)
		}
	})
	return p
}

func (s *site) startService(b build) *process { return s.start(b.program("service")) }
func (s *site) startSink(b build) *process    { return s.start(b.program("writebehind"), "sink") }

// stop ends a sink, and returns the number of records that it has applied.
func (p *process) stop() (records int) {
	p.site.T.Helper()
	require.NoError(p.site.T, p.cmd.Process.Signal(os.Interrupt))
	require.NoError(p.site.T, p.wait())
	_, last, _ := strings.Cut(p.log.String(), `msg="sink stopped" `)
	_, err := fmt.Sscanf(last, "records=%d", &records)
	require.NoError(p.site.T, err)
	return records
}

// ask gives a service one command, and returns its answer.
func (p *process) ask(command string) string {
	p.site.T.Helper()
	_, err := fmt.Fprintln(p.in, command)
	require.NoError(p.site.T, err)
	answer, err := p.out.ReadString('\n')
	require.NoError(p.site.T, err, command)
	return strings.TrimSpace(answer)
}

// do gives a service commands that must succeed.
func (p *process) do(commands ...string) {
	p.site.T.Helper()
	for _, command := range commands {
		require.NotContains(p.site.T, p.ask(command), "error:", command)
	}
}
