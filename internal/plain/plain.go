// Package plain makes users' bytes safe to show in an error, a log or a terminal.
package plain

import (
	"strconv"
	"strings"
	"unicode/utf8"
)

// Quote returns text in quotes, with anything unprintable escaped and a long text cut.
func Quote(text []byte) string {
	const most = 80
	if len(text) > most {
		return strconv.Quote(string(text[:most])) + "…"
	}
	return strconv.Quote(string(text))
}

// Line returns text as one line of printable UTF-8, cut after about most bytes.
func Line(text string, most int) string {
	var out strings.Builder
	for len(text) > 0 {
		if out.Len() >= most {
			out.WriteString("…")
			break
		}
		r, size := utf8.DecodeRuneInString(text)
		if strconv.IsPrint(r) && (r != utf8.RuneError || size > 1) {
			out.WriteRune(r)
		} else {
			quoted := strconv.Quote(text[:size])
			out.WriteString(quoted[1 : len(quoted)-1])
		}
		text = text[size:]
	}
	return out.String()
}
