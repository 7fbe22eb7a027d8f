package codec

import (
	"errors"
	"math"
	"reflect"
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/writebehind/writebehind/internal/jsonscan"
	"github.com/writebehind/writebehind/internal/pgtime"
	"github.com/writebehind/writebehind/internal/row"
)

// encodeScalar writes a number, a bool or a string to the same bytes as encoding/json, which would be
// half of what a write costs its caller.
func encodeScalar(t reflect.Type, c *row.Column) encodeFunc {
	switch zero := reflect.Zero(t); {
	case zero.CanInt():
		return func(e *encoder, v reflect.Value) error {
			e.out = strconv.AppendInt(e.out, v.Int(), 10)
			return nil
		}
	case zero.CanUint():
		return func(e *encoder, v reflect.Value) error {
			e.out = strconv.AppendUint(e.out, v.Uint(), 10)
			return nil
		}
	case zero.CanFloat():
		bits := t.Bits()
		if isKind(c, row.KindFloat8) || isKind(c, row.KindNumeric) { // pgx widens a float32
			bits = 64
		}
		return func(e *encoder, v reflect.Value) error { return e.float(v.Float(), bits) }
	case t.Kind() == reflect.Bool:
		return func(e *encoder, v reflect.Value) error {
			e.out = strconv.AppendBool(e.out, v.Bool())
			return nil
		}
	}
	return func(e *encoder, v reflect.Value) error { return e.text(v.String()) }
}

func (e *encoder) float(x float64, bits int) error {
	switch size := math.Abs(x); {
	case size == 0 || size > 1e-5 && size < 1e20: // outside this range, an exponent may be written
		e.out = strconv.AppendFloat(e.out, x, 'f', -1, bits)
	case math.IsNaN(x):
		e.out = append(e.out, `"NaN"`...)
	case math.IsInf(x, 1):
		e.out = append(e.out, `"Infinity"`...)
	case math.IsInf(x, -1):
		e.out = append(e.out, `"-Infinity"`...)
	case bits == 32:
		return encodeJSON(e, reflect.ValueOf(new(float32(x))).Elem())
	default:
		return encodeJSON(e, reflect.ValueOf(new(x)).Elem())
	}
	return nil
}

var errNotUTF8 = errors.New("the text is not valid UTF-8, which Postgres cannot store")

func (e *encoder) text(text string) error {
	start := len(e.out)
	e.out = append(append(append(e.out, '"'), text...), '"')
	if jsonscan.IsPlain(e.out[start+1 : len(e.out)-1]) {
		return nil
	}
	for _, r := range text {
		if r < ' ' || r == '"' || r == '\\' || r == '\u2028' || r == '\u2029' || r == utf8.RuneError {
			e.out = e.out[:start]
			if !utf8.ValidString(text) { // encoding/json would replace the bytes in silence
				return errNotUTF8
			}
			return encodeJSON(e, reflect.ValueOf(new(text)).Elem())
		}
	}
	return nil
}

func encodeDuration(c *row.Column) encodeFunc {
	return func(e *encoder, v reflect.Value) error {
		if c == nil {
			e.out, e.goType = strconv.AppendInt(e.out, v.Int(), 10), row.GoDuration
		} else {
			e.out = row.AppendInterval(e.out, time.Duration(v.Int()))
		}
		return nil
	}
}

// encodeTime drops what is below a microsecond, as pgx does; Postgres would round it.
func encodeTime(c *row.Column) encodeFunc {
	instant, withPgx := c == nil || c.Kind == row.KindTimestampTZ, encodeWithPgx("timestamptz")
	if !instant {
		withPgx = encodeWithPgx(c.TypeName)
	}
	return func(e *encoder, v reflect.Value) error {
		t := *(*time.Time)(v.Addr().UnsafePointer()) // as would take a tenth of a write
		if below := t.Nanosecond() % 1000; below != 0 {
			t = t.Add(-time.Duration(below))
		}
		const widestZone = 15 * 3600
		if _, zone := t.Zone(); instant && (zone%60 != 0 || zone > widestZone || zone < -widestZone) { // RFC 3339 or Postgres cannot spell it
			t = t.UTC()
		}
		out, err := t.AppendText(append(e.out, '"'))
		if err != nil || string(out[len(e.out)+1:][:4]) == "0000" { // a year after 9999, or BC
			return withPgx(e, v)
		}
		out = append(out, '"')
		e.out = out
		return nil
	}
}

// decodeScalar reads the usual spelling of a number, a bool or a string, and leaves the rest to other.
func decodeScalar(t reflect.Type, other decodeFunc) decodeFunc {
	switch zero := reflect.Zero(t); {
	case zero.CanInt():
		return func(value []byte, v reflect.Value) error {
			if n, ok := row.ParseInt(value); ok && !v.OverflowInt(n) {
				v.SetInt(n)
				return nil
			}
			return other(value, v)
		}
	case zero.CanFloat():
		return func(value []byte, v reflect.Value) error {
			text, _ := jsonscan.Text(value) // NaN and the infinities are strings
			if x, err := strconv.ParseFloat(string(text), t.Bits()); err == nil {
				v.SetFloat(x)
				return nil
			}
			return other(value, v)
		}
	case t.Kind() == reflect.String:
		return func(value []byte, v reflect.Value) error {
			if text, err := jsonscan.Text(value); err == nil {
				v.SetString(string(text))
				return nil
			}
			return other(value, v)
		}
	case t.Kind() == reflect.Bool:
		return func(value []byte, v reflect.Value) error {
			if value[0] == 't' || value[0] == 'f' {
				v.SetBool(value[0] == 't')
				return nil
			}
			return other(value, v)
		}
	}
	return other
}

// parseTime reads a value as its date or timestamp column will hold it, in UTC.
func parseTime(value []byte, c *row.Column) (time.Time, bool) {
	kind := pgtime.Instant
	if isKind(c, row.KindTimestamp) {
		kind = pgtime.WallClock
	} else if isKind(c, row.KindDate) {
		kind = pgtime.Date
	}
	text, _ := jsonscan.Text(value) // a bad string is no time either
	micros, ok := pgtime.Parse(text, kind)
	return time.UnixMicro(micros).UTC(), ok
}

func decodeTime(c *row.Column, other decodeFunc) decodeFunc {
	return func(value []byte, v reflect.Value) error {
		if t, ok := parseTime(value, c); ok {
			*as[*time.Time](v) = t
			return nil
		}
		return other(value, v)
	}
}

// decodeSeconds reads an interval into a plain number, which the sink takes as seconds.
func decodeSeconds(c *row.Column, number decodeFunc) decodeFunc {
	duration := decodeWithPgx(c.TypeName, c)
	return orElse(number, func(value []byte, v reflect.Value) error {
		var d time.Duration
		if err := duration(value, reflect.ValueOf(&d).Elem()); err != nil {
			return err
		}
		return number(strconv.AppendFloat(nil, d.Seconds(), 'f', -1, 64), v)
	})
}
