package topics

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"time"

	"github.com/writebehind/writebehind/internal/schedule"
)

const (
	week            = 7 * 24 * time.Hour
	mostPartitions  = 10_000
	mostRecordBytes = 32 << 20
)

var legalName = regexp.MustCompile(`^[A-Za-z0-9._-]{1,249}$`)

// Validate reports every fault in the definition that shows without a server.
func (s Stream) Validate() error {
	var faults []error
	refuse := func(wrong bool, format string, args ...any) {
		if wrong {
			faults = append(faults, fmt.Errorf(format, args...))
		}
	}
	for setting, name := range map[string]string{"name": s.Name, "topic": cmp.Or(s.Topic, "x")} {
		refuse(!legalName.MatchString(name) || name == "." || name == "..",
			"%s %q must be 1 to 249 letters, digits, '.', '_' or '-'", setting, name)
	}
	for setting, names := range map[string][]string{"key": s.Key, "columns": s.Columns, "partition_by": s.PartitionBy} {
		refuse(slices.Contains(names, ""), "%s has an empty column name", setting)
		refuse(len(slices.Compact(slices.Sorted(slices.Values(names)))) < len(names), "%s names a column twice", setting)
	}
	for setting, n := range map[string]int64{
		"partitions": int64(s.Partitions), "retention": int64(s.Retention), "compaction_lag": int64(s.CompactionLag),
		"replicas": int64(s.Replicas), "max_record_bytes": int64(s.MaxRecordBytes), "window": int64(s.Window),
		"max_batch": int64(s.MaxBatch), "max_batch_bytes": int64(s.MaxBatchBytes),
	} {
		refuse(n < 0, "%s must not be negative", setting)
	}
	refuse(s.Partitions > mostPartitions, "partitions must be at most %d", mostPartitions)
	waivable := []string{"cleanup.policy", "delete.retention.ms", "min.compaction.lag.ms", "min.insync.replicas", "retention.bytes", "unclean.leader.election.enable"}
	for _, name := range s.Waive {
		refuse(!slices.Contains(waivable, name), "waive: %q is not one of %v", name, waivable)
	}
	refuse(s.Replicas > 1000, "replicas must be at most 1000")
	refuse(s.MaxRecordBytes > mostRecordBytes, "max_record_bytes must be at most 32 MiB")
	refuse(s.TombstoneRetention != 0 && s.TombstoneRetention < week, "tombstone_retention must be at least 7 days")
	refuse(!(s.PauseAbove >= 0 && s.PauseAbove < 1), "pause_above must be at least 0 and below 1")
	for _, column := range s.PartitionBy {
		refuse(len(s.Key) > 0 && !slices.Contains(s.Key, column), "partition_by: %q is not a key column", column)
	}
	refuse(s.Foreign && len(s.PartitionBy) > 0, "partition_by has no effect on a foreign topic")

	for _, column := range slices.Sorted(maps.Keys(s.Merge)) {
		refuse(!slices.Contains([]MergeRule{Set, Add, Max, Min}, s.Merge[column]),
			"merge: column %q has the rule %q; use set, add, max or min", column, s.Merge[column])
	}
	refuse(s.Merge != nil && (s.CompactionLag != 0 || s.TombstoneRetention != 0),
		"a merge stream is never compacted: use retention in place of compaction_lag and tombstone_retention")
	refuse(s.Document != "" && (s.Merge != nil || len(s.Columns) > 0 || s.Version.Column != ""),
		"document stores the whole value, so it cannot be combined with merge, columns or version")

	v := s.Version
	refuse(v.Column == "" && v != Version{}, "version needs a column")
	refuse((v.Column != "" || s.NoCoalescing) && s.CompactionLag > 0 && s.CompactionLag < time.Hour,
		"compaction_lag must be at least 1 hour with version or coalesce: false, which need the records that later ones overwrite")
	refuse(v.Column != "" && s.Merge != nil, "version is for state streams; it cannot be combined with merge")
	refuse(!slices.Contains([]VersionRule{"", NewerWins, Optimistic}, v.Rule),
		"version: the rule %q is unknown; use newer_wins or optimistic", v.Rule)
	refuse(!slices.Contains([]ConflictPolicy{"", Overwrite, Discard, DeadLetter}, v.OnConflict),
		"version: on_conflict %q is unknown; use overwrite, discard or dead_letter", v.OnConflict)

	s.validateFormats(refuse)

	if hours, err := schedule.Parse(s.FlushHours, s.TimeZone); err != nil {
		faults = append(faults, err)
	} else if s.Retention > 0 {
		faults = append(faults, hours.Fits(s.Window, s.Retention))
	}

	faults = slices.DeleteFunc(faults, func(err error) bool { return err == nil })
	if len(faults) == 0 {
		return nil
	}
	slices.SortFunc(faults, func(a, b error) int { return cmp.Compare(a.Error(), b.Error()) })
	return fmt.Errorf("stream %q: %w", s.Name, errors.Join(faults...))
}

