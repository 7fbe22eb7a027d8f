package ingest

import (
	"context"
	"errors"
	"time"

	"github.com/writebehind/writebehind/cachelayer"
	"github.com/writebehind/writebehind/internal/table"
)

// viewFreshFor is how long after a look at the catalog a change that does not suit the table is
// taken to be one that the sink will reject. It lets a read get past a steady flow of bad ones.
const viewFreshFor = 100 * time.Millisecond

// fold works out what the sink will make of a row, in a merge or versioned stream.
func (s *Store[K, V]) fold(key string, row []byte, changes []cachelayer.Change) ([]byte, error) {
	checked := s.viewCheckedAt.Load()
	return s.view.Load().Predict([]byte(key), row, func(yield func([]byte, int64) bool) {
		for _, change := range changes {
			if !yield(change.Value, change.UnixMilli) {
				return
			}
		}
	}, checked != nil && time.Since(*checked) < viewFreshFor)
}

// settle deals with a pending write that gives no V. It may be for a column that has just been
// added, or one that the sink rejects, or one that only Postgres can read; then the row will tell.
func (s *Store[K, V]) settle(ctx context.Context, partition int32, offset int64, cause error) error {
	ctx, cancel := s.whileOpen(ctx)
	defer cancel()
	if !errors.Is(cause, table.ErrDoubtful) {
		_, err := s.progress.await(ctx, map[int32]int64{partition: offset + 1}, time.Time{})
		return err
	}
	limited, cancel := context.WithTimeout(ctx, s.options.ReadTimeout/2)
	defer cancel()
	err := s.refreshView(limited)
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	s.viewTrouble.Report(err) // while Postgres is down, the old view is the best there is
	s.viewCheckedAt.Store(new(time.Now()))
	return nil
}
