package ingest

import (
	"context"

	"github.com/writebehind/writebehind/internal/retry"
)

// notify runs the application's callbacks. Nothing waits for it, so a slow callback delays only
// later ones: the dead letters are its queue.
func (s *Store[K, V]) notify(ctx context.Context) {
	o := s.options
	if o.OnHighWater == nil && o.OnReject == nil {
		return
	}
	trouble := retry.NewLog(s.logger, "cannot read dead letters for OnReject")
	above := false
	for {
		select {
		case <-s.lag.measured.C():
		case <-ctx.Done():
			return
		}
		if b := s.backlog(); o.OnHighWater != nil && b.reaches(o.HighWater) != above {
			above = !above
			o.OnHighWater(b, above)
		}
		if o.OnReject != nil {
			if err := s.notifyRejects(ctx); ctx.Err() == nil {
				trouble.Report(err)
			}
		}
	}
}

// notifyRejects reports this client's dead letters that it has not been told of.
func (s *Store[K, V]) notifyRejects(ctx context.Context) error {
	const page = 100
	for p, c := range s.progress.snapshot() {
		told := &s.progress.told[p]
		for from := told.Load(); from < c.Offset && from <= c.LastReject; from = told.Load() {
			limited, cancel := context.WithTimeout(ctx, s.options.ReadTimeout)
			// The sink can be quicker than the acknowledgement that tells the first producer ID.
			err := s.gate.drain(limited)
			var rejected []*RejectedError
			if producers := s.client.producerIDs(); err == nil && len(producers) > 0 {
				rejected, err = s.rejections(limited, c.Partition, from, c.Offset, page, producers)
			}
			cancel()
			if err != nil {
				return err
			}
			to := c.Offset
			if len(rejected) == page {
				to = rejected[page-1].Receipt.Offset + 1
			}
			told.CompareAndSwap(from, to)
			for _, r := range rejected {
				s.options.OnReject(r)
			}
		}
	}
	return nil
}
