package sinkworker

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/writebehind/writebehind/internal/format"
	"github.com/writebehind/writebehind/internal/journal"
	"github.com/writebehind/writebehind/internal/model"
	"github.com/writebehind/writebehind/internal/row"
	"github.com/writebehind/writebehind/internal/schedule"
	"github.com/writebehind/writebehind/internal/sinkdb"
	"github.com/writebehind/writebehind/topics"
)

// Init creates whatever is missing of schema writebehind, the streams' topics, a table for a document or evolving stream, and
// their stored definitions and checkpoints. It is safe to repeat, and to run from several
// processes at once. It refuses a stream that disagrees with its stored definition, and a table
// or topic that cannot take it safely.
func Init(ctx context.Context, config Config) error { return setUp(ctx, config, false) }

// Redefine is [Init] that also stores changes to a stream's table, columns, rules and other
// settings. They apply to every record past the checkpoints. The topic, key, partitioning and kind
// of a stream cannot change. Open stores, and workers whose configuration disagrees, must be restarted.
//
// Give each stream's whole definition: a setting that is left zero is dropped. Only Table, and the
// settings that cannot change, keep their stored values.
func Redefine(ctx context.Context, config Config) error { return setUp(ctx, config, true) }

func setUp(ctx context.Context, config Config, redefine bool) error {
	config, err := config.withDefaults()
	if err != nil {
		return fmt.Errorf("writebehind: %w", err)
	}
	client, err := config.Kafka.NewClient(kgo.RequestRetries(4))
	if err != nil {
		return fmt.Errorf("writebehind: %w", err)
	}
	defer client.Close()
	registry, err := format.NewRegistry(config.Registry)
	if err != nil {
		return fmt.Errorf("writebehind: %w", err)
	}
	defer registry.Close()
	db := databaseOf(config.Postgres)
	publications, err := db.PublicationsOfAll(ctx)
	for _, name := range publications {
		config.Logger.Warn("a publication is FOR ALL TABLES, so its subscribers stop at the first write to a table that init creates and they lack",
			"publication", name, "remedy", model.PublicationRemedy)
	}
	if err == nil {
		err = db.Migrate(ctx)
	}
	if err != nil {
		return fmt.Errorf("writebehind: %w", err)
	}
	if err := journal.CreateSignalTopic(ctx, client); err != nil {
		if !errors.Is(err, journal.ErrNoSignals) {
			return fmt.Errorf("writebehind: %w", err) // Kafka is out of reach, and each stream would wait to say so again
		}
		config.Logger.Warn("without the topic for signals, a caller that waits sits out the window", "error", err)
	}
	var faults []error
	for _, s := range config.Streams {
		err := db.SetUp(ctx, func(tx sinkdb.Setup) error {
			u := &setup{tx: tx, client: client, cluster: config.Kafka, registry: registry, logger: config.Logger.With("stream", s.Name), given: s}
			return u.run(ctx, redefine)
		})
		if err != nil && !strings.HasPrefix(err.Error(), "stream ") {
			err = fmt.Errorf("stream %s: %w", s.Name, err)
		}
		faults = append(faults, err)
	}
	if err := errors.Join(faults...); err != nil {
		return fmt.Errorf("writebehind: %w", err)
	}
	return nil
}

// setup is the transaction that sets one stream up.
type setup struct {
	tx       sinkdb.Setup
	client   *kgo.Client
	cluster  topics.Cluster
	registry *format.Registry
	logger   *slog.Logger
	given    topics.Stream
}

func (u *setup) run(ctx context.Context, redefine bool) error {
	stored, err := u.tx.Stream(ctx, u.given.Name)
	if errors.Is(err, model.ErrNoStream) {
		return u.create(ctx)
	} else if err != nil {
		return err
	}

	s := u.given
	s.Key, s.Document, s.Topic = firstSet(s.Key, stored.Key), cmp.Or(s.Document, stored.Document), stored.Topic
	u.given.Table, err = u.findTable(ctx, cmp.Or(s.Table, stored.Table), s)
	if err != nil {
		return err
	}
	changed := false
	for _, d := range stored.Differences(u.given) {
		switch {
		case d.Unset && d.Fixed && (!redefine || d.Setting != model.SettingKind):
		case d.Fixed || !d.Unset && !redefine:
			return d.Err(s.Name)
		case redefine:
			changed = true
			u.logger.Info("redefined", "setting", d.Setting, "from", d.Stored, "to", d.Given)
		default:
			u.logger.Warn("the stored definition keeps a setting that the configuration leaves out; `init --redefine` drops it", "setting", d.Setting, "stored", d.Stored)
		}
	}
	if changed {
		next := model.Declared(u.given)
		next.Topic, next.Key, next.KeyFormat, next.Foreign = stored.Topic, stored.Key, stored.KeyFormat, stored.Foreign
		next.Append, next.OwnGroup = stored.Append, stored.OwnGroup
		stored.Definition = next
		if err := u.checkSharing(ctx, stored); err != nil {
			return err
		}
	}
	described, err := u.tx.Describe(ctx, stored.Table)
	if err == nil {
		_, err = row.Bind(described, stored.Definition)
	}
	if err != nil {
		return err
	}
	// A missing topic is made again, and then refused for its new ID until an operator accepts it.
	topic, err := journal.Create(ctx, u.client, stored.Over(u.given))
	if err == nil {
		err = errors.Join(stored.JournalFault(topic.ID, topic.Partitions), u.checkTopic(topic, stored.Over(u.given), changed))
	}
	if err != nil || !changed {
		return err
	}
	return u.tx.Redefine(ctx, stored)
}

