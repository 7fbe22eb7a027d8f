package ops

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/writebehind/writebehind/internal/journal"
	"github.com/writebehind/writebehind/internal/model"
	"github.com/writebehind/writebehind/internal/postgres"
	"github.com/writebehind/writebehind/internal/row"
	"github.com/writebehind/writebehind/internal/schedule"
	"github.com/writebehind/writebehind/topics"
)

// Finding is one thing that is wrong. Its JSON is kept for good.
type Finding struct {
	// Stream is empty for what concerns all streams.
	Stream string `json:"stream"`
	// Warning marks a risk that a team may choose to run. Anything else is a fault.
	Warning bool   `json:"warning"`
	Problem string `json:"problem"`
	// Remedy is empty where Problem says it all.
	Remedy string `json:"remedy"`
}

// checker gathers findings. No finding ends the check: it goes on with all that is still in reach.
type checker struct {
	*Operator
	findings []Finding
	stream   string // the one being checked

	kafkaUp, postgresUp bool
	role                string // quoted
	booksReadable       bool
	// bound has the streams of this check whose tables could be read, by name.
	bound map[string]*row.Mapping
}

// Check says what is wrong with the servers and with streams, which need not be initialised. Without
// streams it checks all that are stored. It returns the names of those that it looked at.
func (o *Operator) Check(ctx context.Context, streams []topics.Stream) (names []string, findings []Finding) {
	c := &checker{Operator: o, bound: map[string]*row.Mapping{}}
	c.checkPostgres(ctx)
	c.checkKafka(ctx)
	if len(streams) == 0 && c.booksReadable {
		stored, err := postgres.Names(ctx, o.db)
		for _, name := range stored {
			streams = append(streams, topics.Stream{Name: name})
		}
		if c.fail(err); err == nil && len(stored) == 0 {
			c.fault("there are no streams", "list them in the configuration, and run `writebehind init`")
		}
	}
	for _, given := range streams {
		c.stream, names = given.Name, append(names, given.Name)
		c.checkStream(ctx, given)
	}
	return names, c.findings
}

func (c *checker) add(warning bool, problem, remedy string) {
	if f := (Finding{Stream: c.stream, Warning: warning, Problem: problem, Remedy: remedy}); !slices.Contains(c.findings, f) {
		c.findings = append(c.findings, f)
	}
}

func (c *checker) fault(problem, remedy string) { c.add(false, problem, remedy) }
func (c *checker) warn(problem, remedy string)  { c.add(true, problem, remedy) }

// fail adds a fault for each line of an error, and reports whether there was one. Set-up faults are
// worded as "problem; remedy".
func (c *checker) fail(err error) bool {
	if err == nil {
		return false
	}
	for line := range strings.Lines(err.Error()) {
		line = strings.TrimSpace(line)
		for _, prefix := range []string{"stream " + c.stream + ": ", "stream " + c.stream + ", "} {
			line = strings.TrimPrefix(line, prefix)
		}
		problem, remedy, _ := strings.Cut(line, "; ")
		c.fault(problem, strings.TrimPrefix(remedy, "run: "))
	}
	return true
}

func oneLine(err error) string { return strings.Join(strings.Fields(err.Error()), " ") }

func (c *checker) checkKafka(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	if err := c.client.Ping(ctx); err != nil {
		c.fault(fmt.Sprintf("cannot reach Kafka at %s: %s", strings.Join(c.cluster.Brokers, ","), oneLine(err)),
			"start it, or correct kafka.brokers and the settings for TLS and SASL")
		return
	}
	c.kafkaUp = true
	const effect = ", so a caller that waits sits out the window"
	listed, err := kadm.NewClient(c.client).ListTopics(ctx, journal.SignalTopic) // a sink may not read its settings
	if err = cmp.Or(err, listed[journal.SignalTopic].Err); errors.Is(err, kerr.UnknownTopicOrPartition) {
		c.warn("topic "+journal.SignalTopic+" is missing"+effect, "run `writebehind init`")
	} else if err != nil {
		c.warn("topic "+journal.SignalTopic+" is out of reach ("+oneLine(err)+")"+effect, "let writers write that topic, and sinks read it")
	}
}

