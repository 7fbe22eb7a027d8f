package jsonscan

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

const (
	escapeLetters = `"\bfnrt/`
	escapeMeaning = "\"\\\b\f\n\r\t/"
)

// Text returns what a scanned value says: a string's content, or any other value's JSON text.
func Text(value []byte) ([]byte, error) {
	if value[0] == '"' {
		return Unquote(value)
	}
	return value, nil
}

// IsNull reports whether a scanned value is null.
func IsNull(value []byte) bool { return value[0] == 'n' }

// Unquote returns the content of a scanned JSON string. The result may share memory with it.
// Half of a surrogate pair is an error, where encoding/json would put U+FFFD in its place.
func Unquote(quoted []byte) ([]byte, error) {
	rest := quoted[1 : len(quoted)-1]
	at := bytes.IndexByte(rest, '\\')
	if at < 0 {
		return rest, nil
	}
	out := make([]byte, 0, len(rest))
	for ; at >= 0; at = bytes.IndexByte(rest, '\\') {
		out, rest = append(out, rest[:at]...), rest[at:]
		r, ok := escapedRune(rest)
		if !ok {
			out, rest = append(out, escapeMeaning[strings.IndexByte(escapeLetters, rest[1])]), rest[2:]
			continue
		}
		if utf16.IsSurrogate(r) {
			low, _ := escapedRune(rest[6:])
			if r = utf16.DecodeRune(r, low); r == utf8.RuneError {
				return nil, fmt.Errorf("invalid JSON: %s is half of a surrogate pair", rest[:6])
			}
			rest = rest[6:]
		}
		out, rest = utf8.AppendRune(out, r), rest[6:]
	}
	return append(out, rest...), nil
}

// escapedRune reads a \uXXXX escape at the start of data.
func escapedRune(data []byte) (rune, bool) {
	if len(data) < 6 || data[0] != '\\' || data[1] != 'u' {
		return 0, false
	}
	var code [2]byte
	_, err := hex.Decode(code[:], data[2:6])
	return rune(code[0])<<8 | rune(code[1]), err == nil
}

// AppendQuote appends UTF-8 text as a JSON string with the fewest escapes, as RFC 8785 spells it.
func AppendQuote(dst, text []byte) []byte {
	dst = append(dst, '"')
	for _, c := range text {
		if c >= ' ' && c != '"' && c != '\\' {
			dst = append(dst, c)
		} else if at := strings.IndexByte(escapeMeaning, c); at >= 0 {
			dst = append(dst, '\\', escapeLetters[at])
		} else {
			dst = hex.AppendEncode(append(dst, `\u00`...), []byte{c})
		}
	}
	return append(dst, '"')
}

// IsPlain reports whether text is printable ASCII without a quote or a backslash, and so is its own JSON content.
func IsPlain(text []byte) bool {
	for ; len(text) >= 8; text = text[8:] {
		if plainBytes(binary.LittleEndian.Uint64(text)) < 8 {
			return false
		}
	}
	return !slices.ContainsFunc(text, func(c byte) bool { return c < ' ' || c >= utf8.RuneSelf || c == '"' || c == '\\' })
}

// AppendField appends a field to an object whose opening brace is already in dst.
func AppendField(dst, name, value []byte) []byte {
	if dst[len(dst)-1] != '{' {
		dst = append(dst, ',')
	}
	return append(append(AppendQuote(dst, name), ':'), value...)
}

// MapArray rebuilds a JSON array with each element passed through convert.
func MapArray(array []byte, convert func(element []byte) []byte) []byte {
	out := []byte{'['}
	for s := Array(array); s.Next(); {
		if len(out) > 1 {
			out = append(out, ',')
		}
		out = append(out, convert(s.Value)...)
	}
	return append(out, ']')
}