func firstSet(a, b []string) []string {
	if len(a) > 0 {
		return a
	}
	return b
}

// create checks the table before it makes the topic, so that a mistake leaves nothing behind.
func (u *setup) create(ctx context.Context) error {
	s := u.given
	stored := &model.Stream{Name: s.Name, Definition: model.Declared(s)}
	stored.Topic = cmp.Or(s.Topic, s.Name)
	s.Topic = stored.Topic
	others, err := u.streamsOn(ctx, stored)
	if err != nil {
		return err
	}
	stored.OwnGroup = len(others) > 0
	stored.Table, err = u.findTable(ctx, cmp.Or(s.Table, pgx.Identifier{s.Name}.Sanitize()), s)
	if err == nil {
		err = checkTableIsFree(stored, others)
	}
	if err != nil {
		return err
	}
	described, err := u.tx.Describe(ctx, stored.Table)
	if err == nil && !s.Append {
		stored.Key, stored.KeyFormat.Types, err = described.ResolveKey(s.Key)
	}
	if err == nil {
		_, err = row.Bind(described, stored.Definition)
	}
	if err != nil {
		return err
	}
	for _, column := range s.PartitionBy {
		at := slices.Index(stored.Key, column)
		if at < 0 {
			return fmt.Errorf("partition_by: %q is not one of the key columns %v", column, stored.Key)
		}
		stored.KeyFormat.By = append(stored.KeyFormat.By, at)
	}

	topic, err := journal.Create(ctx, u.client, s)
	if err != nil {
		return err
	}
	if s.Partitions != 0 && s.Partitions != topic.Partitions {
		return fmt.Errorf("partitions is %d, and topic %s exists with %d; set that, or leave it out", s.Partitions, topic.Name, topic.Partitions)
	}
	if err := u.checkTopic(topic, s, true); err != nil {
		return err
	}
	starts, err := u.firstOffsets(ctx, topic)
	if err != nil {
		return err
	}
	stored.TopicID, stored.KeyFormat.Partitions = topic.ID, topic.Partitions
	if journal.NeedsHistory(s) { // what was compacted before the stream began is no loss of its own
		ends, err := journal.Ends(ctx, u.client, topic.Name, topic.Partitions)
		if err != nil {
			return err
		}
		for p, end := range ends {
			stored.Checkpoints = append(stored.Checkpoints, model.Checkpoint{Partition: int32(p), GapsBelow: end})
		}
	}
	if err := u.tx.Create(ctx, stored, starts); err != nil {
		return err
	}
	u.logger.Info("initialised", "topic", stored.Topic, "partitions", topic.Partitions, "table", stored.Table, "key", stored.Key)
	return nil
}

// findTable returns the table's qualified name, after creating a missing one if the stream says what it is to be.
func (u *setup) findTable(ctx context.Context, name string, s topics.Stream) (string, error) {
	qualified, err := u.tx.Qualify(ctx, name)
	switch {
	case !errors.Is(err, model.ErrNoTable):
		return qualified, err
	case s.Evolve:
		err = u.createFromSchema(ctx, name, s)
	case s.Document != "" && !s.Append:
		err = u.tx.CreateDocumentTable(ctx, name, firstSet(s.Key, []string{"key"}), s.Document)
	}
	if err != nil {
		return "", err
	}
	return u.tx.Qualify(ctx, name)
}

func (u *setup) checkTopic(topic journal.Topic, s topics.Stream, warn bool) error {
	hours, _ := schedule.Parse(s.FlushHours, s.TimeZone) // Validate has passed it
	faults := []error{hours.Fits(s.Window, topic.Horizon(s))}
	for _, refusal := range topic.Refusals {
		u.logger.Warn("the cluster refused settings, and the topic was created without them", "settings", refusal)
	}
	for _, finding := range topic.Check(s) {
		if !finding.Warning {
			faults = append(faults, fmt.Errorf("%s; run: %s", finding.Problem, finding.Remedy))
		} else if warn {
			u.logger.Warn("the topic has a risky setting", "problem", finding.Problem, "remedy", finding.Remedy)
		}
	}
	return errors.Join(faults...)
}