func (c *checker) checkStream(ctx context.Context, given topics.Stream) {
	if c.fail(given.Validate()) {
		return
	}
	var stored *model.Stream
	if c.booksReadable {
		var err error
		stored, err = postgres.LoadStream(ctx, c.db, given.Name)
		c.fail(err)
	}
	if c.postgresUp {
		c.checkTable(ctx, given, stored)
	}
	if stored != nil {
		c.checkState(ctx, stored)
		c.fail(c.registry.Check(ctx, stored.Definition))
	} else {
		c.fail(c.registry.Check(ctx, model.Declared(given)))
	}
	switch {
	case c.kafkaUp && stored != nil:
		c.checkJournal(ctx, stored.Over(given), stored)
	case c.kafkaUp:
		c.checkNewTopic(ctx, given)
	}
}

func (c *checker) checkState(ctx context.Context, stored *model.Stream) {
	if stored.Stopped != "" {
		c.fail(errors.New(stored.Stopped))
	}
	if stored.Paused != "" {
		c.warn("the stream is paused: "+stored.Paused, fmt.Sprintf("run `writebehind resume %s`", stored.Name))
	}
	for _, checkpoint := range stored.Checkpoints {
		if checkpoint.Held != "" && !checkpoint.Waits() { // it may be fixed already, with no sink there to say so
			c.warn("a sink was last held by: "+checkpoint.Held, "fix that; the sink goes on by itself")
		}
	}
	counts, err := postgres.CountOpen(ctx, c.db, stored.Name)
	if !c.fail(err) && len(counts) > 0 {
		c.warn("there are open dead letters", fmt.Sprintf("see `writebehind dlq list %s`, and redrive or discard them", stored.Name))
	}
}

// checkNewTopic checks the topic of a stream whose stored definition is not to be had.
func (c *checker) checkNewTopic(ctx context.Context, given topics.Stream) {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	name := cmp.Or(given.Topic, given.Name)
	topic, err := journal.Describe(ctx, c.client, name)
	switch missing := errors.Is(err, kerr.UnknownTopicOrPartition); {
	case missing && given.Foreign:
		c.fault("the foreign topic "+name+" does not exist", "have its owner create it, or correct the topic setting")
	case missing:
		c.fault("topic "+name+" does not exist", "run `writebehind init`")
	case !c.fail(err):
		if given.Partitions != 0 && given.Partitions != topic.Partitions {
			c.fault(fmt.Sprintf("partitions is %d, and topic %s has %d", given.Partitions, name, topic.Partitions), "set that, or leave it out")
		}
		c.checkSettings(topic, given)
	}
}

func (c *checker) checkSettings(topic journal.Topic, s topics.Stream) {
	if topic.ID == model.NoTopicID {
		c.warn("the brokers give no topic IDs, so a topic that is deleted and created again is noticed only once a sink has applied something from it",
			"upgrade to Kafka 2.8 or later, and raise inter.broker.protocol.version")
	}
	for _, f := range topic.Check(s) {
		c.add(f.Warning, f.Problem, f.Remedy)
	}
	hours, _ := schedule.Parse(s.FlushHours, s.TimeZone) // Validate has passed it
	c.fail(hours.Fits(s.Window, topic.Horizon(s)))
}

func (c *checker) checkJournal(ctx context.Context, stream topics.Stream, stored *model.Stream) {
	s, err := c.survey(ctx, stored)
	if c.fail(err) {
		return
	}
	defer s.close()
	c.checkSettings(s.topic, stream)
	if c.fail(s.JournalFault(s.topic.ID, s.topic.Partitions)); model.OtherTopic(s.topic.ID, s.TopicID) || s.Stopped != "" {
		return
	}
	strays, err := s.strays(ctx)
	for _, l := range strays {
		c.fail(l.err(s.Name))
	}
	c.fail(err)
	for p, checkpoint := range s.Checkpoints {
		if behind := time.Since(checkpoint.CaughtUpAt); s.horizon() > 0 && checkpoint.Offset < s.ends[p] && behind > s.horizon()/2 {
			c.warn(fmt.Sprintf("partition %d was last known to be caught up %v ago, and the journal keeps what it needs for %v", p, behind.Round(time.Second), s.horizon()),
				"get a sink to apply it")
			break
		}
	}
}
