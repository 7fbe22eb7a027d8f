package table

import (
	"bytes"
	"context"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/writebehind/writebehind/internal/jsonscan"
	"github.com/writebehind/writebehind/internal/pg"
)

// View reads rows back as JSON values, spelled as a Go program would have written them.
type View struct {
	*Mapping

	columns []int
	list    []string // the SQL for each of columns
	blank   []byte   // a new row of a merge stream: the constant defaults
}

// ViewOptions suit a view to the type that its values are decoded into.
type ViewOptions struct {
	// Keys puts the key columns into the value.
	Keys bool
	// AsText says that an array, composite or hstore column is wanted in its text form.
	AsText func(column string) bool
}

// View returns the view of the stream's columns.
func (m *Mapping) View(ctx context.Context, db pg.DB, options ViewOptions) (*View, error) {
	v := &View{Mapping: m}
	var defaults []string
	for i := range m.fields {
		f := &m.fields[i]
		owned := len(m.Definition.Columns) == 0 || slices.Contains(m.Definition.Columns, f.Name)
		if m.document >= 0 && i != m.document || f.role == roleKey && !options.Keys || f.role != roleKey && !owned {
			continue
		}
		value := "t." + f.ident()
		if f.kind >= kindHstore && options.AsText != nil && options.AsText(f.Name) {
			value += "::text"
		}
		v.columns, v.list = append(v.columns, i), append(v.list, "to_json("+value+")::text")
		if f.role != roleWritten || f.Computed {
			defaults = append(defaults, "null::"+f.Base+" as "+f.ident())
		} else {
			defaults = append(defaults, f.defaultValue()+" as "+f.ident())
		}
	}
	if v.blank = []byte("{}"); !m.IsMerge() || len(defaults) == 0 {
		return v, nil
	}
	rows, err := pg.Rows(ctx, db, func(row pgx.CollectableRow) ([]byte, error) { return v.object(row.RawValues()), nil },
		fmt.Sprintf("select %s from (select %s) t", strings.Join(v.list, ", "), strings.Join(defaults, ", ")))
	if err != nil {
		return nil, fmt.Errorf("postgres: evaluate the defaults of %s: %w", m.Name, err)
	}
	v.blank = rows[0]
	return v, nil
}

// Settings makes the transaction's output independent of the session's settings.
func Settings() pg.Statement {
	return pg.Statement{SQL: "select set_config('TimeZone', 'UTC', true), set_config('bytea_output', 'hex', true), set_config('extra_float_digits', '1', true)"}
}

// Select returns the statement that reads keys. [View.Value] reads each row of its result.
func (v *View) Select(keys []Key) pg.Statement { return v.selectByKey(keys, v.list...) }

// Value returns which key a row of [View.Select] belongs to, and its value.
func (v *View) Value(fields [][]byte) (index int, value []byte) {
	place, _ := parseInt(fields[0])
	return int(place) - 1, v.object(fields[1:])
}

func (v *View) object(fields [][]byte) []byte {
	if v.document >= 0 {
		if fields[0] == nil {
			return []byte("{}")
		}
		return bytes.Clone(fields[0])
	}
	out := []byte{'{'}
	for n, i := range v.columns {
		f, value := &v.fields[i], []byte("null")
		if fields[n] != nil {
			value = respell(fields[n], f.kind, f.element)
		}
		out = jsonscan.AppendField(out, []byte(f.Name), value)
	}
	return append(out, '}')
}

// respell turns Postgres's JSON for bytes and instants into Go's.
func respell(value []byte, k, element kind) []byte {
	switch {
	case k == kindArray && value[0] == '[' && (element == kindBytea || element == kindTimestampTZ):
		return jsonscan.MapArray(value, func(e []byte) []byte {
			if e[0] == '[' {
				return respell(e, kindArray, element)
			}
			return respell(e, element, kindOther)
		})
	case k == kindBytea && bytes.HasPrefix(value, []byte(`"\\x`)):
		raw, _ := hex.AppendDecode(nil, value[4:len(value)-1]) // Postgres wrote it
		return append(base64.StdEncoding.AppendEncode([]byte{'"'}, raw), '"')
	case k == kindTimestampTZ:
		return bytes.Replace(value, []byte(`+00:00"`), []byte(`Z"`), 1)
	}
	return value
}
