package journal

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/writebehind/writebehind/topics"
)

// Finding is one thing that is wrong with a stream's set-up.
type Finding struct {
	// Problem says what is wrong, and Remedy how to fix it.
	Problem, Remedy string
	// Warning marks a risk that a team may choose to run. Anything else can lose writes or
	// stops the stream.
	Warning bool
}

// Check compares the topic's settings with what the stream needs.
func (t Topic) Check(s topics.Stream) []Finding {
	var findings []Finding
	// A foreign topic's settings are its owner's choice, unless they drop changes unread.
	note := func(wrong, warning bool, setting, problem string) {
		if !wrong {
			return
		}
		name, _, _ := strings.Cut(setting, "=")
		f := Finding{
			Problem: "topic " + t.Name + " " + problem,
			Remedy:  fmt.Sprintf("kafka-configs.sh --bootstrap-server BROKER --alter --topic %s --add-config '%s'", t.Name, setting),
			Warning: warning,
		}
		switch {
		case warning:
		case slices.Contains(s.Waive, name):
			f.Problem, f.Warning = f.Problem+" (waived)", true
		default:
			f.Remedy += fmt.Sprintf(" (or, to run the risk, give the stream `waive: [%s]`)", name)
		}
		findings = append(findings, f)
	}
	weekMillis := week.Milliseconds()
	switch {
	case s.Append:
		note(t.Cleans("compact"), false, "cleanup.policy=delete", "is compacted, which drops records of an append stream")
	case s.Merge != nil:
		note(t.Cleans("compact"), false, "cleanup.policy=delete", "is compacted, which drops changes of a merge stream")
	case !t.Cleans("compact"):
		note(!s.Foreign, false, "cleanup.policy=compact", "is not compacted, so it cannot rebuild the table")
	default:
		note(t.Cleans("delete") && s.Retention == 0 && t.retention() >= 0, true, "cleanup.policy=compact",
			"also deletes by age, so it cannot rebuild rows that were not written lately")
		tombstones := t.tombstoneRetention()
		note(!t.reports("delete.retention.ms"), true, fmt.Sprint("delete.retention.ms=", weekMillis),
			fmt.Sprintf("does not report how long it keeps tombstones, which is taken to be %v", tombstones))
		note(t.reports("delete.retention.ms") && tombstones >= 0 && tombstones < week, s.Foreign, fmt.Sprint("delete.retention.ms=", weekMillis),
			fmt.Sprintf("keeps tombstones for only %v, so a sink that is down longer misses deletes", tombstones))
		lag := t.duration("min.compaction.lag.ms")
		if NeedsHistory(s) {
			wanted := cmp.Or(s.CompactionLag, s.TombstoneRetention, week)
			note(lag < wanted, lag >= time.Hour, fmt.Sprint("min.compaction.lag.ms=", wanted.Milliseconds()),
				fmt.Sprintf("may be compacted after %v, and this stream needs the records that later ones overwrite, so sinks may be down no longer", lag))
			note(t.settings["message.timestamp.type"] == "CreateTime" && s.Version.Rule != topics.Optimistic, true, "message.timestamp.type=LogAppendTime",
				"keeps its producers' timestamps, so records with old ones may be compacted before they are applied, which stops the stream")
		} else {
			note(lag == 0 && !s.Foreign, true, "min.compaction.lag.ms=3600000", "has no compaction lag, so a key's recent history can vanish at once")
		}
	}
	if t.Cleans("delete") {
		note(t.number("retention.bytes", -1) >= 0, s.Foreign, "retention.bytes=-1", "deletes by size, so a backlog can push out unapplied records")
		retention, wanted := t.retention(), cmp.Or(s.Retention, week)
		note(!t.reports("retention.ms"), true, fmt.Sprint("retention.ms=", wanted.Milliseconds()),
			fmt.Sprintf("does not report how long it keeps records, which is taken to be %v", retention))
		note(t.reports("retention.ms") && retention >= 0 && retention < wanted, true, fmt.Sprint("retention.ms=", wanted.Milliseconds()),
			fmt.Sprintf("keeps records for %v, less than %v", retention, wanted))
	}
	note(t.settings["unclean.leader.election.enable"] == "true", s.Foreign, "unclean.leader.election.enable=false",
		"allows unclean leader election, which loses acknowledged writes")
	note(!t.reports("min.insync.replicas") && safeInSync(t.Replicas) > 1, true, "min.insync.replicas=2",
		"does not report min.insync.replicas, so it is unknown how many brokers have a write when it is acknowledged")
	note(t.reports("min.insync.replicas") && t.number("min.insync.replicas", 1) < int64(safeInSync(t.Replicas)), s.Foreign, "min.insync.replicas=2",
		"acknowledges writes that are on one broker only")
	if t.Replicas < 3 {
		findings = append(findings, Finding{
			Problem: fmt.Sprintf("topic %s has a replication factor of %d, so losing one broker can lose acknowledged writes", t.Name, t.Replicas),
			Remedy:  "for production, use three brokers, a replication factor of 3 and min.insync.replicas=2",
			Warning: true,
		})
	}
	return findings
}
