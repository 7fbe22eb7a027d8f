package table

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/writebehind/writebehind/internal/books"
	"github.com/writebehind/writebehind/internal/jsonscan"
	"github.com/writebehind/writebehind/internal/pg"
	"github.com/writebehind/writebehind/topics"
)

// Mapping joins a stream's definition with its table. It never changes, and so is safe for
// concurrent use; a changed table gets a new one.
type Mapping struct {
	*Table
	books.Definition

	fields   []field        // by column
	exact    map[string]int // column by name
	folded   map[string]int // column by lower-case name; -1 where that is ambiguous
	key      []int          // the key's columns, in its order
	written  []int          // the other columns that records write
	computed []int          // those among written that keep their value when absent
	document int            // or -1
	version  int            // or -1
}

// field is a column with its part in the stream.
type field struct {
	*Column
	head string // how its field begins in JSON
	role role
	rule rule
	part int // its place in the key
}

type role uint8

const (
	roleForeign role = iota // not the stream's
	roleKey
	roleWritten
	roleGenerated
)

type rule uint8

const (
	ruleSet rule = iota
	ruleAdd
	ruleMax
	ruleMin
)

// Load describes a stream's table and binds the stream to it.
func Load(ctx context.Context, db pg.DB, stream string, d books.Definition) (*Mapping, error) {
	t, err := Describe(ctx, db, d.Table)
	if err != nil {
		return nil, fmt.Errorf("stream %s: %w", stream, err)
	}
	m, err := Bind(t, d)
	if err != nil {
		return nil, fmt.Errorf("stream %s: %w", stream, err)
	}
	return m, nil
}

// Bind checks that a table can take a stream, and says all that is wrong if not.
func Bind(t *Table, d books.Definition) (*Mapping, error) {
	m := &Mapping{Table: t, Definition: d, exact: map[string]int{}, folded: map[string]int{}, document: -1, version: -1}
	for i := range t.Columns {
		c := &t.Columns[i]
		m.fields, m.exact[c.Name] = append(m.fields, field{Column: c, head: jsonscan.Head(c.Name)}), i
		if _, taken := m.folded[strings.ToLower(c.Name)]; taken {
			m.folded[strings.ToLower(c.Name)] = -1
		} else {
			m.folded[strings.ToLower(c.Name)] = i
		}
	}
	if err := errors.Join(m.bindKey(), m.bindColumns(), m.bindRules(), m.bindVersion()); err != nil {
		return nil, books.SetupErrorf("table %s: %w", t.Name, err)
	}
	return m, nil
}

func (m *Mapping) column(setting, name string) (int, error) {
	i, found := m.exact[name]
	if !found {
		return -1, fmt.Errorf("%s names the column %q, which is missing; add it, or correct the setting", setting, name)
	}
	return i, nil
}

func (m *Mapping) bindColumns() (err error) {
	owned := m.Definition.Columns
	if m.Document != "" {
		if m.document, err = m.column("document", m.Document); err != nil {
			return err
		}
		if f := m.fields[m.document]; f.kind != kindJSON || f.Generated {
			return fmt.Errorf("the document column %q is %s; make it jsonb", f.Name, f.Type)
		}
		owned = []string{m.Document}
	}
	for _, name := range owned {
		_, missing := m.column("columns", name)
		err = errors.Join(err, missing)
	}
	for i := range m.fields {
		switch f := &m.fields[i]; {
		case f.role == roleKey:
		case f.Generated:
			f.role = roleGenerated
		case len(owned) == 0 || slices.Contains(owned, f.Name):
			f.role, m.written = roleWritten, append(m.written, i)
			if f.Computed && m.document < 0 {
				m.computed = append(m.computed, i)
			}
		}
	}
	return err
}

// writtenColumn finds a column that a setting needs records to write.
func (m *Mapping) writtenColumn(setting, name string) (int, error) {
	i, err := m.column(setting, name)
	if err == nil && m.fields[i].role != roleWritten {
		return -1, fmt.Errorf("%s names the column %q, which is part of the key, generated, or left out of columns", setting, name)
	}
	return i, err
}

func (m *Mapping) bindRules() error {
	var faults []error
	for _, name := range slices.Sorted(maps.Keys(m.Merge)) {
		i, err := m.writtenColumn("merge", name)
		if err != nil {
			faults = append(faults, err)
			continue
		}
		f := &m.fields[i]
		f.rule = map[topics.MergeRule]rule{topics.Add: ruleAdd, topics.Max: ruleMax, topics.Min: ruleMin}[m.Merge[name]]
		ordered := f.kind.isTime() || slices.Contains([]string{`pg_catalog."time"`, "pg_catalog.timetz", `pg_catalog."interval"`}, f.Base)
		if f.rule != ruleSet && !f.kind.isNumber() && (f.rule == ruleAdd || !ordered) {
			faults = append(faults, fmt.Errorf("merge: column %q is %s, and add takes numbers, max and min numbers and times", name, f.Type))
		}
	}
	return errors.Join(faults...)
}

func (m *Mapping) bindVersion() (err error) {
	if m.VersionColumn == "" {
		return nil
	}
	if m.version, err = m.writtenColumn("version", m.VersionColumn); err != nil {
		return err
	}
	if f := m.fields[m.version]; !f.kind.isInteger() && f.kind != kindTimestamp && f.kind != kindTimestampTZ {
		return fmt.Errorf("the version column %q is %s; it must be an integer or a timestamp", f.Name, f.Type)
	}
	return nil
}

// Width is the number of cells in a row.
func (m *Mapping) Width() int { return len(m.fields) }

// IsMerge reports whether values are changes.
func (m *Mapping) IsMerge() bool { return m.Merge != nil }

// IsVersioned reports whether records are compared with the row's version.
func (m *Mapping) IsVersioned() bool { return m.version >= 0 }

// OrderMatters reports whether rows of different keys can bear on each other, so that a batch
// must keep the journal's order and not be sorted.
func (m *Mapping) OrderMatters() bool { return m.Triggers || len(m.Indexes) > 1 || m.NoCoalescing }
