package table

import (
	"fmt"
	"strings"

	"github.com/writebehind/writebehind/internal/pg"
)

// postgresEpoch is the year 2000 in microseconds since 1970.
const postgresEpoch = 946_684_800e6

// Step is one write to one row.
type Step struct {
	// Row has the key's cells, and for anything but a delete the value's.
	Row    []Cell
	Delete bool
	// New says that the row was seen to be absent. If it has appeared since, the write must fail.
	New bool
}

// source builds the relation s of a statement: a row for each step, from one array a column.
type source struct {
	statement pg.Statement
	steps     []Step
	list      []string
}

// add returns the name of a new column of s. The subquery hides the array's length from the
// planner, which then probes the key's index for each row. Told the length, it scans the whole
// table until that is very large.
func (src *source) add(values *pg.Array) string {
	name := fmt.Sprint("c", len(src.list))
	src.list = append(src.list, fmt.Sprintf("unnest((select %s)) as %s", src.statement.Array(values), name))
	return "s." + name
}

func (src *source) flags(test func(*Step) bool) string {
	values := pg.NewArray(pg.Bools(), 5*len(src.steps))
	for i := range src.steps {
		values.Bool(test(&src.steps[i]))
	}
	return src.add(values)
}

// column adds one column's cells and returns the expression for them: in binary where all have
// the same binary form, and otherwise as text that Postgres reads.
func (src *source) column(f *field, column int) string {
	common, size := cellAbsent, 4*len(src.steps)
	for i := range src.steps {
		cell := &src.steps[i].Row[column]
		if size += len(cell.text); cell.state > cellNull && common != cell.state {
			if common == cellAbsent {
				common = cell.state
			} else {
				common = cellText
			}
		}
	}
	of, shift := pg.Texts(), int64(0)
	switch {
	case common == cellInt:
		of = pg.Bigints()
	case common == cellFloat:
		of = pg.Doubles()
	case common == cellTime && f.kind == kindTimestampTZ:
		of, shift = pg.Instants(), postgresEpoch
	case common == cellTime:
		of, shift = pg.Timestamps(), postgresEpoch
	}
	binary := of != pg.Texts()
	if binary {
		size = 12 * len(src.steps)
	}
	values := pg.NewArray(of, size)
	for i := range src.steps {
		if cell := &src.steps[i].Row[column]; binary && cell.state > cellNull {
			values.Int(cell.num - shift)
		} else {
			values.Bytes(f.toText(cell))
		}
	}
	name := src.add(values)
	if f.rule == ruleAdd && f.kind.isInteger() { // a sum of changes may lie outside the column's range
		if binary {
			return name
		}
		return name + "::numeric"
	}
	return f.cast(name)
}

// cast reads a value as the column's base type.
func (f *field) cast(value string) string {
	if f.kind == kindComposite {
		return fmt.Sprintf("case when left(%[1]s, 1) = '{' then json_populate_record(null::%[2]s, %[1]s::json) else %[1]s::%[2]s end", value, f.Base)
	}
	return value + "::" + f.Base
}

// join adds the key's columns, and returns their expressions and the condition that finds the
// row t. Postgres can only loop over "= any", so that form keeps the steps in order.
func (m *Mapping) join(src *source, inOrder bool) (values []string, on string) {
	var conditions []string
	for _, i := range m.key {
		f := &m.fields[i]
		value := src.column(f, i)
		values = append(values, value)
		if inOrder && f.kind != kindArray {
			value = "any (array[" + value + "])"
		}
		conditions = append(conditions, "t."+f.ident()+" = "+value)
	}
	return values, strings.Join(conditions, " and ")
}

func (src *source) String() string { return "(select " + strings.Join(src.list, ", ") + ") s" }

// numbered adds each step's place, from 1.
func (src *source) numbered() string {
	places := pg.NewArray(pg.Bigints(), 12*len(src.steps))
	for i := range src.steps {
		places.Int(int64(i + 1))
	}
	return src.add(places)
}

// selectByKey selects each key's place in keys, from 1, and then list, for those that have a row t.
func (m *Mapping) selectByKey(keys []Key, list ...string) pg.Statement {
	src := source{steps: make([]Step, len(keys))}
	cells := make([]Cell, len(keys)*m.Width())
	for i := range keys {
		src.steps[i].Row = cells[i*m.Width():][:m.Width()]
		m.SetKey(&keys[i], src.steps[i].Row)
	}
	list = append([]string{src.numbered()}, list...)
	_, on := m.join(&src, false)
	src.statement.SQL = fmt.Sprintf("select %s from %s join %s t on %s", strings.Join(list, ", "), &src, m.Name, on)
	return src.statement
}
