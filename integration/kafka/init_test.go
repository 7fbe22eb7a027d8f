package kafka

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/writebehind/writebehind/internal/journal"
	"github.com/writebehind/writebehind/internal/testkit/faultproxy"
	"github.com/writebehind/writebehind/sinkworker"
	"github.com/writebehind/writebehind/topics"
)

// policy refuses a topic for which judge has a message.
func policy(judge func(kmsg.CreateTopicsRequestTopic) string) func(kmsg.Request) kmsg.Response {
	return func(request kmsg.Request) kmsg.Response {
		create, is := request.(*kmsg.CreateTopicsRequest)
		if !is || judge(create.Topics[0]) == "" {
			return nil
		}
		return &kmsg.CreateTopicsResponse{Version: create.Version, Topics: []kmsg.CreateTopicsResponseTopic{
			{Topic: create.Topics[0].Topic, ErrorCode: kerr.PolicyViolation.Code, ErrorMessage: new(judge(create.Topics[0]))},
		}}
	}
}

func TestInitLeavesOutRefusedSettingsAndJudgesTheResult(t *testing.T) {
	r := newRig(t, topics.Stream{})
	r.proxy.SetRewrite(faultproxy.Rewrite{Answer: policy(func(topic kmsg.CreateTopicsRequestTopic) string {
		for _, c := range topic.Configs {
			if topic.Topic == r.Stream.Name && (c.Name == "delete.retention.ms" || c.Name == "unclean.leader.election.enable") {
				return "You can't set " + c.Name + "."
			}
		}
		return ""
	})})
	err := sinkworker.Init(r.Ctx, r.SinkConfig())
	require.ErrorContains(t, err, "keeps tombstones for only 24h")
	require.ErrorContains(t, err, "waive: [delete.retention.ms]")
	require.Contains(t, r.Logs.String(), "You can't set delete.retention.ms.")
	require.Equal(t, "3600000", r.setting(kadm.NewClient(r.newClient()), "min.compaction.lag.ms"), "what was not refused is kept")

	r.Stream.Waive = []string{"delete.retention"}
	require.ErrorContains(t, sinkworker.Init(r.Ctx, r.SinkConfig()), "is not one of")
	r.Stream.Waive = []string{"delete.retention.ms"}
	worker := r.init().StartSink()
	worker.AwaitReady()
	require.Equal(t, 24*time.Hour, worker.StreamStats().Horizon)
	require.Contains(t, r.Logs.String(), "(waived)")
}

func TestInitFindsRefusedSettingsThatTheMessageDoesNotSingleOut(t *testing.T) {
	t.Parallel()
	allowed := []string{"cleanup.policy", "max.message.bytes", "retention.bytes", "retention.ms"}
	for name, message := range map[string]string{"it names none": "Invalid configuration", "it lists the allowed": "Only " + strings.Join(allowed, ", ") + " may be set"} {
		t.Run(name, func(t *testing.T) {
			stream := counters()
			stream.Retention = 30 * 24 * time.Hour
			r := newRig(t, stream)
			r.proxy.SetRewrite(faultproxy.Rewrite{Answer: policy(func(topic kmsg.CreateTopicsRequestTopic) string {
				for _, c := range topic.Configs {
					if !slices.Contains(allowed, c.Name) {
						return message
					}
				}
				return ""
			})})
			r.init()
			require.Equal(t, stream.Retention, r.describe().Horizon(r.Stream), "what is allowed is kept")
			require.Contains(t, r.Logs.String(), "min.insync.replicas, unclean.leader.election.enable (POLICY_VIOLATION: "+message)
		})
	}
}

func TestInitPassesOnARefusalThatItCannotAvoid(t *testing.T) {
	r := newRig(t, topics.Stream{})
	r.proxy.SetRewrite(faultproxy.Rewrite{Answer: policy(func(kmsg.CreateTopicsRequestTopic) string { return "Topic replication factor must be 3" })})
	require.ErrorContains(t, sinkworker.Init(r.Ctx, r.SinkConfig()), "POLICY_VIOLATION: Topic replication factor must be 3")

	r.Stream.Foreign = true
	require.EqualError(t, sinkworker.Init(r.Ctx, r.SinkConfig()), "writebehind: stream "+r.Stream.Name+": the foreign topic "+r.Stream.Name+
		" does not exist; have its owner create it, or correct the topic setting")
}

