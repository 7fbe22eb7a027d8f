package topics

import (
	"fmt"
	"time"
)

// Finding is one thing that is wrong with a stream's set-up.
type Finding struct {
	// Problem says what is wrong, and Remedy how to mend it.
	Problem, Remedy string
	// Warning marks a risk that a team may choose to run. Anything else can lose writes or
	// stops the stream.
	Warning bool
}

// Check compares the topic's settings with what the stream needs.
func (j Journal) Check(s Stream) []Finding {
	var findings []Finding
	// A foreign topic's settings are its owner's choice, unless they drop changes unread.
	note := func(wrong, warning bool, setting, problem string) {
		if wrong {
			findings = append(findings, Finding{
				Problem: "topic " + j.Topic + " " + problem,
				Remedy:  fmt.Sprintf("kafka-configs.sh --bootstrap-server BROKER --alter --topic %s --add-config '%s'", j.Topic, setting),
				Warning: warning,
			})
		}
	}
	weekMillis := week.Milliseconds()
	switch {
	case s.Merge != nil:
		note(j.has("compact"), false, "cleanup.policy=delete", "is compacted, which drops changes of a merge stream")
	case !j.has("compact"):
		note(!s.Foreign, false, "cleanup.policy=compact", "is not compacted, so it cannot rebuild the table")
	default:
		note(j.has("delete") && s.Retention == 0 && j.duration("retention.ms") > 0, true, "cleanup.policy=compact",
			"also deletes by age, so it cannot rebuild rows that were not written lately")
		note(j.duration("delete.retention.ms") < week, s.Foreign, fmt.Sprint("delete.retention.ms=", weekMillis),
			fmt.Sprintf("keeps tombstones for only %v, so a sink that is down longer misses deletes", j.duration("delete.retention.ms")))
		lag := j.duration("min.compaction.lag.ms")
		if s.needsHistory() {
			note(lag < time.Hour, false, fmt.Sprint("min.compaction.lag.ms=", weekMillis),
				fmt.Sprintf("may be compacted after %v, and this stream needs the records that later ones overwrite", lag))
		} else {
			note(lag == 0 && !s.Foreign, true, "min.compaction.lag.ms=3600000", "has no compaction lag, so a key's recent history can vanish at once")
		}
	}
	if j.has("delete") {
		note(j.number("retention.bytes", -1) >= 0, s.Foreign, "retention.bytes=-1", "deletes by size, so a backlog can push out unapplied records")
		retention := j.duration("retention.ms")
		wanted := s.Retention
		if wanted == 0 {
			wanted = week
		}
		note(retention > 0 && retention < wanted, true, fmt.Sprint("retention.ms=", wanted.Milliseconds()),
			fmt.Sprintf("keeps records for %v, less than %v", retention, wanted))
	}
	note(j.settings["unclean.leader.election.enable"] == "true", s.Foreign, "unclean.leader.election.enable=false",
		"allows unclean leader election, which loses acknowledged writes")
	note(j.number("min.insync.replicas", 1) < int64(safeInSync(j.Replicas)), s.Foreign, "min.insync.replicas=2",
		"acknowledges writes that are on one broker only")
	if j.Replicas < 3 {
		findings = append(findings, Finding{
			Problem: fmt.Sprintf("topic %s has a replication factor of %d, so losing one broker can lose acknowledged writes", j.Topic, j.Replicas),
			Remedy:  "for production, use three brokers, a replication factor of 3 and min.insync.replicas=2",
			Warning: true,
		})
	}
	return findings
}
