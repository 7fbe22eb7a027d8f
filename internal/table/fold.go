package table

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/writebehind/writebehind/internal/pg"
)

// Fold adds a later change to an earlier one, and reports whether it could. If not, it has
// changed nothing, and the two must be applied in turn. Values that the fold drops go to probe.
func (m *Mapping) Fold(into, later []Cell, probe *Probe) bool {
	for _, i := range m.written {
		f, a, b := &m.fields[i], &into[i], &later[i]
		if a.state == cellAbsent || b.state == cellAbsent {
			continue
		}
		if a.state == cellNull && f.NotNull || f.rule != ruleSet && (a.state == cellText || b.state == cellText) {
			return false
		}
	}
	for _, i := range m.written {
		f, a, b := &m.fields[i], &into[i], &later[i]
		switch {
		case b.state == cellAbsent:
		case a.state <= cellNull:
			*a = *b
		case f.rule == ruleAdd:
			a.add(b)
		case f.rule == ruleSet || f.rule == ruleMax && compare(b, a) > 0 || f.rule == ruleMin && compare(b, a) < 0:
			probe.add(f, i, a)
			*a = *b
		default:
			probe.add(f, i, b)
		}
	}
	return true
}

func compare(a, b *Cell) int {
	if a.state == b.state && a.state != cellDecimal {
		return cmp.Compare(a.num, b.num)
	}
	return a.decimal().Cmp(b.decimal())
}

// Probe collects values that never reach the table, for Postgres to read all the same. A change
// with one bad value is rejected whole, and folding must not let the rest of it through.
// The zero value is ready, and a nil Probe collects nothing.
type Probe struct {
	values map[int]map[string]struct{} // by column
}

func (p *Probe) add(f *field, column int, cell *Cell) {
	if p == nil || f.certain(cell) {
		return
	}
	if p.values == nil {
		p.values = map[int]map[string]struct{}{}
	}
	if p.values[column] == nil {
		p.values[column] = map[string]struct{}{}
	}
	text := f.toText(cell)
	if _, seen := p.values[column][string(text)]; !seen {
		p.values[column][string(text)] = struct{}{}
	}
}

// Control returns a probe of the same columns with no value, which fails only if the statements
// themselves do.
func (p *Probe) Control() *Probe {
	control := &Probe{values: map[int]map[string]struct{}{}}
	for column := range p.values {
		control.values[column] = nil
	}
	return control
}

// ProbeRow adds all of a row's values to probe.
func (m *Mapping) ProbeRow(row []Cell, probe *Probe) {
	for i := range m.fields {
		if m.fields[i].rule != ruleAdd {
			probe.add(&m.fields[i], i, &row[i])
		}
	}
}

// Probes returns statements that fail if a collected value does not suit its column's type.
func (m *Mapping) Probes(probe *Probe) []pg.Statement {
	var statements []pg.Statement
	for _, i := range slices.Sorted(maps.Keys(probe.values)) {
		f, values := &m.fields[i], pg.NewArray(pg.Texts(), 0)
		for text := range probe.values[i] {
			values.Bytes(append([]byte{}, text...))
		}
		var s pg.Statement
		if f.Typmod >= 0 { // json_to_record checks a length as an assignment does; a cast would cut
			s.SQL = fmt.Sprintf("select count(r.v) from unnest(%s) x, json_to_record(json_build_object('v', x)) r(v %s)", s.Array(values), f.Type)
		} else {
			s.SQL = fmt.Sprintf("select count((%s)::%s) from unnest(%s) x", f.cast("x"), f.Type, s.Array(values))
		}
		statements = append(statements, s)
	}
	return statements
}
