package security

import (
	"context"
	"fmt"
	"os"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/internal/cli/servers"
	"github.com/writebehind/writebehind/internal/journal"
	"github.com/writebehind/writebehind/internal/testkit/testrig"
)

var refusal = regexp.MustCompile(`\w+_AUTHORIZATION_FAILED|permission denied for \w+ \w+`)

// as logs a role in to Kafka with a certificate of its own.
func (s *site) as(role string) login {
	cert, key, err := s.kafka.ClientCertificate(s.user(role))
	require.NoError(s.t, err)
	return login{brokers: s.kafka.SecureBrokers(servers.ListenerMutualTLS), caFile: s.kafka.CAFile(), certFile: cert, keyFile: key}
}

func (s *site) variablesOf(role string) []string {
	return s.as(role).variables("WRITEBEHIND_POSTGRES_URL=" + s.postgresURL(role, postgresPassword, s.postgresCert))
}

// work takes a stream through its life, with each role doing its part on the given rights alone.
func (s *site) work(rights []right) {
	operatorVariables := s.variablesOf(operator)
	operate := func(args ...string) string { return s.run(operatorVariables, 0, args...) }
	s.give(rights, false)
	operate("init")
	s.give(rights, true)
	worker, _ := testrig.RunWorker(s.ctx, s.test, s.sinkConfig(s.cluster(s.as(sink)), s.pool(sink)))

	s.exec(`insert into scores values (1, 10), (2, 20)`)
	store := s.open(s.cluster(s.as(writer)), s.pool(writer))
	s.put(store, 1, 11, ingest.WriteThrough())
	got, err := store.Get(s.ctx, 2, ingest.Strong())
	require.NoError(s.t, err)
	require.Equal(s.t, score{20}, got)
	_, err = store.Delete(s.ctx, 2)
	require.NoError(s.t, err)
	for key := range int64(3) {
		s.put(store, 3+key, -1)
	}
	require.ErrorAs(s.t, store.Flush(s.ctx), new(*ingest.RejectedError))

	blind := s.open(s.cluster(s.as(writeOnly)), nil)
	s.put(blind, 3, 30) // supersedes a dead letter
	require.NoError(s.t, blind.Flush(s.ctx))

	operate("put", s.name, "6", `{"points":60}`, "--wait")
	require.Contains(s.t, operate("get", s.name, "6"), "60")
	require.Contains(s.t, operate("dlq", "list", s.name), "2 open dead letters")
	operate("dlq", "discard", s.name, "--key", "4")
	operate("pause", s.name)
	s.exec(`alter table scores drop constraint scores_points_check, add check (id < 100)`)
	operate("dlq", "redrive", s.name)
	operate("resume", s.name)
	s.eventually("the redrive is done", func() bool { return s.holds(`exists (select from scores where id = 5)`) })
	s.exec(`truncate scores`)
	operate("replay", s.name, "--from", "beginning")
	operate("flush")
	operate("verify", s.name)
	require.True(s.t, s.holds(`array(select points from scores order by id) = '{11,30,-1,60}'`), "all but the discarded record")
	operate("locate", s.name, "1")
	status := operate("status", "--json")
	require.Empty(s.t, refusal.FindString(status))
	require.Contains(s.t, status, "127.0.0.1", "the partitions' owner")

	// The sink itself pauses a stream for its rejects, and stops one whose records have expired.
	var flood strings.Builder
	for key := range 400 {
		fmt.Fprintf(&flood, `{"id":%d,"points":1}`+"\n", 100+key)
	}
	operate("load", s.name, s.file("flood.jsonl", flood.String()))
	flushing, giveUp := context.WithCancel(s.ctx)
	var flusher sync.WaitGroup
	flusher.Go(func() { _ = blind.Flush(flushing) }) // it closes the window, and cannot succeed
	defer flusher.Wait()
	defer giveUp()
	s.eventually("the sink pauses the stream", func() bool { return s.holds(`paused is not null from writebehind.streams`) })
	giveUp()
	s.eventually("the sink lets go of the journal", func() bool { return strings.Contains(s.read("log"), "above pause_above; the last for") })
	ends, err := s.admin.ListEndOffsets(s.ctx, s.name)
	require.NoError(s.t, err)
	deleted, err := s.admin.DeleteRecords(s.ctx, ends.Offsets())
	require.NoError(s.t, err)
	require.NoError(s.t, deleted.Error())
	operate("resume", s.name)
	s.eventually("the sink stops the stream", func() bool { return s.holds(`stopped is not null from writebehind.streams`) })
	require.Contains(s.t, operate("accept", s.name), "have expired")
	s.put(blind, 7, 70)
	require.NoError(s.t, blind.Flush(s.ctx))
	require.True(s.t, s.holds(`exists (select from scores where id = 7)`))

	require.Zero(s.t, worker.Stats()[s.name].SetupRetries)
	require.Empty(s.t, refusal.FindString(s.read("log")))
}

func (s *secured) testLeastRights(t *testing.T) {
	n := s.newSite(t)
	n.work(readRights(t))
	require.Empty(t, refusal.FindString(n.run(n.variablesOf(sink), 0, "check")))
}

// failure notes the first failure, and ends the goroutine as testing.T would.
type failure struct{ message string }

func (f *failure) Errorf(format string, args ...any) { f.message = fmt.Sprintf(format, args...) }

func (*failure) FailNow() { runtime.Goexit() }

func (s *secured) testEachRightIsNeeded(t *testing.T) {
	if os.Getenv("WBTEST_SLOW") == "" {
		t.Skip("set WBTEST_SLOW=1: many of the rights are missed only by a wait that runs out")
	}
	rights := readRights(t)
	// attempt returns what went wrong in the time that the work is given.
	attempt := func(t *testing.T, rights []right, limit time.Duration) string {
		n, failed := s.newSite(t), new(failure)
		ctx, cancel := context.WithTimeout(n.ctx, limit)
		defer cancel()
		n.ctx, n.t = ctx, failed
		var working sync.WaitGroup
		working.Go(func() { n.work(rights) })
		working.Wait()
		n.t = t
		if failed.message == "" {
			return ""
		}
		return failed.message + n.read("log")
	}
	began := time.Now()
	t.Run("none missing", func(t *testing.T) { require.Empty(t, attempt(t, rights, patience)) })
	// Recurring trouble is logged twice a minute, and its first cause may be another.
	limit := 30*time.Second + 2*time.Since(began)

	for i, missing := range rights {
		t.Run(missing.String(), func(t *testing.T) {
			if missing.resource == signalTopic && missing.operation == "Create" { // before the others, which are parallel
				_, err := s.admin.DeleteTopic(t.Context(), journal.SignalTopic)
				require.NoError(t, err)
			} else {
				t.Parallel()
			}
			// A wait that ran out proves nothing unless a server's refusal is behind it.
			trouble := attempt(t, slices.Delete(slices.Clone(rights), i, i+1), limit)
			require.Regexp(t, refusal, trouble)
			t.Log(refusal.FindString(trouble))
		})
	}
}
