package integration

import (
	"context"
	"errors"
	"net/url"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/internal/testkit/faultproxy"
	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/internal/testkit/testrig"
	"github.com/writebehind/writebehind/topics"
)

// cutOff makes a proxy to the database end every connection, until the result is called.
func cutOff(r *testrig.Rig, proxy *faultproxy.Proxy) (restore func()) {
	r.T.Helper()
	address, err := url.Parse(r.URL)
	require.NoError(r.T, err)
	proxy.SetTarget(closedAddress(r))
	proxy.Cut()
	return func() { proxy.SetTarget(address.Host) }
}

// closedAddress returns a port that has just been given up.
func closedAddress(r *testrig.Rig) string {
	nobody := r.StartProxy(faultproxy.Raw, r.Kafka.Brokers[0])
	nobody.Close()
	return nobody.Addr()
}

func TestAServiceStartsAndWritesWhilePostgresIsDown(t *testing.T) {
	t.Parallel()
	for name, options := range map[string]counterOptions{"with a cache": {}, "write-only": {WriteOnly: true}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := testrig.New(t, `create table t (id int primary key, n bigint check (n < 1000), note text); insert into t values (1, 100, 'old')`, adding(topics.Stream{}))
			pool, proxy := r.ProxiedPool()
			restore, rejected := cutOff(r, proxy), make(chan *ingest.RejectedError, 1)
			options.ReadTimeout, options.OnReject = patience, func(e *ingest.RejectedError) { rejected <- e }
			given := topics.Stream{Name: r.Stream.Name, Partitions: 3} // it learns the merge rules later
			counters, err := ingest.OpenWith(r.Ctx, r.Connect(func(c *ingest.Config) { c.Postgres = pool }), given, options)
			require.NoError(t, err)

			put(r, counters, 1, counter{N: 1})
			bad := put(r, counters, 2, counter{N: 1000})
			r.Drain()
			r.Eventually("the sinks' offsets show the flush", func() bool { b := counters.Stats().Backlog; return b.Records+b.Keys == 0 })
			require.ErrorIs(t, counters.Wait(briefly(r), bad), ingest.ErrNotFlushed, "those do not show a rejection")
			put(r, counters, 1, counter{N: 2})
			if !options.WriteOnly {
				_, err = counters.Get(briefly(r), 1)
				require.ErrorIs(t, err, ingest.ErrUnavailable)
			}

			restore()
			require.ErrorContains(t, counters.Wait(r.Ctx, bad), "rejected")
			if !options.WriteOnly {
				require.Equal(t, counter{103, "old"}, get(r, counters, 1))
			}
			r.Eventually("OnReject is told", func() bool { return len(rejected) > 0 })
			r.StartSink()
			put(r, counters, 1, counter{N: 4}, ingest.WriteThrough())
			r.RequireRows("1|107|old")
		})
	}
}

func TestAStoreThatIsOpenedInAnOutageKeepsItsLimitAndChecksItsDefinition(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, scoresTable, topics.Stream{})
	r.Produce(`1|{}`, `2|{}`, `2|{}`)
	pool, proxy := r.ProxiedPool()
	restore, given := cutOff(r, proxy), r.Stream
	given.IgnoreUnknownFields = true
	options := scoreOptions{Limit: ingest.Backlog{Keys: 3}, AtLimit: ingest.Fail, ReadTimeout: patience}
	scores, err := ingest.OpenWith(r.Ctx, r.Connect(func(c *ingest.Config) { c.Postgres = pool }), given, options)
	require.NoError(t, err)
	put(r, scores, 3, score{})
	_, err = scores.Put(r.Ctx, 4, score{})
	require.ErrorIs(t, err, ingest.ErrBackpressure)

	restore()
	_, err = scores.Get(r.Ctx, 1)
	require.ErrorIs(t, err, ingest.ErrStreamChanged)
	require.ErrorContains(t, err, "unknown_fields")
	_, err = scores.Put(r.Ctx, 4, score{})
	require.ErrorIs(t, err, ingest.ErrStreamChanged)
}

