package sinkworker

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/writebehind/writebehind/internal/journal"
	"github.com/writebehind/writebehind/internal/model"
	"github.com/writebehind/writebehind/internal/retry"
)

const (
	// refreshEvery is how soon a restore, a replay, a redrive, a resume or a changed table is noticed.
	refreshEvery  = time.Second
	describeEvery = 5 * time.Second
	queryTimeout  = 5 * time.Second
	// fetchPace lets a trickle of records gather. A signal cuts it short.
	fetchPace = 15 * time.Millisecond
)

// monitor is the goroutine that keeps a stream's status up to date, and opens and ends its sessions.
type monitor struct {
	services *services
	stream   *stream
	owned    *assignment

	// routine says that nobody has asked for this refresh, so it may share other streams' answers from Kafka.
	routine bool
}

func (m *monitor) run(ctx context.Context) {
	s := m.stream
	defer s.status.setSession(nil)
	trouble := retry.NewLog(s.logger, "the stream is not being applied")
	owners := newOwnerWatch(m.services, m.owned)
	for seen := s.status.latest(); ; {
		err := m.refresh(ctx, &seen)
		if ctx.Err() != nil {
			return
		}
		state, reason := Running, ""
		if err != nil {
			state, reason = stateOf(err), err.Error()
		}
		if state != Running && state != Waiting { // in an outage the partitions retry by themselves
			s.status.setSession(nil)
		}
		if state == Paused {
			err = nil
		}
		trouble.Report(err)
		if (state == Paused) != (seen.state == Paused) {
			s.logger.Info("the stream's state has changed", "state", state, "reason", reason)
		}
		if state == Held {
			m.noteHeld(ctx, reason)
		}
		seen.state, seen.reason = state, reason
		seen.unowned = owners.check(ctx, &seen)
		s.status.publish(seen)

		retry.Sleep(ctx, 10*time.Millisecond)
		select {
		case <-s.status.stale:
			m.routine = false
		case <-time.After(refreshEvery):
			m.routine = seen.state == Running || seen.state == Paused
		case <-ctx.Done():
		}
	}
}

// noteHeld leaves the reason with this worker's partitions, for `status`.
func (m *monitor) noteHeld(ctx context.Context, reason string) {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	owned := slices.Collect(maps.Keys(m.owned.owned()))
	_ = m.services.db.SetHeld(ctx, m.stream.config.Name, owned, reason) // the log has it too
}

// refresh returns why the stream cannot be applied now, or makes sure that it has a session. It asks
// Kafka even while Postgres is down, so that the lag keeps growing.
func (m *monitor) refresh(ctx context.Context, seen *snapshot) error {
	before := seen.stored
	err := m.readDatabase(ctx, seen)
	if seen.stored == nil {
		return err
	}
	if before == nil || !before.Same(seen.stored) {
		m.stream.status.setSession(nil) // it is for what the stream used to be
		seen.describedAt, seen.ends, seen.caughtUp = time.Time{}, nil, nil
	}
	if err := errors.Join(err, m.readJournal(ctx, seen)); err != nil {
		return err
	}
	group, err := m.services.groups.join(seen.stored.Group(m.services.config.Group))
	if err != nil {
		return err
	}
	group.subscribe(m.owned, seen.stored)

	switch stored := seen.stored; {
	case stored.Stopped != "":
		return haltError{Stopped, errors.New(stored.Stopped)}
	case stored.Paused != "":
		return haltError{Paused, fmt.Errorf("%s; `writebehind resume %s` lifts that", stored.Paused, stored.Name)}
	case !m.stream.hours.Open(time.Now()):
		return errOutsideHours
	}
	if err := group.refused(); err != nil {
		return err
	}
	if err := m.services.registry.Serves(seen.stored.Definition); err != nil {
		return err
	}
	return m.ensureSession(ctx, seen.stored, seen.topic.ID != model.NoTopicID && seen.stored.TopicID != model.NoTopicID)
}

