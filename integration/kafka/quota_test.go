//go:build oldkafka

package kafka

import (
	"crypto/rand"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kadm"

	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/sinkworker"
	"github.com/writebehind/writebehind/topics"
)

// It changes the broker's quotas, so it runs only under `make old-kafka`, which has a broker of its own.
func TestCoreARealQuotaShows(t *testing.T) {
	r := newRig(t, topics.Stream{}).init()
	r.Kafka.ClientID = r.Stream.Name
	quota := func(op kadm.AlterClientQuotaOp) {
		entry := kadm.AlterClientQuotaEntry{Entity: kadm.ClientQuotaEntity{{Type: "client-id", Name: &r.Kafka.ClientID}}, Ops: []kadm.AlterClientQuotaOp{op}}
		require.NoError(t, must(kadm.NewClient(r.newClient()).AlterClientQuotas(r.Ctx, []kadm.AlterClientQuotaEntry{entry}))(t)[0].Err)
	}
	quota(kadm.AlterClientQuotaOp{Key: "consumer_byte_rate", Value: 10_000})
	for id := range 10 {
		r.put(fmt.Sprintf(`%d|{"n":1,"pad":"%s"}`, id, strings.Repeat(rand.Text(), 2500)))
	}
	worker := r.StartSink()
	r.await(worker, sinkworker.Waiting, "throttles this client")
	quota(kadm.AlterClientQuotaOp{Key: "consumer_byte_rate", Remove: true})
	testenv.Eventually(t, "all is applied", func() bool { return len(r.rows()) == 10 })
	worker.AwaitReady()
}
