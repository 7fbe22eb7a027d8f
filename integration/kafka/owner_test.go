package kafka

import (
	"context"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/writebehind/writebehind/internal/testkit/faultproxy"
	"github.com/writebehind/writebehind/sinkworker"
	"github.com/writebehind/writebehind/topics"
)

func shortSession(c *sinkworker.Config) { c.SessionTimeout = 6 * time.Second }

func TestASinkOutsideItsGroupSaysSo(t *testing.T) {
	t.Parallel()
	for name, wasMember := range map[string]bool{"from the start": false, "after it was a member": true} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, topics.Stream{}).init()
			noCoordinator := faultproxy.Rewrite{Answer: func(request kmsg.Request) kmsg.Response {
				switch request.(type) {
				case *kmsg.JoinGroupRequest:
					return &kmsg.JoinGroupResponse{Version: request.GetVersion(), ErrorCode: kerr.CoordinatorNotAvailable.Code}
				case *kmsg.HeartbeatRequest:
					return &kmsg.HeartbeatResponse{Version: request.GetVersion(), ErrorCode: kerr.UnknownMemberID.Code}
				}
				return nil
			}}
			if !wasMember {
				r.proxy.SetRewrite(noCoordinator)
			}
			worker := r.StartSink(shortSession)
			r.put(`1|{"n":1}`)
			if wasMember {
				r.awaitRows("1=1")
				r.proxy.SetRewrite(noCoordinator)
			}
			r.await(worker, sinkworker.Waiting, "unable to join consumer group")
			r.proxy.SetRewrite(faultproxy.Rewrite{})
			r.put(`1|{"n":2}`)
			r.awaitRows("1=2")
			worker.AwaitReady()
		})
	}
}

func TestAPartitionThatAStrangerOwnsShows(t *testing.T) {
	r := newRig(t, topics.Stream{}).init()
	assigned, markAssigned := context.WithCancel(r.Ctx)
	stranger := r.newClient(kgo.ClientID("stranger"), kgo.ConsumerGroup(r.Stream.Name), kgo.ConsumeTopics(r.Stream.Name), kgo.DisableAutoCommit(),
		kgo.OnPartitionsAssigned(func(context.Context, *kgo.Client, map[string][]int32) { markAssigned() }))
	<-assigned.Done()
	worker := r.StartSink(shortSession)
	r.put(`1|{"n":1}`)
	r.await(worker, sinkworker.Waiting, "gives it to client stranger")
	stranger.Close()
	r.awaitRows("1=1")
	worker.AwaitReady()
}

func TestAPartitionThatTheGroupGivesToNobodyShows(t *testing.T) {
	r := newRig(t, topics.Stream{}).init()
	r.proxy.SetRewrite(faultproxy.Rewrite{Request: func(request kmsg.Request) {
		if sync, is := request.(*kmsg.SyncGroupRequest); is {
			for i := range sync.GroupAssignment {
				sync.GroupAssignment[i].MemberAssignment = new(kmsg.ConsumerMemberAssignment).AppendTo(nil)
			}
		}
	}})
	worker := r.StartSink(shortSession)
	r.put(`1|{"n":1}`)
	r.await(worker, sinkworker.Waiting, "gives it no owner")
}
