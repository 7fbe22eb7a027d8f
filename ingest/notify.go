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
	told, above := offsetsOf(s.stream.Checkpoints), false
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
			if err := s.notifyRejects(ctx, told); ctx.Err() == nil {
				trouble.Report(err)
			}
		}
	}
}

// notifyRejects reports this client's dead letters from the offsets in told, and moves those on.
func (s *Store[K, V]) notifyRejects(ctx context.Context, told []int64) error {
	const page = 100
	for p, c := range s.progress.snapshot() {
		for told[p] < c.Offset && told[p] <= c.LastReject {
			limited, cancel := context.WithTimeout(ctx, s.options.ReadTimeout)
			// The sink can be quicker than the acknowledgement that tells the first producer ID.
			err := s.gate.drain(limited)
			var rejected []*RejectedError
			if producers := s.client.producerIDs(); err == nil && len(producers) > 0 {
				rejected, err = s.rejections(limited, c.Partition, told[p], c.Offset, page, producers)
			}
			cancel()
			if err != nil {
				return err
			}
			if told[p] = c.Offset; len(rejected) == page {
				told[p] = rejected[page-1].Receipt.Offset + 1
			}
			for _, r := range rejected {
				s.options.OnReject(r)
			}
		}
	}
	return nil
}
