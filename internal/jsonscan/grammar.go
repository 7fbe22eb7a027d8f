package jsonscan

import (
	"encoding/binary"
	"fmt"
	"math/bits"
	"strings"
	"unicode/utf8"
)

// Each skip function takes the position at which its token starts and returns the one after it.

func skipSpace(data []byte, at int) int {
	for at < len(data) && data[at] <= ' ' && (data[at] == ' ' || data[at] == '\n' || data[at] == '\r' || data[at] == '\t') {
		at++
	}
	return at
}

func skipColon(data []byte, at int) (int, error) {
	if at = skipSpace(data, at); at == len(data) || data[at] != ':' {
		return 0, unexpected(data, at)
	}
	return skipSpace(data, at+1), nil
}

func skipValue(data []byte, at, depth int) (int, error) {
	if at == len(data) {
		return 0, unexpected(data, at)
	}
	switch data[at] {
	case '"':
		end, _, err := skipString(data, at)
		return end, err
	case '{':
		return skipNested(data, at, '}', depth+1)
	case '[':
		return skipNested(data, at, ']', depth+1)
	case 't':
		return skipWord(data, at, "true")
	case 'f':
		return skipWord(data, at, "false")
	case 'n':
		return skipWord(data, at, "null")
	}
	return skipNumber(data, at)
}

func skipNested(data []byte, at int, closer byte, depth int) (int, error) {
	if depth > MaxDepth {
		return 0, fmt.Errorf("the JSON is nested more than %d deep", MaxDepth)
	}
	if at = skipSpace(data, at+1); at < len(data) && data[at] == closer {
		return at + 1, nil
	}
	for {
		var err error
		if closer == '}' {
			if at, _, err = skipString(data, at); err != nil {
				return 0, err
			}
			if at, err = skipColon(data, at); err != nil {
				return 0, err
			}
		}
		if at, err = skipValue(data, at, depth); err != nil {
			return 0, err
		}
		at = skipSpace(data, at)
		switch {
		case at < len(data) && data[at] == closer:
			return at + 1, nil
		case at < len(data) && data[at] == ',':
			at = skipSpace(data, at+1)
		default:
			return 0, unexpected(data, at)
		}
	}
}

func skipWord(data []byte, at int, word string) (int, error) {
	for i := range len(word) {
		if at+i == len(data) || data[at+i] != word[i] {
			return 0, unexpected(data, at+i)
		}
	}
	return at + len(word), nil
}

func skipNumber(data []byte, at int) (int, error) {
	if data[at] == '-' {
		at++
	}
	end := skipDigits(data, at)
	if end == at {
		return 0, unexpected(data, at)
	}
	if data[at] == '0' {
		end = at + 1
	}
	if end < len(data) && data[end] == '.' {
		at = end + 1
		if end = skipDigits(data, at); end == at {
			return 0, unexpected(data, at)
		}
	}
	if end < len(data) && data[end]|0x20 == 'e' {
		if at = end + 1; at < len(data) && (data[at] == '+' || data[at] == '-') {
			at++
		}
		if end = skipDigits(data, at); end == at {
			return 0, unexpected(data, at)
		}
	}
	return end, nil
}

func skipDigits(data []byte, at int) int {
	for at < len(data) && data[at]-'0' <= 9 {
		at++
	}
	return at
}

// plainBytes counts how many of eight bytes, from the first, are printable ASCII other than a quote
// or a backslash. A byte that is not sets its top bit; borrows disturb only the bytes after it.
func plainBytes(word uint64) int {
	const ones, tops = 0x0101010101010101, 0x8080808080808080
	special := word | (word - ones*' ') | ((word ^ ones*'"') - ones) | ((word ^ ones*'\\') - ones)
	return bits.TrailingZeros64(special&tops) / 8
}

func skipString(data []byte, at int) (end int, escaped bool, err error) {
	if at == len(data) || data[at] != '"' {
		return 0, false, unexpected(data, at)
	}
	for at++; at < len(data); {
		if at+8 <= len(data) {
			n := plainBytes(binary.LittleEndian.Uint64(data[at:]))
			if at += n; n == 8 {
				continue
			}
		}
		c := data[at]
		switch {
		case c-' ' < utf8.RuneSelf-' ' && c != '"' && c != '\\':
			at++
		case c == '"':
			return at + 1, escaped, nil
		case c == '\\':
			escaped = true
			if at+1 < len(data) && strings.IndexByte(`"\/bfnrt`, data[at+1]) >= 0 {
				at += 2
			} else if _, ok := escapedRune(data[at:]); ok {
				at += 6
			} else {
				return 0, false, unexpected(data, at+1)
			}
		case c < ' ':
			return 0, false, unexpected(data, at)
		default:
			r, size := utf8.DecodeRune(data[at:])
			if r == utf8.RuneError && size == 1 {
				return 0, false, fmt.Errorf("invalid JSON: byte %d is not UTF-8", at)
			}
			at += size
		}
	}
	return 0, false, unexpected(data, at)
}
