package books

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"

	"github.com/writebehind/writebehind/internal/journal"
	"github.com/writebehind/writebehind/internal/pg"
	"github.com/writebehind/writebehind/topics"
)

// ErrNoStream reports a stream that init has not stored.
var ErrNoStream = errors.New("the stream is not initialised")

// Stream is what the database says of one stream, in one snapshot.
type Stream struct {
	Name string
	Definition
	TopicID [16]byte
	// Paused and Stopped give the reason while the stream is in that state.
	Paused, Stopped string
	// Incomplete says why the journal lacks records that its offsets do not show, if it does.
	Incomplete string
	// Shape is a digest of the table's definition; empty if the table is missing.
	Shape string
	// Checkpoints has one for each partition that is applied. There are more than
	// KeyFormat.Partitions once a grown topic has been accepted.
	Checkpoints []Checkpoint
}

// Load reads a stream in one round trip.
func Load(ctx context.Context, db pg.DB, name string) (*Stream, error) {
	s := &Stream{Name: name}
	var version, format int
	var id string
	var definition, checkpoints []byte
	err := pg.Row(ctx, db, `
		select (select max(version) from writebehind.migrations), format, definition, topic_id::text,
		       coalesce(paused, ''), coalesce(stopped, ''), coalesce(incomplete, ''), coalesce(writebehind.shape(definition->>'table'), ''),
		       (select coalesce(json_agg(c order by partition), '[]') from (`+selectCheckpoints+` where stream = name) c)
		  from writebehind.streams where name = $1`, name,
	).Scan(&version, &format, &definition, &id, &s.Paused, &s.Stopped, &s.Incomplete, &s.Shape, &checkpoints)
	switch code := pg.Code(err); {
	case errors.Is(err, pgx.ErrNoRows):
		return nil, SetupErrorf("stream %s: %w; run `writebehind init`", name, ErrNoStream)
	case code == "42P01" || code == "3F000" || code == "42703" || code == "42883":
		if fault := CheckSchema(ctx, db); errors.Is(fault, ErrSetup) {
			err = fault
		}
	case err == nil:
		err = versionFault(version)
	}
	if err == nil && format > Format {
		err = SetupErrorf("its record format is version %d, newer than this build knows (%d); upgrade writebehind", format, Format)
	}
	if err == nil {
		s.TopicID, err = uuid.Parse(id)
		err = errors.Join(err, json.Unmarshal(definition, &s.Definition), json.Unmarshal(checkpoints, &s.Checkpoints))
	}
	if err != nil {
		return nil, fmt.Errorf("stream %s: %w", name, err)
	}
	for i, c := range s.Checkpoints {
		if int(c.Partition) != i {
			s.Checkpoints = s.Checkpoints[:i]
			break
		}
	}
	if len(s.Checkpoints) < s.KeyFormat.Partitions {
		return nil, SetupErrorf("stream %s: the checkpoint of partition %d is missing; restore table writebehind.checkpoints", name, len(s.Checkpoints))
	}
	return s, nil
}

// Open loads the stream that given names, and refuses given if it sets anything differently.
func Open(ctx context.Context, db pg.DB, given topics.Stream) (*Stream, error) {
	if err := given.Validate(); err != nil {
		return nil, SetupErrorf("%w", err)
	}
	s, err := Load(ctx, db, given.Name)
	if err != nil {
		return nil, err
	}
	if given.Table != "" {
		if given.Table, err = Qualify(ctx, db, given.Table); err != nil {
			return nil, fmt.Errorf("stream %s: %w", s.Name, err)
		}
	}
	for _, d := range s.Differences(given) {
		if !d.Unset {
			return nil, d.Err(s.Name)
		}
	}
	return s, nil
}

// Qualify returns the schema-qualified, quoted name of a table written as in SQL.
func Qualify(ctx context.Context, db pg.DB, table string) (string, error) {
	var name string
	err := pg.Row(ctx, db, `select format('%I.%I', n.nspname, c.relname) from pg_class c
		join pg_namespace n on n.oid = c.relnamespace where c.oid = to_regclass($1)`, table).Scan(&name)
	switch code := pg.Code(err); {
	case errors.Is(err, pgx.ErrNoRows):
		return "", SetupErrorf("%w: %s; create it, or correct the stream's table setting", ErrNoTable, table)
	case code == "42602" || code == "42601" || code == "0A000":
		return "", SetupErrorf("%q is not a table name as SQL writes it; put double quotes around each part that needs them", table)
	case err != nil:
		return "", fmt.Errorf("postgres: look up table %s: %w", table, err)
	}
	return name, nil
}

