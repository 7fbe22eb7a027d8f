package ingest

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/writebehind/writebehind/internal/model"
	"github.com/writebehind/writebehind/internal/retry"
	"github.com/writebehind/writebehind/topics"
)

// attach runs in a store that was opened while Postgres was down. Its first binding is that of a client
// without Postgres, with a cache that only counts the backlog. Once Postgres answers, attach replaces that
// with the binding that Open would have built. Where Open would have failed, the store counts as changed.
func (s *Store[K, V]) attach(ctx context.Context, given topics.Stream, o Options[K, V]) {
	p := s.parts
	trouble := retry.NewLog(p.logger, "cannot reach Postgres; writes go on, and reads wait")
	for backoff := new(retry.Backoff); ; {
		trouble.Report(*p.unattached.Load())
		if !backoff.Wait(ctx) {
			return
		}
		b, mismatch, err := s.bindStored(ctx, given, o)
		switch {
		case err == nil:
			trouble.Report(nil)
			p.rebind(s.client, &b.binding)
			s.bound.Store(b)
			p.unattached.Store(nil)
		case mismatch:
			p.logger.Error("the store does not suit its stream, and refuses all further calls", "error", err)
			p.unattached.Store(new(fmt.Errorf("%w: %w", ErrStreamChanged, err)))
			p.tracker.Outdate()
		case ctx.Err() != nil:
			return
		default:
			p.unattached.Store(new(markUnavailable(err)))
			continue
		}
		close(p.attached)
		return
	}
}

// bindStored binds the stored definition. mismatch says that the fault is the program's, and that no wait can fix it.
func (s *Store[K, V]) bindStored(ctx context.Context, given topics.Stream, o Options[K, V]) (_ *typedBinding[K, V], mismatch bool, _ error) {
	opened, source := s.parts.stream, s.client.source
	ctx, cancel := context.WithTimeout(ctx, o.openTimeout())
	defer cancel()
	stored, err := source.FindStream(ctx, given)
	switch {
	case err != nil:
		return nil, errors.Is(err, model.ErrDiffers), err
	case stored.Topic != opened.Topic || stored.Append != opened.Append || stored.Foreign:
		return nil, true, errors.New("it was opened without the Topic, Append or Foreign of its stored definition")
	case len(stored.KeyFormat.By) != len(opened.KeyFormat.By) || stored.Document != opened.Document:
		return nil, true, errors.New("it was opened without the PartitionBy or Document of its stored definition, so its writes may have become dead letters")
	case model.OtherTopic(opened.TopicID, stored.TopicID):
		return nil, true, stored.JournalFault(opened.TopicID, len(opened.Checkpoints))
	}
	stored.Checkpoints = stored.Checkpoints[:len(opened.Checkpoints)] // added partitions do a client no harm
	if _, err := newRecordCodec[K, V](stored); err != nil {
		return nil, true, err
	}
	b, err := s.bind(ctx, stored, source, o)
	return b, errors.Is(err, ErrInvalid), err
}

// rebind replaces a binding that has no source. The new follower reads the journal's end after the
// change, so reads see the writes that the old cache was given.
func (p *parts) rebind(c *Client, b *binding) {
	old := p.bound.Load()
	defer old.stop() // its cache counts the backlog until the new one does
	old.stopPolling()
	p.rejections.Define(b.stream.Definition)
	p.tracker.Publish(b.stream.Checkpoints, time.Time{})
	p.startBinding(c, b)
}

// awaitPostgres returns once the store has its stored definition, if it is ever to have that.
func (p *parts) awaitPostgres(ctx context.Context) error {
	if p.unattached.Load() == nil {
		return nil
	}
	select {
	case <-p.attached:
	case <-p.life.Done():
		return ErrClosed
	case <-ctx.Done():
		if cause := p.unattached.Load(); cause != nil {
			return fmt.Errorf("%w: the store has not reached Postgres since it was opened: %w", context.Cause(ctx), *cause)
		}
	}
	if cause := p.unattached.Load(); cause != nil {
		return *cause
	}
	return nil
}
