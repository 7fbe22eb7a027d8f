package row

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/writebehind/writebehind/internal/jsonscan"
	"github.com/writebehind/writebehind/internal/model"
	"github.com/writebehind/writebehind/internal/plain"
	"github.com/writebehind/writebehind/topics"
)

// ResolveKey returns the key columns, by default the primary key's, and their types.
func (t *Table) ResolveKey(names []string) ([]string, []topics.KeyType, error) {
	if len(names) == 0 {
		if len(t.Indexes) == 0 || !t.Indexes[0].Primary {
			return nil, nil, model.SetupErrorf("table %s has no primary key; add one, or set key to columns that have a unique index", t.Name)
		}
		names = t.Indexes[0].Columns
	}
	types := make([]topics.KeyType, len(names))
	for i, name := range names {
		at := slices.IndexFunc(t.Columns, func(c Column) bool { return c.Name == name })
		if at < 0 {
			return nil, nil, model.SetupErrorf("table %s has no key column %q; add it, or correct the key setting", t.Name, name)
		}
		types[i] = t.Columns[at].keyType()
	}
	return names, types, nil
}

// keyType is KeyOther wherever two different spellings could name one row.
func (c *Column) keyType() topics.KeyType {
	scale, fixed := c.scale()
	fullPrecision := c.Typmod < 0 || c.Typmod == 6
	switch {
	case fixed && scale == 0:
		return topics.KeyInteger
	case !c.Exact, c.Kind.IsTime() && !fullPrecision:
		return topics.KeyOther
	}
	t, found := map[Kind]topics.KeyType{
		KindText: topics.KeyText, KindEnum: topics.KeyText, KindChar: topics.KeyChar, KindUUID: topics.KeyUUID,
		KindBool: topics.KeyBoolean, KindBytea: topics.KeyBytes,
		KindDate: topics.KeyDate, KindTimestamp: topics.KeyTimestamp, KindTimestampTZ: topics.KeyTimestampTZ,
	}[c.Kind]
	if !found {
		return topics.KeyOther
	}
	return t
}

func (m *Mapping) bindKey() error {
	if m.Append {
		return nil
	}
	var faults []error
	for part, name := range m.Key {
		i, err := m.column("key", name)
		if err != nil {
			return err
		}
		f := &m.Fields[i]
		f.Role, f.part, m.KeyFields = RoleKey, part, append(m.KeyFields, i)
		switch t := f.keyType(); {
		case f.Generated && !strings.HasPrefix(f.Default, "nextval("):
			faults = append(faults, fmt.Errorf("the key column %q is generated, so records cannot set it; use the columns that it is made from", name))
		case t == topics.KeyOther && !m.Foreign:
			faults = append(faults, fmt.Errorf("the key column %q is %s, whose values have no single canonical spelling; "+
				"use text, an integer, uuid, an enum, boolean, bytea, a date or a timestamp", name, f.Type))
		case t != m.KeyFormat.Types[part]:
			faults = append(faults, fmt.Errorf("the key column %q is now %s, and the journal's keys are spelled as %s; change it back, or define a new stream",
				name, f.Type, m.KeyFormat.Types[part]))
		}
	}
	faults = append(faults, m.bindKeyIndex())
	return errors.Join(faults...)
}

// Key is a record's key, read for the table.
type Key struct {
	// Text is the canonical spelling, or the record's own if Opaque.
	Text []byte
	// Opaque marks a key of a foreign topic that only Postgres can read. Another spelling may
	// name the same row.
	Opaque bool

	parts [][]byte // nil for a key of one column
}

func (k *Key) part(i int) []byte {
	if k.parts == nil {
		return k.Text
	}
	return k.parts[i]
}

// ReadKey reads a key in any spelling, and checks that the key columns can hold it. If they
// cannot, the key comes with the error: a wider column may yet take it.
func (m *Mapping) ReadKey(raw []byte) (Key, error) {
	if raw == nil && m.Foreign {
		return Key{}, errors.New("the record has no key; if its value has the key's fields, set key_format: value; with kcat, give -K and a separator")
	}
	if raw == nil {
		return Key{}, errors.New("the record has no key; with kcat, give -K and a separator")
	}
	if m.respellsKey {
		var err error
		if raw, err = m.respellKey(raw); err != nil {
			return Key{}, err
		}
	}
	text, err := m.KeyFormat.Canonical(raw)
	k := Key{Text: text}
	if err != nil {
		if !m.Foreign || len(raw) == 0 || !utf8.Valid(raw) {
			return Key{}, err
		}
		k = Key{Text: raw, Opaque: true}
	}
	if len(m.KeyFields) > 1 {
		if k.parts, err = m.KeyFormat.Split(k.Text); err != nil {
			return Key{}, err
		}
	}
	for part, i := range m.KeyFields {
		f, text := &m.Fields[i], k.part(part)
		var cell Cell
		if err := f.readKeyPart(text, &cell); err != nil {
			return k, fmt.Errorf("the key: column %q: %w", f.Name, err)
		}
	}
	return k, nil
}

