package row

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestUnpackReturnsWhatWasPacked(t *testing.T) {
	cells := []Cell{
		{},
		{State: CellNull, json: []byte("null")},
		{State: CellInt, Num: -7},
		{State: CellDecimal, json: []byte("1.50"), Text: []byte("1.50")},
		{State: CellTime, Num: 1, json: []byte(`"1970-01-01T00:00:00.000001Z"`), Text: []byte("1970-01-01T00:00:00.000001Z")},
		{State: CellText, json: []byte(`""`), Text: []byte{}},
		{State: CellText, json: []byte(`"a\nb"`), Text: []byte("a\nb")},
		{State: CellText, json: []byte(`[1,2]`), Text: []byte("{1,2}")},
	}
	m := new(Mapping)
	for i := range cells {
		m.Written = append(m.Written, i)
	}
	got := make([]Cell, len(cells))
	m.Unpack(m.Pack(nil, cells), got)
	require.Equal(t, cells, got)
}
