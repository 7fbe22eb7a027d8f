package table

import (
	"fmt"
	"math"
	"strconv"
	"time"

	"github.com/writebehind/writebehind/internal/pg"
	"github.com/writebehind/writebehind/topics"
)

// Version is a row's version. The zero value stands for no row, or NULL.
type Version struct {
	n     int64
	valid bool
}

// Judge compares a parsed record with the row's version. It returns the version that the row has
// if the record is applied, and puts that into row. A conflict is described for a dead letter;
// err is a record that carries no usable version.
func (m *Mapping) Judge(current Version, row []Cell, unixMilli int64) (next Version, conflict string, err error) {
	f, cell := &m.fields[m.version], &row[m.version]
	carried, ok := f.versionOf(cell)
	switch {
	case !ok:
		return next, "", fmt.Errorf("column %q: a version must be an integer or an RFC 3339 time", f.Name)
	case m.VersionRule == topics.NewerWins && !carried.valid:
		return next, "", fmt.Errorf("column %q: the value has no version", f.Name)
	case m.VersionRule == topics.NewerWins:
		if current.valid && carried.n <= current.n {
			conflict = fmt.Sprintf("version conflict: the record's version %s is not above the row's %s", f.show(carried), f.show(current))
		}
		return carried, conflict, nil
	}

	const goZeroTime = -62135596800e6
	if f.kind.isTime() && carried.n == goZeroTime {
		carried = Version{}
	}
	if carried.n != current.n {
		conflict = fmt.Sprintf("version conflict: the write was based on version %s, and the row now has %s", f.show(carried), f.show(current))
	}
	// The next version follows from the record alone, so a cache can tell it before the sink does.
	unit, highest := f.unit(), max(carried.n, current.n)
	if highest > math.MaxInt64-unit {
		return next, "", fmt.Errorf("column %q: the version cannot be raised any further", f.Name)
	}
	next = Version{n: highest + unit, valid: true}
	if f.kind.isTime() {
		next.n = max(next.n, unixMilli*1000/unit*unit)
		*cell = Cell{state: cellTime, num: next.n}
		return next, conflict, nil
	}
	*cell = Cell{}
	return next, conflict, f.setInt(next.n, cell)
}

// unit is the smallest step that the column keeps.
func (f *field) unit() int64 {
	if f.kind.isTime() && f.Typmod >= 0 {
		return int64(math.Pow10(6 - int(f.Typmod)))
	}
	return 1
}

func (f *field) versionOf(cell *Cell) (v Version, ok bool) {
	if cell.state <= cellNull {
		return Version{}, true
	}
	n := cell.num
	if unit := f.unit(); unit > 1 { // Postgres rounds half away from its own epoch
		n -= postgresEpoch
		half := unit / 2
		if n < 0 {
			half = -half
		}
		n = (n+half)/unit*unit + postgresEpoch
	}
	return Version{n: n, valid: true}, cell.state == cellInt || cell.state == cellTime
}

func (f *field) show(v Version) string {
	switch {
	case !v.valid:
		return "none"
	case f.kind.isTime():
		return time.UnixMicro(v.n).UTC().Format(time.RFC3339Nano)
	}
	return strconv.FormatInt(v.n, 10)
}

// LockVersions selects, for the keys that have a row, their place in keys and the row's version,
// and locks those rows. [ReadVersion] reads the result.
func (m *Mapping) LockVersions(keys []Key) pg.Statement {
	f := &m.fields[m.version]
	version := "t." + f.ident()
	if f.kind.isTime() {
		version = fmt.Sprintf("case when %[1]s is not null then greatest(-9e18, least(9e18, extract(epoch from %[1]s) * 1e6))::int8 end", version)
	}
	s := m.selectByKey(keys, version)
	s.SQL += " for no key update of t"
	return s
}

// ReadVersion reads one row of [Mapping.LockVersions].
func ReadVersion(fields [][]byte) (index int, v Version) {
	place, _ := parseInt(fields[0])
	v.n, v.valid = parseInt(fields[1])
	return int(place) - 1, v
}
