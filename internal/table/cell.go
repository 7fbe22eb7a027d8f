package table

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/writebehind/writebehind/internal/jsonscan"
	"github.com/writebehind/writebehind/internal/pgtime"
)

// Cell is one column of one record. The zero value is an absent field.
type Cell struct {
	json  []byte // the field as written; nil once the cell has been computed
	text  []byte // what Postgres is to read; nil for a computed number or time
	num   int64
	state cellState
}

type cellState uint8

const (
	cellAbsent  cellState = iota
	cellNull              //
	cellText              // only Postgres knows whether text is valid
	cellDecimal           // text is a plain decimal number
	cellInt               // num
	cellFloat             // num holds a float64's bits
	cellTime              // num is microseconds since 1970
)

// read converts a JSON value for the column.
func (f *field) read(value []byte, cell *Cell) (err error) {
	cell.json = value
	text := value
	switch first := value[0]; {
	case first == 'n':
		if f.rule == ruleSet {
			cell.state = cellNull
		}
		return nil
	case f.kind == kindJSON:
		cell.state, cell.text = cellText, value
		return nil
	case first == '"':
		text, err = jsonscan.Unquote(value)
	case first == '[' && f.kind == kindArray:
		text, err = appendArray(nil, value, f.element)
	case first == '{' && f.kind == kindHstore:
		text, err = hstoreText(value)
	}
	switch {
	case err != nil:
		return err
	case f.rule != ruleSet && f.kind.isNumber():
		return f.readOperand(text, cell)
	case f.kind.isInteger() && value[0] != '"' && value[0] <= '9':
		return f.readWhole(text, cell)
	case f.kind == kindFloat8 && value[0] != '"':
		// Postgres refuses an underflow that Go rounds to zero, so zeros stay text.
		if x, err := strconv.ParseFloat(string(text), 64); err == nil && (x != 0 || len(text) == 1) {
			cell.state, cell.text, cell.num = cellFloat, text, int64(math.Float64bits(x))
			return nil
		}
	case f.kind == kindBytea:
		if text, err = byteaText(value); err != nil {
			return err
		}
	}
	return f.readText(text, cell)
}

// readText takes text as Postgres would read it for the column.
func (f *field) readText(text []byte, cell *Cell) error {
	cell.state, cell.text = cellText, text
	switch {
	case f.kind.isInteger():
		if n, ok := parseInt(text); ok {
			return f.setInt(n, cell)
		}
	case f.kind.isTime():
		kind := pgtime.Instant
		switch f.kind {
		case kindDate:
			kind = pgtime.Date
		case kindTimestamp:
			kind = pgtime.WallClock
		}
		if micros, ok := pgtime.Parse(text, kind); ok {
			cell.state, cell.num = cellTime, micros
			return nil
		}
	case (f.kind == kindText || f.kind == kindChar) && f.Typmod >= 4 && len(text) > int(f.Typmod-4):
		if utf8.RuneCount(bytes.TrimRight(text, " ")) > int(f.Typmod-4) {
			return f.tooLong()
		}
	}
	if bytes.IndexByte(text, 0) >= 0 {
		return errors.New("the text holds a NUL character, which Postgres cannot store")
	}
	return nil
}

func (f *field) tooLong() error { return fmt.Errorf("the value is too long for type %s", f.Type) }

// certain reports whether Postgres is sure to take the cell's value for the column's type.
func (f *field) certain(cell *Cell) bool {
	switch {
	case cell.state <= cellNull:
		return true
	case f.Domain:
		return false
	case f.kind == kindBool:
		return string(cell.text) == "true" || string(cell.text) == "false"
	case f.kind == kindNumeric:
		return f.Typmod < 0 && cell.state != cellText
	}
	return cell.state >= cellInt || f.kind == kindText || f.kind == kindChar
}

// toText returns what Postgres is to read, or nil for NULL.
func (f *field) toText(cell *Cell) []byte {
	switch {
	case cell.text != nil || cell.state <= cellNull:
		return cell.text
	case cell.state == cellTime:
		return time.UnixMicro(cell.num).UTC().AppendFormat(nil, time.RFC3339Nano)
	}
	return strconv.AppendInt(nil, cell.num, 10)
}

func (f *field) toJSON(cell *Cell) []byte {
	switch {
	case cell.state <= cellNull:
		return []byte("null")
	case cell.json != nil:
		return cell.json
	case cell.state == cellInt:
		return strconv.AppendInt(nil, cell.num, 10)
	case cell.state == cellDecimal || f.kind == kindJSON || f.kind == kindBool:
		return cell.text
	}
	return jsonscan.AppendQuote(nil, f.toText(cell))
}