func TestAStreamWorksWithoutTheTopicForSignals(t *testing.T) {
	r := newRig(t, topics.Stream{})
	r.proxy.SetRewrite(faultproxy.Rewrite{
		Answer: policy(func(topic kmsg.CreateTopicsRequestTopic) string {
			return map[string]string{journal.SignalTopic: "names must begin with t_"}[topic.Topic]
		}),
		Response: func(_ kmsg.Request, response kmsg.Response) {
			if metadata, is := response.(*kmsg.MetadataResponse); is {
				for i, topic := range metadata.Topics {
					if topic.Topic != nil && *topic.Topic == journal.SignalTopic {
						metadata.Topics[i] = kmsg.MetadataResponseTopic{Topic: topic.Topic, ErrorCode: kerr.UnknownTopicOrPartition.Code}
					}
				}
			}
		},
	})
	r.init().writeAndRead()
	require.Contains(t, r.Logs.String(), "names must begin with t_")
}

func TestInitTakesSettingsAsRedpandaReportsThem(t *testing.T) {
	r := newRig(t, topics.Stream{Replicas: 1})
	r.proxy.SetRewrite(faultproxy.Rewrite{Response: func(_ kmsg.Request, response kmsg.Response) {
		switch response := response.(type) {
		case *kmsg.MetadataResponse:
			for _, topic := range response.Topics {
				for i := range topic.Partitions {
					topic.Partitions[i].Replicas = append(topic.Partitions[i].Replicas, 1001, 1002)
				}
			}
		case *kmsg.DescribeConfigsResponse:
			topic := &response.Resources[0]
			topic.Configs = slices.DeleteFunc(topic.Configs, func(c kmsg.DescribeConfigsResponseResourceConfig) bool {
				return c.Name == "min.insync.replicas" || c.Name == "delete.retention.ms"
			})
			topic.Configs = append(topic.Configs, kmsg.DescribeConfigsResponseResourceConfig{Name: "delete.retention.ms", Value: new("-1")})
		}
	}})
	worker := r.init().StartSink()
	worker.AwaitReady()
	require.Zero(t, worker.StreamStats().Horizon)
	require.Contains(t, r.Logs.String(), "does not report min.insync.replicas")
	require.NotContains(t, r.Logs.String(), "tombstones")
}

func TestInitMakesNoWeakerTopicWhileABrokerIsDown(t *testing.T) {
	r := newRig(t, topics.Stream{})
	r.proxy.SetRewrite(faultproxy.Rewrite{Response: func(request kmsg.Request, response kmsg.Response) {
		r.listBoth(response, func(*kmsg.MetadataResponseTopicPartition) {})
		if metadata, is := request.(*kmsg.MetadataRequest); is && metadata.Topics == nil {
			response.(*kmsg.MetadataResponse).Topics = []kmsg.MetadataResponseTopic{
				{Topic: new("another"), Partitions: []kmsg.MetadataResponseTopicPartition{{Leader: secondBroker, Replicas: []int32{secondBroker, 78}}}},
			}
		}
	}})
	require.ErrorContains(t, sinkworker.Init(r.Ctx, r.SinkConfig()), "brokers are down (IDs [78]), so it would get a replication factor of only 2")
	_, err := journal.Describe(r.Ctx, r.newClient(), r.Stream.Name)
	require.ErrorIs(t, err, kerr.UnknownTopicOrPartition)
	r.Stream.Replicas = 1
	r.init()
}

// Before Kafka 4.0, a cluster without topics has no trace of a broker that is down.
func TestInitMakesNoWeakerTopicInAnEmptyCluster(t *testing.T) {
	r := newRig(t, topics.Stream{})
	r.proxy.SetRewrite(faultproxy.Rewrite{Response: func(request kmsg.Request, response kmsg.Response) {
		if metadata, is := request.(*kmsg.MetadataRequest); is && metadata.Topics == nil {
			response.(*kmsg.MetadataResponse).Topics = nil
		}
		if described, is := response.(*kmsg.DescribeConfigsResponse); is && described.Resources[0].ResourceType == kmsg.ConfigResourceTypeBroker {
			described.Resources[0].Configs = []kmsg.DescribeConfigsResponseResourceConfig{{Name: "offsets.topic.replication.factor", Value: new("3")}}
		}
	}})
	require.ErrorContains(t, sinkworker.Init(r.Ctx, r.SinkConfig()), "brokers are down (offsets.topic.replication.factor")
}
