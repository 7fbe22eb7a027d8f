package row

import (
	"errors"
	"fmt"
	"slices"

	"github.com/writebehind/writebehind/internal/jsonscan"
)

// Parse reads a record's value into row, which has [Mapping.Width] cells. It leaves the key's
// cells to [Mapping.SetKey]. The cells share memory with value. An error is the record's fault,
// and is worded for its dead letter.
func (m *Mapping) Parse(k *Key, value []byte, row []Cell) error {
	clear(row)
	if len(value) == 0 {
		return errors.New("the value is empty, not null; to delete with kcat, add -Z")
	}
	value = TrimBOM(value)
	if m.DocumentField >= 0 {
		row[m.DocumentField] = Cell{State: CellText, Text: value}
		if err := jsonscan.CheckObject(value); err != nil {
			return ExplainJSON(value, err)
		}
		return nil
	}
	if m.renames != nil {
		value = m.renames.Apply(value, m.hasColumn)
	}
	var ignored, matched, written bool
	// Writers mostly keep the columns' order, so the next column is tried before any name is read.
	s := jsonscan.Object(value) // as a loop variable, it would be copied for each field
	for i := 0; ; i++ {
		var err error
		if i == len(m.Fields) || m.Fields[i].Role == RoleForeign || !s.NextIs(m.Fields[i].head) {
			if !s.Next() {
				return m.checkEnd(value, s.Err(), ignored && !written, matched)
			}
			if i, err = m.fieldColumn(value, s.Name, s.Value, i); err != nil {
				return err
			} else if i < 0 {
				ignored = true
				continue
			}
		}
		matched, written = true, written || m.Fields[i].Role == RoleWritten
		switch f, cell := &m.Fields[i], &row[i]; {
		case f.Role == RoleKey:
			err = m.CheckKeyField(k, f, s.Value)
		case f.Role == RoleGenerated:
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

// checkEnd judges a value whose scan has ended. One that gives no column anything would blank its row.
// allIgnored leaves out key and generated columns, and matched says whether the value names any of those.
func (m *Mapping) checkEnd(value []byte, scanErr error, allIgnored, matched bool) error {
	switch {
	case scanErr != nil:
		return ExplainJSON(value, scanErr)
	case !allIgnored || m.IsMerge():
		return nil
	case matched:
		return m.checkNestedRow(value)
	}
	s := jsonscan.Object(value)
	s.Next()
	return fmt.Errorf("none of the value's fields has a column, so it would blank its row: %w", m.noColumn(value, s.Name))
}

// Lacking returns the columns that keep their value because a state stream's step leaves them out.
// For these, an earlier record of the key still counts. A non-nil within limits the answer to those columns.
func (m *Mapping) Lacking(step Step, within []int) []int {
	switch {
	case within != nil:
	case step.Partial:
		within = m.Written
	default:
		within = m.computed
	}
	kept := func(i int) bool { return step.Row[i].State == CellAbsent && (step.Partial || m.Fields[i].Computed) }
	if !slices.ContainsFunc(within, func(i int) bool { return !kept(i) }) {
		return within
	}
	var lacking []int
	for _, i := range within {
		if kept(i) {
			lacking = append(lacking, i)
		}
	}
	return lacking
}

// SetColumns names the columns that a change replaces.
func (m *Mapping) SetColumns(row []Cell) []string {
	var names []string
	for _, i := range m.Written {
		if m.Fields[i].Rule == RuleSet && row[i].State != CellAbsent {
			names = append(names, m.Fields[i].Name)
		}
	}
	return names
}

// Omit takes the named columns out of a change.
func (m *Mapping) Omit(row []Cell, names []string) {
	for _, name := range names {
		if i, found := m.names.exact[name]; found {
			row[i] = Cell{}
		}
	}
}

// JSON returns a row's written cells as an object, by column name.
func (m *Mapping) JSON(row []Cell) []byte {
	out := []byte{'{'}
	for _, i := range m.Written {
		if row[i].State != CellAbsent {
			out = jsonscan.AppendField(out, []byte(m.Fields[i].Name), m.Fields[i].toJSON(&row[i]))
		}
	}
	return append(out, '}')
}
