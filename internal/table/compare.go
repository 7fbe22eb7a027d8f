package table

import (
	"bytes"
	"fmt"
	"strings"

	"github.com/writebehind/writebehind/internal/pg"
	"github.com/writebehind/writebehind/topics"
)

// Comparison is how the table stands to one step.
type Comparison struct {
	// Index is the step's place, from 0.
	Index int
	// Identity is the key as Postgres prints it, which is the same for most spellings of one key.
	Identity []byte
	// Row names the key's row within the snapshot, as [Mapping.SelectKeys] does; nil if there is none.
	Row []byte
	// Columns lists those that [Mapping.Write] would change.
	Columns []string
}

const rowIdentity = "t.tableoid::text || t.ctid::text"

// Compare selects a row for each step of a state stream, which [Mapping.ReadComparison] reads. It
// fails for a value that its column's type does not take. Values are compared as text after the cast
// to that type, which rounds as an assignment does and needs no equality operator.
//
// An absent field is not compared where Postgres may have filled it in: by a computed default, or
// by a trigger.
func (m *Mapping) Compare(steps []Step) pg.Statement {
	src := source{steps: steps}
	place := src.numbered()
	key, on := m.join(&src, false)
	isPut := src.flags(func(s *Step) bool { return !s.Delete })
	var tests []string
	for _, i := range m.written {
		f := &m.fields[i]
		value, present := src.column(f, i), src.flags(func(s *Step) bool { return s.Row[i].state != cellAbsent })
		compared := present
		if !f.Computed && !m.Triggers {
			compared, value = isPut, fmt.Sprintf("case when %s then %s else %s end", present, value, f.defaultValue())
		}
		tests = append(tests, fmt.Sprintf(`case when %s then case when t.%s::text collate "C" is distinct from (%s)::%s::text collate "C" then %d end end`,
			compared, f.ident(), value, f.Type, i))
	}
	src.statement.SQL = fmt.Sprintf("select %s, row(%s)::text, %s, array_to_string(array[%s]::int[], ' ') from %s left join %s t on %s",
		place, strings.Join(key, ", "), rowIdentity, strings.Join(tests, ", "), &src, m.Name, on)
	return src.statement
}

// ReadComparison reads one row of [Mapping.Compare].
func (m *Mapping) ReadComparison(fields [][]byte) Comparison {
	place, _ := parseInt(fields[0])
	c := Comparison{Index: int(place) - 1, Identity: fields[1], Row: fields[2]}
	for number := range bytes.FieldsSeq(fields[3]) {
		i, _ := parseInt(number)
		c.Columns = append(c.Columns, m.fields[i].Name)
	}
	return c
}

// SelectKeys returns a query for the text of each key column, of the rows that are not among those
// that the query except names. A row with NULL in its key is none of the stream's. It needs [Settings].
func (m *Mapping) SelectKeys(except string) string {
	var parts, conditions []string
	for _, i := range m.key {
		column := "t." + m.fields[i].ident()
		parts, conditions = append(parts, "to_json("+column+") #>> '{}'"), append(conditions, column+" is not null")
	}
	return fmt.Sprintf("select %s from %s t where %s and not exists (select from (%s) x(id) where x.id = %s)",
		strings.Join(parts, ", "), m.Name, strings.Join(conditions, " and "), except, rowIdentity)
}

// Rank returns what decides between a key's parsed records: the highest wins, and the earliest
// among equals. ranked is false where the last one wins. An error rejects the record.
func (m *Mapping) Rank(row []Cell) (rank int64, ranked bool, err error) {
	if m.VersionRule != topics.NewerWins {
		return 0, false, nil
	}
	version, _, err := m.Judge(Version{}, row, 0)
	return version.n, m.OnConflict != topics.Overwrite, err
}
