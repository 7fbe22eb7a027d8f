package testrig

import (
	"context"
	"net"
	"net/url"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/writebehind/writebehind/internal/testkit/faultproxy"
	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/topics"
)

// StartProxy starts a proxy to target, on which faults can be made.
func (r *Rig) StartProxy(protocol faultproxy.Protocol, target string) *faultproxy.Proxy {
	r.T.Helper()
	proxy, err := faultproxy.Start(protocol, target)
	require.NoError(r.T, err)
	r.T.Cleanup(proxy.Close)
	return proxy
}

// ProxiedPool returns a second way to the database, through a new proxy.
func (r *Rig) ProxiedPool() (*pgxpool.Pool, *faultproxy.Proxy) {
	r.T.Helper()
	address, err := url.Parse(r.URL)
	require.NoError(r.T, err)
	proxy := r.StartProxy(faultproxy.Postgres, address.Host)
	address.Host = proxy.Addr()
	return testenv.PoolOn(r.T, address.String()), proxy
}

// ProxiedKafka returns a second way to a cluster of one broker, through a new proxy.
func (r *Rig) ProxiedKafka() (topics.Cluster, *faultproxy.Proxy) {
	r.T.Helper()
	proxy := r.StartProxy(faultproxy.Kafka, r.Kafka.Brokers[0])
	return r.KafkaThrough(func(string) *faultproxy.Proxy { return proxy }), proxy
}

// KafkaThrough returns the cluster with each connection led to the proxy that pick gives for its address.
func (r *Rig) KafkaThrough(pick func(address string) *faultproxy.Proxy) topics.Cluster {
	return topics.Cluster{Brokers: r.Kafka.Brokers, Options: []kgo.Opt{kgo.Dialer(func(ctx context.Context, network, address string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, pick(address).Addr())
	})}}
}
