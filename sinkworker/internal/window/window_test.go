package window

import (
	"bytes"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/internal/journal"
	"github.com/writebehind/writebehind/internal/model"
	"github.com/writebehind/writebehind/internal/row"
	"github.com/writebehind/writebehind/topics"
)

func mapping(t *testing.T, foreign bool) *row.Mapping {
	id := row.Column{Name: "id", Type: "integer", Typmod: -1, Exact: true}
	id.SetType("int4", "")
	m, err := row.Bind(&row.Table{Columns: []row.Column{id}, Indexes: []row.Index{{Columns: []string{"id"}, Plain: true}}},
		model.Definition{Key: []string{"id"}, Foreign: foreign, KeyFormat: topics.KeyFormat{Types: []topics.KeyType{topics.KeyInteger}, Partitions: 1}})
	require.NoError(t, err)
	return m
}

func TestFill(t *testing.T) {
	for _, c := range []struct {
		name, keys string
		foreign    bool
		limits     Limits

		records, distinct, bad int
		full, opaque           bool
	}{
		{name: "all fit", keys: "1 2 1", limits: Limits{Keys: 9, Bytes: 9999}, records: 3, distinct: 2},
		{name: "by keys", keys: "1 1 2 3", limits: Limits{Keys: 2, Bytes: 9999}, records: 3, distinct: 2, full: true},
		{name: "by records", keys: "1 1 1", limits: Limits{Keys: 9, Records: 2, Bytes: 9999}, records: 2, distinct: 1, full: true},
		{name: "one record always fits", keys: "1 2", limits: Limits{Keys: 9, Bytes: 1}, records: 1, distinct: 1, full: true},
		{name: "new keys count for their statement too", keys: "1 2 3", limits: Limits{Keys: 9, Bytes: 500}, records: 2, distinct: 2, full: true},
		{name: "a repeated key does not", keys: "1 1 1", limits: Limits{Keys: 9, Bytes: 500}, records: 3, distinct: 1},
		{name: "another spelling is a bad key", keys: "1 01 x", limits: Limits{Keys: 9, Bytes: 9999}, records: 3, distinct: 3, bad: 2},
		{name: "but not on a foreign topic", keys: "01 1", foreign: true, limits: Limits{Keys: 9, Bytes: 9999}, records: 2, distinct: 1},
		{name: "where only Postgres can read some", keys: "0x1", foreign: true, limits: Limits{Keys: 9, Bytes: 9999}, records: 1, distinct: 1, opaque: true},
	} {
		t.Run(c.name, func(t *testing.T) {
			w, pushed := New(), 0
			for key := range strings.FieldsSeq(c.keys) {
				pushed += w.Push([]journal.Record{{Key: []byte(key), Value: []byte("{}")}})
			}
			require.Equal(t, c.full, w.Fill(mapping(t, c.foreign), 0, c.limits))
			require.Equal(t, c.records, w.Len())
			require.Len(t, w.Keys(), c.distinct)
			require.Equal(t, c.opaque, w.Opaque())
			bad := 0
			for i := range w.Len() {
				if _, is := w.KnownBad(i); is {
					bad++
				}
			}
			require.Equal(t, c.bad, bad)
			require.Equal(t, pushed, w.Advance()+w.Empty(), "every byte is given back")
		})
	}
}

// Thinning hands blocks to other windows, which must get none that is in use or that a flush has seen.
func TestThinningReusesOnlyWhatNobodyHolds(t *testing.T) {
	const keys, perPush = 50, 3000
	pool, m := new(Pool), mapping(t, false)
	value := func(offset int64) []byte { return fmt.Appendf(nil, "%0100d", offset) }
	windows, next := []*Window{pool.New(), pool.New()}, int64(0)
	flushed := map[int64][]byte{}
	for round := range 24 {
		w := windows[round%len(windows)]
		var records []journal.Record
		for ; len(records) < perPush; next++ {
			records = append(records, journal.Record{Key: fmt.Append(nil, next%keys), Value: value(next), Offset: next})
		}
		w.Push(records)
		w.Fill(m, 0, Limits{Keys: keys + 1, Bytes: 1 << 30, Records: w.Len() + w.Queued() - 700}) // the rest stays queued
		if round%3 == 2 {
			for i := range w.Len() {
				flushed[w.Entry(i).Offset] = w.Value(i)
			}
			w.Advance()
		} else {
			w.Thin(func(yield func(int, []byte) bool) {
				for i := w.Len() - 1000; i < w.Len(); i++ {
					yield(i, nil)
				}
			}, new(row.Probe))
		}
		for _, w := range windows {
			for i := range w.Len() + w.Queued() {
				require.Equal(t, value(w.Entry(i).Offset), w.Value(i))
			}
		}
	}
	require.NotEmpty(t, flushed)
	for offset, got := range flushed {
		require.Equal(t, value(offset), got)
	}
}

func TestValuesOutliveTheirWindow(t *testing.T) {
	w, m := New(), mapping(t, false)
	value := func(i int) []byte { return bytes.Repeat([]byte{byte(i)}, blockBytes/3) }
	var kept [][]byte
	for range 2 {
		var records []journal.Record
		for i := len(kept); i < len(kept)+10; i++ {
			records = append(records, journal.Record{Key: fmt.Append(nil, i), Value: value(i), Offset: int64(i), Epoch: 4})
		}
		w.Push(records)
		for w.Queued() > 0 {
			w.Fill(m, 0, Limits{Keys: 2, Bytes: 1 << 30})
			kept = append(kept, w.Value(0), w.Value(1))
			require.Equal(t, model.Position{Offset: int64(len(kept)), Epoch: 4}, w.After(1))
			w.Advance()
		}
	}
	require.Len(t, kept, 20)
	for i := range kept {
		require.True(t, bytes.Equal(value(i), kept[i]), "record %d", i)
	}
}
