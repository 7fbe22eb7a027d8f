package security

import (
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/sasl/scram"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/internal/cli/servers"
	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/internal/testkit/testrig"
	"github.com/writebehind/writebehind/sinkworker"
	"github.com/writebehind/writebehind/topics"
)

func (s *secured) withSASL(mechanism, password string) login {
	return login{
		brokers: s.kafka.SecureBrokers(servers.ListenerSASLTLS), caFile: s.kafka.CAFile(),
		sasl: topics.SASL{Mechanism: mechanism, Username: saslUser, Password: password},
	}
}

// newOpenSite is a site on which saslUser, and the operator's role in Postgres, may do anything.
func (s *secured) newOpenSite(t *testing.T) *site {
	t.Helper()
	n := s.newSite(t)
	n.exec("alter role " + n.user(operator) + " superuser")
	for _, resource := range []string{streamTopic, signalTopic, sinkGroup} {
		n.allow(saslUser, resource, "All")
	}
	return n
}

// writeThrough uses every kind of connection that the library makes.
func (s *site) writeThrough(kafka topics.Cluster) {
	config := s.sinkConfig(kafka, s.pool(operator))
	require.NoError(s.t, sinkworker.Init(s.ctx, config))
	_, stop := testrig.RunWorker(s.ctx, s.test, config)
	defer stop()
	store := s.open(kafka, config.Postgres)
	s.put(store, 1, 10, ingest.WriteThrough())
	got, err := store.Get(s.ctx, 1, ingest.Strong())
	require.NoError(s.t, err)
	require.Equal(s.t, score{10}, got)
	s.logger.Info(fmt.Sprintf("%v %+v %#v", kafka.SASL, kafka, kafka), "cluster", kafka, "sasl", kafka.SASL)
}

func (s *secured) testLogins(t *testing.T) {
	cert, key, err := s.kafka.ClientCertificate(saslUser)
	require.NoError(t, err)
	for name, l := range map[string]login{
		"TLS":           {brokers: s.kafka.SecureBrokers(servers.ListenerTLS), caFile: s.kafka.CAFile()},
		"mutual TLS":    {brokers: s.kafka.SecureBrokers(servers.ListenerMutualTLS), caFile: s.kafka.CAFile(), certFile: cert, keyFile: key},
		"PLAIN":         s.withSASL("PLAIN", kafkaPassword),
		"SCRAM-SHA-256": s.withSASL("SCRAM-SHA-256", kafkaPassword),
		"SCRAM-SHA-512": s.withSASL("SCRAM-SHA-512", kafkaPassword),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := s.newOpenSite(t)
			n.writeThrough(n.cluster(l))

			url := "WRITEBEHIND_POSTGRES_URL=" + n.postgresURL(operator, "", s.postgresCert)
			inVariables := l.variables(url, "WRITEBEHIND_POSTGRES_PASSWORD="+postgresPassword, "WRITEBEHIND_KAFKA_SASL_PASSWORD="+l.sasl.Password)
			var kafkaFile string
			if l.sasl.Password != "" {
				kafkaFile = n.file("kafka-password", l.sasl.Password+"\n")
			}
			inFiles := l.variables("WRITEBEHIND_KAFKA_SASL_PASSWORD_FILE="+kafkaFile, url, "WRITEBEHIND_POSTGRES_PASSWORD_FILE="+n.file("password", postgresPassword+"\n"))
			inURLFile := l.variables("WRITEBEHIND_KAFKA_SASL_PASSWORD_FILE="+kafkaFile,
				"WRITEBEHIND_POSTGRES_URL_FILE="+n.file("url", n.postgresURL(operator, postgresPassword, s.postgresCert)+"\n"))
			n.run(inVariables, 0, "put", n.name, "2", `{"points":20}`)
			n.run(inFiles, 0, "sink", "--until-drained")
			require.True(t, n.holds(`points = 20 from scores where id = 2`))
			require.Contains(t, n.run(inURLFile, 0, "status"), n.name)
		})
	}
	t.Run("a mechanism in Options", func(t *testing.T) {
		t.Parallel()
		s.newOpenSite(t).writeThrough(topics.Cluster{
			Brokers: s.kafka.SecureBrokers(servers.ListenerSASLPlaintext),
			Options: []kgo.Opt{kgo.SASL(scram.Auth{User: saslUser, Pass: kafkaPassword}.AsSha512Mechanism())},
		})
	})
}

