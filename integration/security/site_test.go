package security

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/sinkworker"
	"github.com/writebehind/writebehind/topics"
)

// patience bounds a whole test. It is no measure of speed.
const patience = 3 * time.Minute

type score struct {
	Points int64 `json:"points"`
}

// site is one stream on the secured servers, with a database, a group and roles of its own.
type site struct {
	*secured
	// t takes failures. It is test, unless a failure is what is expected.
	t    require.TestingT
	test *testing.T
	ctx  context.Context

	name, dir string
	superuser *pgxpool.Pool
	logger    *slog.Logger
}

func (s *secured) newSite(t *testing.T) *site {
	t.Helper()
	testenv.Binary(t) // built before the clock starts
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	n := &site{secured: s, t: t, test: t, ctx: ctx, name: testenv.Name(t), dir: t.TempDir()}
	n.superuser = testenv.PoolOn(t, testenv.DatabaseOn(t, s.postgres.URL()))
	n.exec(`create table scores (id bigint primary key, points bigint check (points >= 0))`)
	for _, role := range []string{writer, sink, operator} {
		n.exec(fmt.Sprintf("create role %s login password '%s'", n.user(role), postgresPassword))
	}
	// Only a signal closes such a window in time.
	n.file("writebehind.yaml", fmt.Sprintf("sink: {group: %s, listen: ''}\nstreams:\n  %[1]s: {table: scores, partitions: 2, window: 1h, retention: 30d}\n", n.name))

	log, err := os.Create(filepath.Join(n.dir, "log"))
	require.NoError(t, err)
	n.logger = slog.New(slog.NewTextHandler(log, &slog.HandlerOptions{Level: slog.LevelDebug}))
	t.Cleanup(func() {
		require.NoError(t, log.Close())
		if t.Failed() {
			t.Log(n.read("log"))
		}
		require.NotContains(t, n.read("log"), secretMark)
	})
	return n
}

func (s *site) user(role string) string { return s.name + "_" + role }

func (s *site) exec(sql string) {
	_, err := s.superuser.Exec(s.ctx, sql)
	require.NoError(s.t, err)
}

func (s *site) holds(condition string) (holds bool) {
	require.NoError(s.t, s.superuser.QueryRow(s.ctx, "select "+condition).Scan(&holds))
	return holds
}

func (s *site) file(name, content string) string {
	path := filepath.Join(s.dir, name)
	require.NoError(s.t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func (s *site) read(name string) string {
	content, err := os.ReadFile(filepath.Join(s.dir, name))
	require.NoError(s.t, err)
	return string(content)
}

func (s *site) eventually(what string, condition func() bool) {
	for !condition() {
		require.NoError(s.t, s.ctx.Err(), "gave up waiting until %s", what)
		time.Sleep(20 * time.Millisecond)
	}
}

// postgresURL leaves an empty password out.
func (s *site) postgresURL(role, password, caFile string) string {
	login := url.User(s.user(role))
	if password != "" {
		login = url.UserPassword(s.user(role), password)
	}
	return fmt.Sprintf("postgres://%s@%s/%s?sslmode=verify-full&sslrootcert=%s",
		login, s.postgres.Addr(), s.superuser.Config().ConnConfig.Database, url.QueryEscape(caFile))
}

func (s *site) pool(role string) *pgxpool.Pool {
	return testenv.PoolOn(s.test, s.postgresURL(role, postgresPassword, s.postgresCert))
}

// login is one way to connect to Kafka, for the library and for the command alike.
type login struct {
	brokers           []string
	caFile            string
	certFile, keyFile string
	sasl              topics.SASL
}

func (s *site) cluster(l login) topics.Cluster {
	cluster := topics.Cluster{Brokers: l.brokers, SASL: l.sasl}
	if l.caFile == "" {
		return cluster
	}
	ca, err := os.ReadFile(l.caFile)
	require.NoError(s.t, err)
	cluster.TLS = &tls.Config{RootCAs: x509.NewCertPool()}
	require.True(s.t, cluster.TLS.RootCAs.AppendCertsFromPEM(ca))
	if l.certFile != "" {
		pair, err := tls.LoadX509KeyPair(l.certFile, l.keyFile)
		require.NoError(s.t, err)
		cluster.TLS.Certificates = []tls.Certificate{pair}
	}
	return cluster
}

// variables has the login's settings but for its password.
func (l login) variables(more ...string) []string {
	const kafka = "WRITEBEHIND_KAFKA_"
	return append([]string{
		kafka + "BROKERS=" + l.brokers[0], kafka + "TLS_CA_FILE=" + l.caFile, kafka + "TLS_CERT_FILE=" + l.certFile, kafka + "TLS_KEY_FILE=" + l.keyFile,
		kafka + "SASL_MECHANISM=" + l.sasl.Mechanism, kafka + "SASL_USERNAME=" + l.sasl.Username, "WRITEBEHIND_LOG_LEVEL=debug",
	}, more...)
}

func (s *site) command(variables []string, args ...string) *exec.Cmd {
	command := exec.CommandContext(s.ctx, testenv.Binary(s.test), args...)
	command.Dir, command.Env = s.dir, variables
	return command
}

// run requires an exit code of the command, and returns all that it printed.
func (s *site) run(variables []string, code int, args ...string) string {
	command := s.command(variables, args...)
	output, err := command.CombinedOutput()
	require.NotContains(s.test, string(output), secretMark)
	require.Equal(s.t, code, command.ProcessState.ExitCode(), "writebehind %v: %v\n%s", args, err, output)
	return string(output)
}

func (s *site) sinkConfig(kafka topics.Cluster, pool *pgxpool.Pool) sinkworker.Config {
	stream := topics.Stream{Name: s.name, Table: "scores", Partitions: 2, Window: time.Hour, PauseAbove: 0.5}
	return sinkworker.Config{Kafka: kafka, Postgres: pool, Group: s.name, Streams: []topics.Stream{stream}, Logger: s.logger}
}

func (s *site) open(kafka topics.Cluster, pool *pgxpool.Pool) *ingest.Store[int64, score] {
	client, err := ingest.Connect(s.ctx, ingest.Config{Kafka: kafka, Postgres: pool, Group: s.name, Logger: s.logger})
	require.NoError(s.t, err)
	s.test.Cleanup(func() { _ = client.Close(s.ctx) }) // a write that lacks a right may still be in flight
	store, err := ingest.OpenWith(s.ctx, client, topics.Stream{Name: s.name, Partitions: 2}, ingest.Options[int64, score]{ReadTimeout: patience})
	require.NoError(s.t, err)
	return store
}

func (s *site) put(store *ingest.Store[int64, score], key, points int64, options ...ingest.WriteOption) {
	_, err := store.Put(s.ctx, key, score{points}, options...)
	require.NoError(s.t, err)
}
