// Package topics has what services and sinks must agree on: a stream's definition, the spelling and
// partition of its keys, and the settings for connecting to Kafka.
//
// Most programs need only [Stream] and [Cluster]. [KeyFormat] is for producers of your own, and for
// custom writers that take a key apart.
package topics

import "time"

// Stream defines one journal and the table that it feeds. Only Name is required.
//
// The fields from Topic to Evolve are the stream's definition, which Init stores in Postgres. After
// that a sink or client may leave any of them zero to take the stored one, and is refused if it sets
// one differently.
//
// The fields from Retention to Waive apply when Init creates or checks the topic. Those from Window on
// pace the sink. They are not stored, and may differ between workers.
type Stream struct {
	// Name identifies the stream: letters, digits, '.', '_' and '-'.
	Name string
	// Topic is the journal's topic. Default: Name.
	Topic string
	// Table is the target table, as written in SQL. Default: the table called exactly Name.
	Table string
	// Key names the key columns, which need a unique index. Default: the primary key.
	Key []string
	// Partitions is the count that keys are hashed over, fixed for the stream's life. It bounds
	// how many transactions can flush side by side. Default: that of an existing topic, or 12.
	Partitions int
	// PartitionBy names the key columns that choose the partition, so that keys which share
	// them stay in order. Default: the whole key.
	PartitionBy []string
	// Foreign marks a topic that other producers own. The sink then takes any partitioner and
	// any key spelling that Postgres reads, and clients cannot open the stream.
	Foreign bool
	// Document names a json or jsonb column that takes each value whole. Init creates the table
	// if it is missing.
	Document string
	// Columns limits the stream to the columns it owns. Default: all of them.
	Columns []string
	// IgnoreUnknownFields drops a field that has no column. By default it rejects its record.
	IgnoreUnknownFields bool
	// Merge, if not nil, makes each value a change to the row in place of the whole row. It
	// gives the rule of each column; those not listed have [Set]. An empty map gives plain
	// partial updates.
	Merge map[string]MergeRule
	// Version guards the rows of a state stream with a version column.
	Version Version
	// NoCoalescing applies every record, for tables whose triggers must see each write.
	NoCoalescing bool
	// KeyFormat is how a foreign topic's keys are written. Default: [FormatText], except that a
	// key which looks like another format is rejected.
	KeyFormat Format
	// ValueFormat is how a foreign topic's values are written. Default: [FormatJSON].
	ValueFormat Format
	// Changes says that each value of a foreign topic is a change event, in any ValueFormat.
	Changes ChangeFormat
	// Rename maps fields to columns. A dot reaches into a nested object.
	Rename map[string]string
	// ReadAs says, by column, how to read values whose spelling leaves a doubt.
	ReadAs map[string]Reading
	// Append makes each record a new row. A key is optional, and only chooses the partition. The
	// topic is not compacted, and the table needs no unique index.
	Append bool
	// Evolve creates the table, and adds nullable columns, from the schemas that records carry.
	Evolve bool

	// Start is where Init puts the first checkpoints in a foreign topic. Default: [StartBeginning].
	Start Start

	// The next fields shape the topic when Init creates it.

	// Retention deletes records by age. Default: never for a state stream, 7 days for a merge
	// or append stream. It is the longest that sinks may be down.
	Retention time.Duration
	// CompactionLag is how long a state stream keeps every record. Default: 1 hour. With Version or
	// NoCoalescing the sink needs overwritten records too. It must then be at least 1 hour, defaults to
	// TombstoneRetention, and is the longest that sinks may be down.
	CompactionLag time.Duration
	// TombstoneRetention is how long a state stream keeps deletes, and so the longest that sinks may be
	// down. Default: 7 days, which is also the minimum.
	TombstoneRetention time.Duration
	// Replicas is the replication factor. Default: 3, or the number of brokers if that is less.
	Replicas int
	// MaxRecordBytes limits a key and value together. Default: 1 MiB. At most 32 MiB.
	MaxRecordBytes int
	// Waive names topic settings, such as "delete.retention.ms", whose unsafe value Init is to
	// accept with a warning. How long sinks may be down then follows the topic's real settings.
	Waive []string

	// The rest pace the sink. They may differ between workers and change at any restart.

	// Window is the age at which a partition's records are flushed. Default: 200 ms.
	Window time.Duration
	// MaxBatch closes a window early at this many keys. Default: 10,000, and up to 40,000 while at least
	// half of the records repeat a key; fewer for a wide table, to fit the sink's memory. A window never has
	// more keys than 262,144 divided by the number of the table's columns.
	MaxBatch int
	// MaxBatchBytes closes a window early once it and its flush would take this much memory. Default:
	// 16 MiB. A window never takes more than 3/8 of the stream's share of the worker's memory.
	MaxBatchBytes int
	// FlushHours lists when the sink may write, such as "22:00-06:00" or "Sat,Sun 00:00-24:00".
	// Default: always.
	FlushHours []string
	// TimeZone is the IANA zone of FlushHours. Default: UTC.
	TimeZone string
	// PauseAbove pauses the stream when more than this share, between 0 and 1, of its recent
	// records is rejected, until an operator resumes it. Default: never.
	PauseAbove float64
}

// MergeRule is how a merge stream folds a change into a column.
type MergeRule string

// The rules. A null is NULL under Set, and no change under the others.
const (
	Set MergeRule = "set" // the change replaces the value
	Add MergeRule = "add" // numbers; a NULL column counts as 0
	Max MergeRule = "max" // numbers and times
	Min MergeRule = "min" // numbers and times
)

// Version makes the sink compare each record with the row's version. Deletes always apply.
type Version struct {
	// Column is an integer or timestamp column. Empty turns versions off.
	Column string
	// Rule says what a conflict is. Default: [NewerWins].
	Rule VersionRule
	// OnConflict says what becomes of the record. Default: [Discard] under [NewerWins],
	// [DeadLetter] under [Optimistic].
	OnConflict ConflictPolicy
}

// VersionRule says how a record's version relates to the row's.
type VersionRule string

// The version rules.
const (
	// NewerWins applies a record only over a lower version.
	NewerWins VersionRule = "newer_wins"
	// Optimistic applies a record only over the version that it carries, which is null or zero
	// for a new row. The sink then raises the version.
	Optimistic VersionRule = "optimistic"
)

// ConflictPolicy says what becomes of a record that is in conflict. Each is counted and logged.
type ConflictPolicy string

// The conflict policies.
const (
	Overwrite  ConflictPolicy = "overwrite"   // apply it all the same
	Discard    ConflictPolicy = "discard"     // skip it
	DeadLetter ConflictPolicy = "dead_letter" // reject it
)