func (s *secured) testRefusals(t *testing.T) {
	n := s.newOpenSite(t)
	right, rightURL := s.withSASL("SCRAM-SHA-512", kafkaPassword), n.postgresURL(operator, postgresPassword, s.postgresCert)
	require.NoError(t, sinkworker.Init(n.ctx, n.sinkConfig(n.cluster(right), n.pool(operator))))
	mutual, saslTLS := s.kafka.SecureBrokers(servers.ListenerMutualTLS), s.kafka.SecureBrokers(servers.ListenerSASLTLS)
	// In TLS 1.3 a client has begun to write before it is judged, so the broker's close can overtake its alert.
	const badClient = "tls: .*certificate|reset by peer|broken pipe|closed the connection"

	for name, c := range map[string]struct {
		login     login
		url, says string
	}{
		"PLAIN password":         {s.withSASL("PLAIN", wrongPassword), rightURL, "SASL_AUTHENTICATION_FAILED"},
		"SCRAM-SHA-256 password": {s.withSASL("SCRAM-SHA-256", wrongPassword), rightURL, "SASL_AUTHENTICATION_FAILED"},
		"SCRAM-SHA-512 password": {s.withSASL("SCRAM-SHA-512", wrongPassword), rightURL, "SASL_AUTHENTICATION_FAILED"},
		"no SASL":                {login{brokers: saslTLS, caFile: s.kafka.CAFile()}, rightURL, "SASL"},
		"no TLS":                 {login{brokers: saslTLS, sasl: right.sasl}, rightURL, "(?i)tls"},
		"untrusted broker":       {login{brokers: saslTLS, caFile: s.postgresCert, sasl: right.sasl}, rightURL, "unknown authority"},
		"no client certificate":  {login{brokers: mutual, caFile: s.kafka.CAFile()}, rightURL, badClient},
		"untrusted client":       {login{brokers: mutual, caFile: s.kafka.CAFile(), certFile: s.postgresCert, keyFile: s.postgresKey}, rightURL, badClient},
		"Postgres password":      {right, n.postgresURL(operator, wrongPassword, s.postgresCert), "password authentication failed"},
		"untrusted Postgres":     {right, n.postgresURL(operator, postgresPassword, s.kafka.CAFile()), "unknown authority"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := *n
			n.t, n.test = t, t
			config := n.sinkConfig(n.cluster(c.login), testenv.PoolOn(t, c.url))
			client, openErr := ingest.Connect(n.ctx, ingest.Config{Kafka: config.Kafka, Postgres: config.Postgres, Logger: n.logger})
			if openErr == nil {
				defer client.Close(n.ctx)
				_, openErr = ingest.Open[int64, score](n.ctx, client, config.Streams[0])
			}
			variables := c.login.variables("WRITEBEHIND_POSTGRES_URL="+c.url, "WRITEBEHIND_KAFKA_SASL_PASSWORD="+c.login.sasl.Password)
			for _, said := range []string{
				fmt.Sprint(openErr), fmt.Sprint(sinkworker.Init(n.ctx, config)), n.run(variables, 1, "init"), n.run(variables, 1, "check"),
				n.run(variables, 1, "status"),
			} {
				require.Regexp(t, c.says, said)
				require.NotContains(t, said, secretMark)
				require.NotContains(t, said, "deadline exceeded", "a refusal must not wait for a timeout")
			}
			n.requireUnready(variables, regexp.MustCompile(c.says))
		})
	}
}

// requireUnready runs a sink that cannot get in, until it gives the reason on /readyz.
func (s *site) requireUnready(variables []string, reason *regexp.Regexp) {
	addr, err := servers.FreeAddr()
	require.NoError(s.t, err)
	var log strings.Builder
	command := s.command(variables, "sink", "--listen", addr)
	command.Stderr = &log
	require.NoError(s.t, command.Start())
	defer func() {
		require.NoError(s.t, command.Process.Signal(syscall.SIGTERM))
		require.NoError(s.t, command.Wait(), log.String())
		require.Contains(s.t, log.String(), "the stream is not being applied")
		require.NotContains(s.t, log.String(), secretMark)
	}()
	s.eventually("the sink says "+reason.String(), func() bool {
		response, err := http.Get("http://" + addr + "/readyz")
		if err != nil {
			return false
		}
		defer response.Body.Close()
		body, err := io.ReadAll(response.Body)
		require.NoError(s.t, err)
		require.Equal(s.t, http.StatusServiceUnavailable, response.StatusCode)
		require.NotContains(s.t, string(body), secretMark)
		return reason.Match(body)
	})
}
