package table

import (
	"errors"
	"fmt"
	"strings"

	"github.com/writebehind/writebehind/internal/jsonscan"
	"github.com/writebehind/writebehind/internal/plain"
)

// Parse reads a record's value into row, which has [Mapping.Width] cells. It leaves the key's
// cells to [Mapping.SetKey]. The cells share memory with value. An error is the record's fault,
// and is worded for its dead letter.
func (m *Mapping) Parse(k *Key, value []byte, row []Cell) error {
	clear(row)
	if len(value) == 0 {
		return errors.New("the value is empty, not null; to delete with kcat, add -Z")
	}
	if m.document >= 0 {
		row[m.document] = Cell{state: cellText, text: value}
		return jsonscan.CheckObject(value)
	}
	// Writers mostly keep the columns' order, so the next column is tried before any name is read.
	for s, i := jsonscan.Object(value), 0; ; i++ {
		var err error
		if i == len(m.fields) || m.fields[i].role == roleForeign || !s.NextIs(m.fields[i].head) {
			if !s.Next() {
				return s.Err()
			}
			if i, err = m.find(s.Name, i); err != nil {
				return err
			} else if i < 0 {
				continue
			}
		}
		switch f, cell := &m.fields[i], &row[i]; {
		case f.role == roleKey:
			err = m.checkKeyField(k, f, s.Value)
		case f.role == roleGenerated:
		case cell.json != nil:
			err = fmt.Errorf("the value has two fields for the column %q", f.Name)
		default:
			if err = f.read(s.Value, cell); err != nil {
				err = fmt.Errorf("column %q: %w", f.Name, err)
			}
		}
		if err != nil {
			return err
		}
	}
}

// find returns the column of a field, or -1 for one that is ignored. The columns at guess are
// tried before any map.
func (m *Mapping) find(name []byte, guess int) (int, error) {
	i, found := -1, false
	for at := guess; at < min(guess+2, len(m.fields)) && !found; at++ {
		i, found = at, m.fields[at].Name == string(name)
	}
	if !found {
		i, found = m.lookUp(name)
	}
	switch {
	case found && i < 0:
		return 0, fmt.Errorf("the field %s matches several columns that differ only in case; spell it exactly", plain.Quote(name))
	case found && m.fields[i].role != roleForeign:
		return i, nil
	case m.IgnoreUnknownFields:
		return -1, nil
	case found:
		return 0, fmt.Errorf("the field %s is not among the stream's columns; list it there, or set unknown_fields: ignore", plain.Quote(name))
	}
	return 0, fmt.Errorf("the field %s has no column in %s; add the column and redrive, or set unknown_fields: ignore", plain.Quote(name), m.Name)
}

func (m *Mapping) lookUp(name []byte) (i int, found bool) {
	if i, found = m.exact[string(name)]; !found {
		i, found = m.folded[strings.ToLower(string(name))]
	}
	return i, found
}

// Lacking returns the columns that keep their value because row leaves them out, among those
// of within, or of all such columns if within is nil. For these, an earlier record still counts.
func (m *Mapping) Lacking(row []Cell, within []int) []int {
	if within == nil {
		within = m.computed
	}
	absent := 0
	for _, i := range within {
		if row[i].state == cellAbsent {
			absent++
		}
	}
	if absent == len(within) {
		return within
	}
	var lacking []int
	for _, i := range within {
		if row[i].state == cellAbsent {
			lacking = append(lacking, i)
		}
	}
	return lacking
}

// SetColumns names the columns that a change replaces.
func (m *Mapping) SetColumns(row []Cell) []string {
	var names []string
	for _, i := range m.written {
		if m.fields[i].rule == ruleSet && row[i].state != cellAbsent {
			names = append(names, m.fields[i].Name)
		}
	}
	return names
}

// Omit takes the named columns out of a change.
func (m *Mapping) Omit(row []Cell, names []string) {
	for _, name := range names {
		if i, found := m.exact[name]; found {
			row[i] = Cell{}
		}
	}
}

// JSON returns a row's written cells as an object, by column name.
func (m *Mapping) JSON(row []Cell) []byte {
	out := []byte{'{'}
	for _, i := range m.written {
		if row[i].state != cellAbsent {
			out = jsonscan.AppendField(out, []byte(m.fields[i].Name), m.fields[i].toJSON(&row[i]))
		}
	}
	return append(out, '}')
}
