package table

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"

	"github.com/writebehind/writebehind/internal/pg"
)

// Write returns one statement that applies steps, which must all have different keys.
//
// It is a MERGE because ON CONFLICT first builds a whole new row: that fails NOT NULL on a
// partial update, fires insert triggers and uses up sequences. The price is a unique violation
// if someone else inserts the same key at that moment, which the sink retries.
func (m *Mapping) Write(steps []Step) pg.Statement {
	src := source{steps: steps}
	values, on := m.join(&src, m.OrderMatters())
	if slices.ContainsFunc(steps, func(s Step) bool { return s.New }) {
		on += " and not " + src.flags(func(s *Step) bool { return s.New })
	}
	var names, updates []string
	for _, i := range m.key {
		names = append(names, m.fields[i].ident())
	}
	puts := 0
	for i := range steps {
		if !steps[i].Delete {
			puts++
		}
	}
	for _, i := range m.written {
		f := &m.fields[i]
		update, insert := m.assign(&src, i, puts)
		if update != "" {
			updates = append(updates, f.ident()+" = "+update)
		}
		if insert != "" {
			names, values = append(names, f.ident()), append(values, insert)
		}
	}
	if i, found := m.exact["updated_at"]; found && m.document >= 0 && m.fields[i].role == roleForeign && m.fields[i].kind.isTime() {
		updates, names, values = append(updates, "updated_at = now()"), append(names, "updated_at"), append(values, "now()")
	}

	var actions, unlessDelete string
	switch {
	case puts == 0:
		actions = " when matched then delete"
	case puts < len(steps):
		isDelete := src.flags(func(s *Step) bool { return s.Delete })
		actions, unlessDelete = " when matched and "+isDelete+" then delete", " and not "+isDelete
	}
	if puts > 0 && len(updates) > 0 {
		actions += " when matched then update set " + strings.Join(updates, ", ")
	}
	if puts > 0 {
		actions += fmt.Sprintf(" when not matched%s then insert (%s) overriding system value values (%s)",
			unlessDelete, strings.Join(names, ", "), strings.Join(values, ", "))
	}
	src.statement.SQL = fmt.Sprintf("merge into %s t using %s on %s%s", m.Name, &src, on, actions)
	return src.statement
}

// assign returns a column's new value in an existing row and in a new one. Empty leaves the
// column out, so that it keeps its value or starts from its default.
func (m *Mapping) assign(src *source, column, puts int) (update, insert string) {
	f := &m.fields[column]
	present := 0
	for i := range src.steps {
		if src.steps[i].Row[column].state != cellAbsent {
			present++
		}
	}
	keeps := m.IsMerge() || f.Computed
	switch {
	case present == 0 && keeps:
		return "", ""
	case present == 0:
		return "default", ""
	}
	value, old, fresh := src.column(f, column), "t."+f.ident()+"::"+f.Base, f.defaultValue()
	switch f.rule {
	case ruleAdd:
		const sum = "coalesce(coalesce(%[1]s, 0) + %[2]s, %[1]s)"
		return fmt.Sprintf(sum, old, value), fmt.Sprintf(sum, fresh, value)
	case ruleMax:
		return "greatest(" + old + ", " + value + ")", "greatest(" + fresh + ", " + value + ")"
	case ruleMin:
		return "least(" + old + ", " + value + ")", "least(" + fresh + ", " + value + ")"
	}
	if present == puts || !keeps && f.Default == "" {
		return value, value
	}
	if !keeps {
		old = fresh
	}
	either := "case when " + src.flags(func(s *Step) bool { return s.Row[column].state != cellAbsent }) + " then " + value + " else "
	return either + old + " end", either + fresh + " end"
}

func (f *field) defaultValue() string { return "(" + cmp.Or(f.Default, "null") + ")::" + f.Base }

// KeyPrefix orders rows as [Mapping.CompareKeys] does, wherever two prefixes differ.
func (m *Mapping) KeyPrefix(row []Cell) uint64 {
	first := &row[m.key[0]]
	if first.state >= cellInt {
		return uint64(first.num) ^ 1<<63
	}
	var prefix [8]byte
	copy(prefix[:], first.text)
	return binary.BigEndian.Uint64(prefix[:])
}

// CompareKeys orders rows roughly as the key's index does, so that a sorted batch walks the
// index once, and concurrent batches lock rows in one order.
func (m *Mapping) CompareKeys(a, b []Cell) int {
	for _, i := range m.key {
		order := cmp.Compare(a[i].num, b[i].num)
		if order == 0 {
			order = bytes.Compare(a[i].text, b[i].text)
		}
		if order != 0 {
			return order
		}
	}
	return 0
}
