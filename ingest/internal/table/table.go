// Package table is a store's access to its table. It owns the view of the table's columns, reads
// rows through that view, and predicts what the sink will make of unflushed changes.
package table

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/writebehind/writebehind/cachelayer"
	"github.com/writebehind/writebehind/ingest/internal/progress"
	"github.com/writebehind/writebehind/internal/model"
	"github.com/writebehind/writebehind/internal/postgres"
	"github.com/writebehind/writebehind/internal/retry"
	"github.com/writebehind/writebehind/internal/row"
)

// Config sets up a [Table]. All fields are required.
type Config struct {
	Stream  *model.Stream
	Source  postgres.Source
	View    row.ViewOptions
	Tracker *progress.Tracker
	// Timeout is how long a read may take in all.
	Timeout time.Duration
	// Replace is called for the first view, where old is nil, and for each of another shape. It must call
	// publish, which makes the view current, and must not block.
	Replace func(old, view *row.View, publish func())
	Logger  *slog.Logger
}

// Table is safe for concurrent use. Its view is replaced whole, under replacing, and never changed.
// checking is held across a read of the catalog, so that many reads share one.
type Table struct {
	config    Config
	view      atomic.Pointer[row.View]
	checked   atomic.Pointer[[]int64] // the journal's ends when a read last had the view checked
	reads     atomic.Int64            // numbers the reads of the catalog as they begin
	replacing sync.Mutex
	newest    int64         // the highest of those numbers that has given a view; under replacing
	checking  chan struct{} // a lock
	trouble   *retry.Log
}

// Open reads the first view. After an error the Table has none, and only [Table.SawShape] may be called.
func Open(ctx context.Context, config Config) (*Table, error) {
	t := &Table{config: config, checking: make(chan struct{}, 1), trouble: retry.NewLog(config.Logger, "cannot read the changed table")}
	return t, t.refresh(ctx)
}

// View returns the table as it was last seen.
func (t *Table) View() *row.View { return t.view.Load() }

// refresh is the one place where the view is read.
func (t *Table) refresh(ctx context.Context) error {
	number := t.reads.Add(1)
	view, err := t.config.Source.ReadView(ctx, t.config.Stream, t.config.View)
	if err != nil {
		return err
	}
	t.replacing.Lock()
	defer t.replacing.Unlock()
	if number < t.newest { // it may be from before a change that a later read has seen
		return nil
	}
	t.newest = number
	if old := t.View(); old == nil || old.Shape != view.Shape {
		t.config.Replace(old, view, func() { t.view.Store(view) })
	}
	return nil
}

// SawShape refreshes the view if the table has another shape. That of a missing table is empty.
func (t *Table) SawShape(ctx context.Context, shape string) {
	if view := t.View(); shape != "" && (view == nil || shape != view.Shape) {
		t.trouble.Report(t.refresh(ctx))
	}
}

// Read returns the rows of keys, as the journal spells them, with the checkpoints.
func (t *Table) Read(ctx context.Context, keys []string) (cachelayer.Snapshot, error) {
	view := t.View()
	snapshot, err := t.read(ctx, view, keys)
	if !errors.Is(err, postgres.ErrReadRefused) {
		return snapshot, err
	}
	if failure := t.refresh(ctx); failure != nil || t.View().Shape == view.Shape {
		return snapshot, err
	}
	return t.read(ctx, t.View(), keys)
}

func (t *Table) read(ctx context.Context, view *row.View, keys []string) (cachelayer.Snapshot, error) {
	var asked []row.Key
	var places []int
	for i, key := range keys {
		if k, err := view.ReadKey([]byte(key)); err == nil { // a key that the columns cannot hold has no row
			asked, places = append(asked, k), append(places, i)
		}
	}
	found, checkpoints, err := t.config.Source.ReadRows(ctx, t.config.Stream.Name, view, asked)
	if err != nil {
		return cachelayer.Snapshot{}, err
	}
	rows := make([][]byte, len(keys))
	for i, value := range found {
		rows[places[i]] = value
	}
	return t.snapshot(rows, checkpoints)
}

// ReadCustom is Read with the rows that load returns. load may be called more than once.
func (t *Table) ReadCustom(ctx context.Context, load func(pgx.Tx) ([][]byte, error)) (cachelayer.Snapshot, error) {
	var rows [][]byte
	checkpoints, err := t.config.Source.ReadCustom(ctx, t.config.Stream.Name, func(tx pgx.Tx) (err error) {
		rows, err = load(tx)
		return err
	})
	if err != nil {
		return cachelayer.Snapshot{}, err
	}
	return t.snapshot(rows, checkpoints)
}

// Checkpoint returns what the cache needs of a checkpoint.
func Checkpoint(c model.Checkpoint) cachelayer.Checkpoint {
	return cachelayer.Checkpoint{Offset: c.Offset, Generation: c.Generation, RejectedBelow: c.LastReject + 1}
}

func (t *Table) snapshot(rows [][]byte, checkpoints []model.Checkpoint) (cachelayer.Snapshot, error) {
	if len(checkpoints) < t.config.Stream.KeyFormat.Partitions {
		return cachelayer.Snapshot{}, progress.ErrNoCheckpoints
	}
	snapshot := cachelayer.Snapshot{Rows: rows, Checkpoints: make([]cachelayer.Checkpoint, len(checkpoints))}
	for i, c := range checkpoints {
		snapshot.Checkpoints[i] = Checkpoint(c)
	}
	return snapshot, nil
}