func TestAStoreThatHasWrittenWithoutItsPartitionBySaysSo(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, `create table t (a int, b int, n bigint, note text, primary key (a, b))`, topics.Stream{Key: []string{"a", "b"}, PartitionBy: []string{"a"}})
	pool, proxy := r.ProxiedPool()
	restore, given := cutOff(r, proxy), r.Stream
	given.PartitionBy = nil
	type key struct{ A, B int32 }
	counters, err := ingest.OpenWith(r.Ctx, r.Connect(func(c *ingest.Config) { c.Postgres = pool }), given, ingest.Options[key, counter]{ReadTimeout: patience})
	require.NoError(t, err)

	restore()
	_, err = counters.Get(r.Ctx, key{1, 2})
	require.ErrorIs(t, err, ingest.ErrStreamChanged)
	require.ErrorContains(t, err, "PartitionBy")
}

func TestConnectAndOpenSayWhetherAFailureIsTemporary(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, scoresTable, topics.Stream{})
	_, err := ingest.Connect(r.Ctx, ingest.Config{Kafka: topics.Cluster{Brokers: []string{closedAddress(r)}}})
	require.ErrorIs(t, err, ingest.ErrUnavailable)

	down, proxy := r.ProxiedPool()
	cutOff(r, proxy)
	silent, proxy := r.ProxiedPool()
	proxy.SetBlackHole(true)
	defer proxy.Close()
	stranger, err := url.Parse(r.URL)
	require.NoError(t, err)
	stranger.User = url.User("nobody_" + r.Stream.Name[:8])
	for name, c := range map[string]struct {
		config    func(*ingest.Config)
		stream    topics.Stream
		temporary bool
	}{
		"down, with the name alone": {func(c *ingest.Config) { c.Postgres = down }, topics.Stream{Name: r.Stream.Name}, true},
		"down, with a wrong count":  {func(c *ingest.Config) { c.Postgres = down }, topics.Stream{Name: r.Stream.Name, Partitions: 7}, true},
		"an unknown role":           {func(c *ingest.Config) { c.Postgres = testenv.PoolOn(t, stranger.String()) }, r.Stream, false},
		"an unknown stream":         {func(*ingest.Config) {}, topics.Stream{Name: "missing"}, false},
		"a wrong count":             {func(*ingest.Config) {}, topics.Stream{Name: r.Stream.Name, Partitions: 7}, false},
	} {
		_, err := ingest.OpenWith(r.Ctx, r.Connect(c.config), c.stream, scoreOptions{ReadTimeout: patience})
		require.Error(t, err, name)
		require.Equal(t, c.temporary, errors.Is(err, ingest.ErrUnavailable), "%s: %v", name, err)
	}

	scores, err := ingest.OpenWith(r.Ctx, r.Connect(func(c *ingest.Config) { c.Postgres = silent }), r.Stream, scoreOptions{ReadTimeout: time.Second})
	require.NoError(t, err, "a server that does not answer is down too")
	put(r, scores, 1, score{})
	_, err = scores.Get(context.Background(), 1)
	require.ErrorIs(t, err, ingest.ErrBehind)
}

func TestAChangeForANewColumnIsNotSkippedWhilePostgresIsOutOfReach(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, `create table t (id int primary key, n bigint, note text); insert into t values (1, 100, 'old')`, adding(topics.Stream{}))
	pool, proxy := r.ProxiedPool()
	counters := testrig.Open(r, counterOptions{}, func(c *ingest.Config) { c.Postgres = pool })
	put(r, counters, 1, counter{N: 1})
	require.Equal(t, counter{101, "old"}, get(r, counters, 1))

	restore := cutOff(r, proxy)
	r.Exec("alter table t add extra int")
	r.Produce(`1|{"n":5,"extra":1}`)
	_, err := counters.Get(r.Ctx, 1, ingest.Strong())
	require.ErrorIs(t, err, ingest.ErrBehind)

	restore()
	r.Eventually("the change is read", func() bool {
		got, err := counters.Get(r.Ctx, 1, ingest.Strong())
		return err == nil && got.N == 106
	})
}
