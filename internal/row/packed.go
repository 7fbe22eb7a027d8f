package row

import (
	"bytes"
	"encoding/binary"
)

// How a packed cell has its Text. Mostly that is a part of its JSON.
const textApart, textIsJSON, textInQuotes = 0, 1, 2

// Pack appends a change's written cells in a form that only [Mapping.Unpack] reads, and only with the
// same mapping. It is how a window keeps a folded change: JSON would be read by read_as a second time.
func (m *Mapping) Pack(dst []byte, row []Cell) []byte {
	for _, i := range m.Written {
		cell := &row[i]
		dst = append(dst, byte(cell.State))
		if cell.State == CellAbsent {
			continue
		}
		dst = packBytes(binary.AppendVarint(dst, cell.Num), cell.json)
		switch n := len(cell.Text); {
		case n > 0 && bytes.Equal(cell.Text, cell.json):
			dst = append(dst, textIsJSON)
		case n > 0 && len(cell.json) == n+2 && bytes.Equal(cell.Text, cell.json[1:n+1]):
			dst = append(dst, textInQuotes)
		default:
			dst = packBytes(append(dst, textApart), cell.Text)
		}
	}
	return dst
}

// Unpack is to [Mapping.Pack] as [Mapping.Parse] is to a record. The cells share memory with packed.
func (m *Mapping) Unpack(packed []byte, row []Cell) {
	clear(row)
	for _, i := range m.Written {
		cell := &row[i]
		cell.State, packed = CellState(packed[0]), packed[1:]
		if cell.State == CellAbsent {
			continue
		}
		num, used := binary.Varint(packed)
		cell.Num = num
		cell.json, packed = unpackBytes(packed[used:])
		form := packed[0]
		packed = packed[1:]
		switch form {
		case textIsJSON:
			cell.Text = cell.json
		case textInQuotes:
			end := len(cell.json) - 1
			cell.Text = cell.json[1:end:end]
		default:
			cell.Text, packed = unpackBytes(packed)
		}
	}
}

// packBytes keeps nil apart from empty.
func packBytes(dst, b []byte) []byte {
	if b == nil {
		return append(dst, 0)
	}
	return append(binary.AppendUvarint(dst, uint64(len(b))+1), b...)
}

func unpackBytes(packed []byte) (b, rest []byte) {
	length, used := binary.Uvarint(packed)
	if length == 0 {
		return nil, packed[used:]
	}
	end := used + int(length) - 1
	return packed[used:end:end], packed[end:]
}
