package codec

import (
	"cmp"
	"reflect"
	"strings"
	"unicode"

	"github.com/writebehind/writebehind/internal/row"
)

// structField is one field of a value's struct, or of a struct embedded in it.
type structField struct {
	reflect.Type
	index []int
	path  string // for messages, such as "Author.Name"
	// goName is its own name, and jsonTag and dbTag are those that its tags give, or empty. Each begins
	// with the field's embeddedPrefix.
	goName, jsonTag, dbTag string
	omitEmpty, omitZero    bool
	quoted                 bool   // the ",string" option
	warning                string // why a tag of its struct is not followed, or empty
}

// jsonTag returns the name in a field's json tag, if encoding/json takes it.
func jsonTag(f reflect.StructField) string {
	name, _, _ := strings.Cut(f.Tag.Get("json"), ",")
	invalid := func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("!#$%&()*+-./:;<=>?@[]^_{|}~ ", r)
	}
	if f.Tag.Get("json") == "-" || strings.ContainsFunc(name, invalid) {
		return ""
	}
	return name
}

func jsonName(f reflect.StructField) string { return cmp.Or(jsonTag(f), f.Name) }

// dbName returns the column that a db tag, or else a gorm tag, names. "-" leaves the field out.
func dbName(f reflect.StructField) string {
	if name, _, _ := strings.Cut(f.Tag.Get("db"), ","); name != "" {
		return name
	}
	if from, ignored := gormSetting(f, "-"); ignored && !strings.EqualFold(from, "migration") {
		return "-"
	}
	name, _ := gormSetting(f, "column")
	return name
}

// gormSetting returns one setting of a field's gorm tag.
func gormSetting(f reflect.StructField, name string) (value string, found bool) {
	for setting := range strings.SplitSeq(f.Tag.Get("gorm"), ";") {
		if key, value, _ := strings.Cut(setting, ":"); strings.EqualFold(strings.TrimSpace(key), name) {
			return strings.TrimSpace(value), true
		}
	}
	return "", false
}

// recordName is the field's name in a record wherever the sink finds the right column by it. It
// follows from the Go type alone, so that clients with and without Postgres agree.
func (f *structField) recordName() string {
	name := cmp.Or(f.jsonTag, f.goName)
	if f.dbTag == "" || f.dbTag == "-" || strings.EqualFold(name, f.dbTag) {
		return name
	}
	return f.dbTag
}

// column finds the field's column, or returns -1. A json tag that names a column comes first, then a db
// tag, then the field's own name as pgx matches it.
func (f *structField) column(m *row.Mapping) int {
	if i, found := m.FindClosely([]byte(f.jsonTag)); found {
		return i
	}
	if f.dbTag == "-" {
		return -1
	}
	for _, name := range []string{f.dbTag, f.jsonTag, f.goName} {
		if i, found := m.Find([]byte(name)); found && name != "" {
			return i
		}
	}
	return -1
}

// in returns the field of a struct. It is invalid if a nil embedded pointer is in the way, unless
// allocate is set.
func (f *structField) in(v reflect.Value, allocate bool) reflect.Value {
	if len(f.index) == 1 {
		return v.Field(f.index[0])
	}
	for _, i := range f.index {
		if v.Kind() == reflect.Pointer {
			if v.IsNil() && (!allocate || !v.CanSet()) {
				return reflect.Value{}
			} else if v.IsNil() {
				v.Set(reflect.New(v.Type().Elem()))
			}
			v = v.Elem()
		}
		v = v.Field(i)
	}
	return v
}

type zeroer interface{ IsZero() bool }

// omitted returns the test for the omitempty and omitzero options, or nil if the field has neither.
func (f *structField) omitted() func(reflect.Value) bool {
	if !f.omitEmpty && !f.omitZero {
		return nil
	}
	isZero := zeroTest(f.Type)
	return func(v reflect.Value) bool { return f.omitEmpty && isEmpty(v) || f.omitZero && isZero(v) }
}

func zeroTest(t reflect.Type) func(reflect.Value) bool {
	switch {
	case (t.Kind() == reflect.Pointer || t.Kind() == reflect.Interface) && t.Implements(reflect.TypeFor[zeroer]()):
		return func(v reflect.Value) bool {
			z, _ := reflect.TypeAssert[zeroer](v)
			return v.IsNil() || v.Elem().Kind() == reflect.Pointer && v.Elem().IsNil() || z.IsZero()
		}
	case has[zeroer](t):
		return func(v reflect.Value) bool { return as[zeroer](v).IsZero() }
	}
	return reflect.Value.IsZero
}

func isEmpty(v reflect.Value) bool {
	switch v.Kind() {
	case reflect.Array, reflect.Map, reflect.Slice, reflect.String:
		return v.Len() == 0
	}
	return v.Kind() != reflect.Struct && v.IsZero()
}