func (m *monitor) readDatabase(ctx context.Context, seen *snapshot) error {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	db, asked := m.services.db, time.Now()
	stored, err := db.Stream(ctx, m.stream.config.Name)
	if err == nil && (seen.stored == nil || !seen.stored.Same(stored)) {
		stored, err = db.OpenStream(ctx, m.stream.config)
	}
	if err != nil {
		return err
	}
	seen.stored, seen.storedAt = stored, asked
	if time.Since(seen.countedAt) < describeEvery {
		return nil
	}
	// The pause counts from the end, or queries that always time out would fail every refresh.
	defer func() { seen.countedAt = time.Now() }()
	open, err := db.CountOpenLetters(ctx, stored.Name)
	if err != nil {
		return err
	}
	seen.openLetters = open
	return db.PurgeLetters(ctx, stored.Name, m.services.config.KeepClosedLetters)
}

func (m *monitor) readJournal(ctx context.Context, seen *snapshot) error {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	stored := seen.stored
	var topicAge, endsAge time.Duration
	if m.routine && !seen.describedAt.IsZero() {
		topicAge, endsAge = describeEvery, refreshEvery
	}
	if time.Since(seen.describedAt) >= describeEvery || seen.state != Running {
		topic, asked, err := m.services.topics.Describe(ctx, stored.Topic, topicAge)
		if err != nil {
			return err
		}
		seen.topic, seen.describedAt, seen.horizon = topic, asked, topic.Horizon(stored.Over(m.stream.config))
	}
	fault := stored.JournalFault(seen.topic.ID, seen.topic.Partitions)
	if !model.OtherTopic(seen.topic.ID, stored.TopicID) { // after the checkpoints, so that on request none of them lies past its end
		ends, asked, err := m.services.topics.Ends(ctx, stored.Topic, len(stored.Checkpoints), endsAge)
		if err != nil && fault == nil {
			seen.describedAt = time.Time{}
			return err
		} else if err == nil {
			seen.ends, seen.endsAt = ends, asked
		}
	}
	if fault != nil {
		return haltError{Stopped, fault}
	}
	caughtUp := make([]time.Time, len(stored.Checkpoints))
	for p, c := range stored.Checkpoints {
		times := []time.Time{c.CaughtUpAt}
		if p < len(seen.caughtUp) {
			times = append(times, seen.caughtUp[p])
		}
		if c.Offset >= seen.ends[p] {
			times = append(times, seen.endsAt)
		}
		caughtUp[p] = slices.MaxFunc(times, time.Time.Compare)
	}
	seen.caughtUp = caughtUp
	if err := m.stream.hours.Fits(m.stream.config.Window, seen.horizon); err != nil {
		return model.SetupErrorf("stream %s: %w", stored.Name, err)
	}
	return nil
}

func (m *monitor) ensureSession(ctx context.Context, stored *model.Stream, identified bool) error {
	current := m.stream.status.currentSession()
	if current != nil && current.stored.Same(stored) && current.mapping.Shape == stored.Shape && !current.outdated.Load() {
		return nil
	}
	m.stream.status.setSession(nil)
	limited, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	mapping, err := m.services.db.Mapping(limited, stored.Name, stored.Definition)
	if err != nil {
		return err
	}
	reader, err := journal.NewReader(journal.ReaderConfig{
		Fetcher: m.services.fetcher, Topic: stored.Topic, TopicID: stored.TopicID, Logger: m.stream.logger,
		BufferBytes: max(m.stream.share.Memory.Limit()/3, 64<<10), Pace: min(fetchPace, m.stream.config.Window/8),
	})
	if err != nil {
		return err
	}
	next := &session{identified: identified, stored: stored, mapping: mapping, reader: reader}
	next.ctx, next.end = context.WithCancel(ctx)
	m.stream.status.setSession(next)
	return nil
}
