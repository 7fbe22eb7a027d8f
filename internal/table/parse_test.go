package table

import (
	"encoding/json"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/internal/books"
	"github.com/writebehind/writebehind/topics"
)

func fuzzMapping(t testing.TB, merge map[string]topics.MergeRule) *Mapping {
	described := &Table{Name: "t", Indexes: []Index{{Columns: []string{"id", "part"}, Primary: true, Plain: true}}}
	for _, c := range []Column{
		{Name: "id", kind: kindInt4}, {Name: "part", kind: kindText}, {Name: "n", kind: kindInt8}, {Name: "x", kind: kindNumeric, Typmod: 10<<16 | 2 + 4},
		{Name: "f", kind: kindFloat8}, {Name: "s", kind: kindText, Typmod: 7}, {Name: "at", kind: kindTimestampTZ}, {Name: "b", kind: kindBytea},
		{Name: "a", kind: kindArray, element: kindBytea}, {Name: "h", kind: kindHstore}, {Name: "j", kind: kindJSON},
	} {
		if c.Exact = true; c.Typmod == 0 {
			c.Typmod = -1
		}
		described.Columns = append(described.Columns, c)
	}
	m, err := Bind(described, books.Definition{
		Key: []string{"id", "part"}, KeyFormat: topics.KeyFormat{Types: []topics.KeyType{topics.KeyInteger, topics.KeyText}, Partitions: 1}, Merge: merge,
	})
	require.NoError(t, err)
	return m
}

// FuzzRecord checks that no record panics on its way to a statement, that only valid JSON gets
// there, and that what a fold gives back can be read again.
func FuzzRecord(f *testing.F) {
	for _, value := range []string{
		`{"id":1,"part":"a","n":9223372036854775807,"x":"1.005","f":1e308,"s":"żół","at":"2026-03-01T12:00:00Z"}`,
		`{"b":"AQID","a":[["\\x00"],[null]],"h":{"k":"v","z":null},"j":[1,{"a":2}]}`,
		`{"N":1e3,"x":1e999999999}`, `{"n":1,"n":2}`, `{"s":"\u0000"}`, `{"at":"infinity","f":-0.0}`, `{"id":null}`, `[]`, ``,
	} {
		f.Add([]byte(`[1,"a"]`), []byte(value))
	}
	mappings := []*Mapping{fuzzMapping(f, nil), fuzzMapping(f, map[string]topics.MergeRule{"n": topics.Add, "x": topics.Add, "f": topics.Max, "at": topics.Min})}
	f.Fuzz(func(t *testing.T, key, value []byte) {
		for _, m := range mappings {
			k, err := m.Place(key, 0)
			row, again := make([]Cell, m.Width()), make([]Cell, m.Width())
			if err != nil || m.Parse(&k, value, row) != nil {
				continue
			}
			require.True(t, json.Valid(value))
			require.NoError(t, m.Parse(&k, m.JSON(row), again))
			var probe Probe
			m.Fold(row, again, &probe)
			require.True(t, json.Valid(m.JSON(row)), "%s", m.JSON(row))
			m.SetKey(&k, row)
			require.Contains(t, m.Write([]Step{{Row: row}}).SQL, "merge into t")
			m.Probes(&probe)
		}
	})
}