// validateFormats covers the settings that say how records are read.
func (s Stream) validateFormats(refuse func(wrong bool, format string, args ...any)) {
	refuse(!slices.Contains([]Format{"", FormatText, FormatJSON, FormatInt32, FormatInt64, FormatRegistry, FormatValue}, s.KeyFormat),
		"key_format %q is unknown; use text, json, int32, int64, registry or value", s.KeyFormat)
	refuse(!slices.Contains([]Format{"", FormatJSON, FormatConnect, FormatRegistry}, s.ValueFormat),
		"value_format %q is unknown; use json, connect or registry", s.ValueFormat)
	refuse(s.Changes != "" && s.Changes != Debezium, "changes %q is unknown; use debezium", s.Changes)
	_, isTime := schedule.ParseStart(string(s.Start))
	refuse(!isTime && !slices.Contains([]Start{"", StartBeginning, StartEnd}, s.Start),
		"start %q is unknown; use beginning, end, or a time such as 2026-03-01T12:00:00Z", s.Start)
	for setting, set := range map[string]bool{
		"key_format": s.KeyFormat != "" && s.KeyFormat != FormatText, "value_format": s.ValueFormat != "" && s.ValueFormat != FormatJSON,
		"changes": s.Changes != "", "start": s.Start != "" && s.Start != StartBeginning,
	} {
		refuse(set && !s.Foreign, "%s is for topics that other producers write; set foreign: true", setting)
	}
	refuse((s.KeyFormat == FormatInt32 || s.KeyFormat == FormatInt64) && len(s.Key) > 1, "key_format %s is for a key of one column", s.KeyFormat)
	refuse(s.Changes != "" && s.Merge != nil, "a change event has the whole row, so changes cannot be combined with merge")

	for field, column := range s.Rename {
		refuse(field == "" || column == "", "rename has an empty name")
	}
	for column, reading := range s.ReadAs {
		refuse(!slices.Contains(readings, reading), "read_as: column %q has the reading %q; use one of %v", column, reading, readings)
	}
	refuse(s.Document != "" && (len(s.Rename) > 0 && s.KeyFormat == "" || s.Evolve),
		"document stores the whole value, so it cannot be combined with evolve, or with rename unless that names the fields of a key_format")

	refuse(s.Append && (s.Merge != nil || s.Version.Column != "" || s.Changes != ""),
		"append inserts each record as a new row, so it cannot be combined with merge, version or changes")
	refuse(s.Append && (len(s.Key) > 0 || len(s.PartitionBy) > 0),
		"an append stream's keys name no column, and only choose the partition: leave key and partition_by out")
	refuse(s.Evolve && len(s.Columns) > 0, "evolve adds columns that the stream would not write: leave columns out")
	refuse(s.Append && (s.CompactionLag != 0 || s.TombstoneRetention != 0),
		"an append stream is never compacted: use retention in place of compaction_lag and tombstone_retention")
	refuse(s.Evolve && s.ValueFormat != FormatConnect && s.ValueFormat != FormatRegistry,
		"evolve needs records that carry a schema: value_format connect or registry")
}
