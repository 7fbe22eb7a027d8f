//go:build unix

package main_test

import (
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/internal/cli/config"
	"github.com/writebehind/writebehind/internal/testkit/faultproxy"
	"github.com/writebehind/writebehind/internal/testkit/testenv"
)

func fetch(t *testing.T, address, route string) (status int, body string) {
	t.Helper()
	response, err := http.Get("http://" + address + route)
	require.NoError(t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	require.NoError(t, err)
	return response.StatusCode, string(text)
}

func awaitReadiness(t *testing.T, address string, want int) (body string) {
	t.Helper()
	testenv.Eventually(t, fmt.Sprint("/readyz gives ", want), func() bool {
		var status int
		status, body = fetch(t, address, "/readyz")
		return status == want
	})
	return body
}

func TestAnOutageFailsReadinessButNotLiveness(t *testing.T) {
	s := newShell(t).withStream("")
	database, err := url.Parse(s.pool.Config().ConnString())
	require.NoError(t, err)
	proxy, err := faultproxy.Start(faultproxy.Raw, database.Host)
	require.NoError(t, err)
	defer proxy.Close()
	database.Host = proxy.Addr()
	const password = "hunter2"
	if _, needsAnother := database.User.Password(); !needsAnother {
		database.User = url.UserPassword(database.User.Username(), password)
	}
	s.set(testenv.PostgresVariable, database.String())

	proxy.SetBlackHole(true) // a sink must also start during an outage
	sink := s.start("sink", "--log-format", "json")
	address := sink.await(`"listen":"(.+?)"`)
	sink.await(`"level":"WARN"`)
	require.NotContains(t, awaitReadiness(t, address, http.StatusServiceUnavailable), password)
	proxy.SetBlackHole(false)
	awaitReadiness(t, address, http.StatusOK)
	_, metrics := fetch(t, address, "/metrics")
	require.Contains(t, metrics, `writebehind_sink_lag_seconds{stream="`+s.stream+`"}`)
	require.Contains(t, metrics, "process_cpu_seconds_total")
	require.Contains(t, metrics, "go_gc_gomemlimit_bytes 1.09051904e+08") // 104 MiB

	proxy.SetBlackHole(true)
	require.Contains(t, awaitReadiness(t, address, http.StatusServiceUnavailable), s.stream)
	status, _ := fetch(t, address, "/healthz")
	require.Equal(t, http.StatusOK, status)

	proxy.SetBlackHole(false)
	sink.signal(syscall.SIGTERM).exits(0)
	require.Empty(t, sink.stdout.String())
	for line := range strings.Lines(sink.stderr.String()) {
		require.True(t, json.Valid([]byte(line)), line)
		require.NotContains(t, line, password)
	}
}

// holdBack starts a sink, and returns once its flush of a write to key 1 waits for a lock.
func holdBack(s *shell) (sink *process, release func()) {
	s.exec(`insert into t values (1, 'old', 0)`)
	tx, err := s.pool.Begin(s.t.Context())
	require.NoError(s.t, err)
	release = func() { _ = tx.Rollback(s.t.Context()) } // a failure closes the connection, which unlocks too
	s.t.Cleanup(release)
	_, err = tx.Exec(s.t.Context(), `select from t for update`)
	require.NoError(s.t, err)

	s.set("WRITEBEHIND_SINK_SHUTDOWN_TIMEOUT", "1h")
	s.set("WRITEBEHIND_SINK_TRANSACTION_TIMEOUT", "1h")
	sink = s.start("sink")
	s.ok("put", s.stream, "1", `{"name":"new"}`)
	testenv.Eventually(s.t, "a flush waits for the lock", func() bool {
		return len(s.query(`select query from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'`)) > 0
	})
	sink.signal(syscall.SIGTERM).await("finishing the open windows")
	return sink, release
}

func TestSIGTERMFinishesTheOpenWindow(t *testing.T) {
	s := newShell(t).withStream("")
	sink, release := holdBack(s)
	release()
	require.Contains(t, sink.exits(0).stderr.String(), "records=1 rows=1")
	require.Equal(t, []string{"(1,new,)"}, s.rows())
}

func TestASecondSignalExitsAtOnce(t *testing.T) {
	sink, _ := holdBack(newShell(t).withStream(""))
	require.Contains(t, sink.signal(syscall.SIGINT).exits(1).stderr.String(), "second signal")
}

func TestAnOccupiedPortStopsOnlyASinkThatNeedsIt(t *testing.T) {
	s := newShell(t).withStream("")
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer taken.Close()
	require.Contains(t, s.fails(1, "sink", "--until-drained", "--listen", taken.Addr().String()), "sink.listen")

	if standard, err := net.Listen("tcp", config.DefaultListen); err == nil { // or else it is occupied already
		defer standard.Close()
	}
	s.ok("sink", "--until-drained", "--listen", config.DefaultListen)
}