// respellKey applies read_as to a key.
func (m *Mapping) respellKey(raw []byte) ([]byte, error) {
	parts, err := m.KeyFormat.Split(raw)
	if err != nil || !utf8.Valid(raw) {
		return raw, nil //nolint:nilerr // reading the key reports it
	}
	for part, i := range m.KeyFields {
		f, text := &m.Fields[i], parts[part]
		parts[part] = jsonscan.AppendQuote(nil, text)
		if f.spelling.reading != "" && f.Kind != KindJSON {
			parts[part], err = f.readAs(parts[part])
		} else if f.Kind == KindBytea && looksLikeHex(text, m.Foreign) {
			err = errLooksLikeHex(text)
		}
		if err != nil {
			return nil, fmt.Errorf("the key: column %q: %w", f.Name, err)
		}
	}
	if len(parts) == 1 {
		return jsonscan.Text(parts[0])
	}
	return slices.Concat([]byte("["), bytes.Join(parts, []byte(",")), []byte("]")), nil
}

func (f *Field) readKeyPart(text []byte, cell *Cell) error {
	if f.Kind == KindText && f.Typmod >= 4 && utf8.RuneCount(text) > int(f.Typmod-4) {
		return f.tooLong() // even by trailing spaces, which Postgres would cut to another key
	}
	if f.Kind == KindEnum && !slices.Contains(f.Labels, string(text)) { // it would fail a whole read-through query
		return fmt.Errorf("%s is not a value of the enum %s", plain.Quote(text), f.Type)
	}
	return f.readText(text, cell)
}

// ErrMisplaced marks a record whose key is valid, but in another spelling or partition.
var ErrMisplaced = errors.New("misplaced record")

type misplacedError struct{ error }

func (misplacedError) Unwrap() error { return ErrMisplaced }

// Place reads the key of a record found in a partition. With [ErrMisplaced] it returns the key too.
func (m *Mapping) Place(raw []byte, partition int32) (Key, error) {
	if m.Foreign && m.KeyEncoding == "" {
		if err := m.checkKeyFormat(raw); err != nil {
			return Key{}, err
		}
	}
	k, err := m.ReadKey(raw)
	if err != nil || m.Foreign {
		return k, err
	}
	if !bytes.Equal(k.Text, raw) {
		return k, misplacedError{fmt.Errorf("the key is not in its canonical spelling, which is %s; redrive it, and fix the producer", k.Text)}
	}
	if home := m.KeyFormat.Partition(raw); home != partition {
		way := "with kcat, add -X partitioner=murmur2_random"
		if len(m.KeyFormat.By) > 0 {
			way = "partitioner=murmur2_random is not enough under partition_by: `writebehind locate` prints the partition for kcat's -p"
		}
		return k, misplacedError{fmt.Errorf("the record is in partition %d, and its key belongs in partition %d; %s", partition, home, way)}
	}
	return k, nil
}

// SetKey fills a row's key cells.
func (m *Mapping) SetKey(k *Key, row []Cell) {
	for part, i := range m.KeyFields {
		_ = m.Fields[i].readKeyPart(k.part(part), &row[i]) // ReadKey has checked it
	}
}

// isGoZero reports whether a field is what Go writes for a key that the program left unset.
func isGoZero(value []byte) bool {
	switch string(value) {
	case `null`, `0`, `false`, `""`, `"00000000-0000-0000-0000-000000000000"`, `"0001-01-01T00:00:00Z"`:
		return true
	}
	return false
}

// CheckKeyField checks a key column that stands in the value too. One that was left zero agrees with
// any key: a client without Postgres may not know which of its fields is the key.
func (m *Mapping) CheckKeyField(k *Key, f *Field, value []byte) error {
	if !m.Foreign && isGoZero(value) {
		return nil
	}
	value = f.normalize(value)
	want := k.part(f.part)
	text, err := jsonscan.Text(value)
	if err == nil && !jsonscan.IsNull(value) {
		if k.Opaque || bytes.Equal(text, want) {
			return nil
		}
		one := topics.KeyFormat{Types: m.KeyFormat.Types[f.part : f.part+1]}
		if text, err = one.Canonical(text); err == nil && bytes.Equal(text, want) {
			return nil
		}
	}
	return fmt.Errorf("the field %q is %s, which disagrees with the key's %s", f.Name, plain.Line(string(value), 80), plain.Quote(want))
}