// ErrNoTable reports a table that is not there.
var ErrNoTable = errors.New("the table does not exist")

// Names lists the stored streams.
func Names(ctx context.Context, db pg.DB) ([]string, error) {
	if err := CheckSchema(ctx, db); err != nil {
		return nil, err
	}
	return pg.Rows(ctx, db, pgx.RowTo[string], `select name from writebehind.streams order by name`)
}

// Feeding lists the streams that write to the table that a foreign key refers to.
func Feeding(ctx context.Context, db pg.DB, schema, table, constraint string) ([]string, error) {
	return pg.Rows(ctx, db, pgx.RowTo[string], `
		select distinct s.name from writebehind.streams s, pg_constraint k
		  join pg_class c on c.oid = k.conrelid join pg_namespace n on n.oid = c.relnamespace
		  join pg_class p on p.oid = k.confrelid join pg_namespace pn on pn.oid = p.relnamespace
		 where (n.nspname, c.relname, k.conname) = ($1, $2, $3)
		   and s.definition->>'table' = format('%I.%I', pn.nspname, p.relname)`, schema, table, constraint)
}

// Same reports whether two snapshots are of the same stream on the same journal.
func (s *Stream) Same(other *Stream) bool {
	return s.TopicID == other.TopicID && len(s.Checkpoints) == len(other.Checkpoints) && reflect.DeepEqual(s.Definition, other.Definition)
}

// JournalFault says why the topic is no longer the stream's journal, or returns nil.
func (s *Stream) JournalFault(j journal.Topic) error {
	switch {
	case j.ID != s.TopicID:
		return SetupErrorf("stream %s: topic %s was deleted and created again (its topic ID changed), and what had not been applied is lost; "+
			"to go on from the start of the new topic, run `writebehind accept %[1]s`", s.Name, s.Topic)
	case j.Partitions > len(s.Checkpoints):
		return SetupErrorf("stream %s: topic %s has grown from %d to %d partitions, so other producers may now put a key elsewhere; "+
			"to apply the new partitions too, run `writebehind accept %[1]s`", s.Name, s.Topic, len(s.Checkpoints), j.Partitions)
	}
	return nil
}

// Save stores the stream's definition and topic ID, whether or not the stream is new.
func (s *Stream) Save(ctx context.Context, db pg.DB) error {
	definition, err := json.Marshal(s.Definition)
	if err == nil {
		_, err = pg.Exec(ctx, db, `
			insert into writebehind.streams (name, format, definition, topic_id) values ($1, $2, $3::text::jsonb, $4::text::uuid)
			on conflict (name) do update set definition = excluded.definition, topic_id = excluded.topic_id`,
			s.Name, Format, string(definition), uuid.UUID(s.TopicID).String())
	}
	return err
}

// SetPaused pauses a stream for a reason, or resumes it if the reason is empty. Once it has
// returned, no flush that began earlier can still commit.
func SetPaused(ctx context.Context, db pg.DB, stream, reason string) error {
	if _, err := pg.Exec(ctx, db, `update writebehind.streams set paused = nullif($2, '') where name = $1`, stream, reason); err != nil || reason == "" {
		return err
	}
	if err := LockCheckpoints(ctx, db, stream); err != nil {
		return fmt.Errorf("the pause is set, but a flush in progress may still commit: %w", err)
	}
	return nil
}

// Stop stops a stream for what a sink found at a checkpoint, unless an operator has moved that since.
func Stop(ctx context.Context, db pg.DB, stream string, at Checkpoint, reason string) error {
	_, err := pg.Exec(ctx, db, `update writebehind.streams set stopped = $2 where name = $1 and exists (
		select from writebehind.checkpoints where stream = $1 and partition = $3 and next_offset = $4 and generation = $5)`,
		stream, reason, at.Partition, at.Offset, at.Generation)
	return err
}
