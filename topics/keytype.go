package topics

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/google/uuid"

	"github.com/writebehind/writebehind/internal/pgtime"
	"github.com/writebehind/writebehind/internal/plain"
)

// KeyType is a family of column types that share one canonical spelling.
type KeyType string

// The key types, each with an example of its canonical spelling.
const (
	KeyText        KeyType = "text"        // ada; text, varchar and enums, byte for byte
	KeyChar        KeyType = "char"        // ada; char(n), without trailing spaces
	KeyInteger     KeyType = "integer"     // -42; also numeric with scale 0
	KeyUUID        KeyType = "uuid"        // 0b9f3c1e-7a52-4d08-9c41-5e2f6a8d7b10
	KeyBoolean     KeyType = "boolean"     // true
	KeyBytes       KeyType = "bytes"       // \x00ff
	KeyDate        KeyType = "date"        // 2026-03-01
	KeyTimestamp   KeyType = "timestamp"   // 2026-03-01T12:00:00.5
	KeyTimestampTZ KeyType = "timestamptz" // 2026-03-01T12:00:00.5Z, in UTC
	// KeyOther has no canonical spelling, so only a foreign stream may use it.
	KeyOther KeyType = "other"
)

// canonical's errors read as the rest of a sentence that begins with "the key".
func (t KeyType) canonical(text []byte) ([]byte, error) {
	if !utf8.Valid(text) {
		return nil, errors.New("is not UTF-8 text")
	}
	if bytes.IndexByte(text, 0) >= 0 {
		return nil, errors.New("holds a NUL character, which Postgres cannot store")
	}
	var out []byte
	switch t {
	case KeyText:
		return text, nil
	case KeyChar:
		return bytes.TrimRight(text, " "), nil
	case KeyInteger:
		out = canonicalInteger(bytes.TrimSpace(text))
	case KeyUUID:
		out = canonicalUUID(bytes.TrimSpace(text))
	case KeyBoolean:
		out = canonicalBoolean(string(bytes.TrimSpace(text)))
	case KeyBytes:
		out = canonicalBytes(text)
	case KeyDate, KeyTimestamp, KeyTimestampTZ:
		out = t.canonicalTime(bytes.TrimSpace(text))
	case KeyOther:
		return nil, errors.New("has a type with no canonical spelling")
	}
	if out == nil {
		return nil, fmt.Errorf("is %s, which is not a valid %s", plain.Quote(text), t)
	}
	return out, nil
}

func canonicalInteger(text []byte) []byte {
	digits, negative := bytes.CutPrefix(text, []byte{'-'})
	if !negative {
		digits = bytes.TrimPrefix(text, []byte{'+'})
	}
	if len(digits) == 0 {
		return nil
	}
	for _, c := range digits {
		if c-'0' > 9 {
			return nil
		}
	}
	for len(digits) > 1 && digits[0] == '0' {
		digits = digits[1:]
	}
	switch {
	case !negative || digits[0] == '0':
		return digits
	case len(digits)+1 == len(text):
		return text
	}
	return append([]byte{'-'}, digits...)
}

func canonicalUUID(text []byte) []byte {
	if len(text) == 38 && (text[0] != '{' || text[37] != '}') {
		return nil // the parser does not look at the braces
	}
	id, err := uuid.ParseBytes(text)
	if err != nil {
		return nil
	}
	return []byte(id.String())
}

func canonicalBoolean(text string) []byte {
	switch strings.ToLower(text) {
	case "true", "t", "yes", "y", "on", "1":
		return []byte("true")
	case "false", "f", "no", "n", "off", "0":
		return []byte("false")
	}
	return nil
}

func canonicalBytes(text []byte) []byte {
	decode := base64.StdEncoding.AppendDecode
	digits, isHex := bytes.CutPrefix(text, []byte(`\x`))
	if isHex {
		decode = hex.AppendDecode
	}
	raw, err := decode(nil, digits)
	if err != nil {
		return nil
	}
	return hex.AppendEncode([]byte(`\x`), raw)
}

func (t KeyType) canonicalTime(text []byte) []byte {
	kind, layout := pgtime.Instant, time.RFC3339Nano
	switch t {
	case KeyDate:
		kind, layout = pgtime.Date, time.DateOnly
	case KeyTimestamp:
		kind, layout = pgtime.WallClock, "2006-01-02T15:04:05.999999"
	}
	micros, ok := pgtime.Parse(text, kind)
	if !ok {
		return nil
	}
	return time.UnixMicro(micros).UTC().AppendFormat(nil, layout)
}
