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
