// Package pgtime reads ISO 8601 times to the same microsecond as Postgres does.
//
// It takes only spellings whose meaning depends on no session setting. Postgres reads the rest.
package pgtime

import (
	"math"
	"time"
)

// Kind is the column type that a text is read for.
type Kind uint8

// The kinds.
const (
	Instant   Kind = iota // timestamptz: the zone is required
	WallClock             // timestamp: a zone is ignored
	Date                  // date: a time of day is ignored
)

// The years 1 to 9999 in UTC, in microseconds since 1970: those that RFC 3339 can spell.
const first, last = -62135596800e6, 253402300800e6 - 1

// Parse returns microseconds since 1970, taking a time without a zone as UTC.
func Parse(text []byte, kind Kind) (micros int64, ok bool) {
	r := reader{text: text}
	year, month, day := r.number(0, 4, 9999), r.number('-', 2, 12), r.number('-', 2, 31)
	var clock, zone int64
	hasZone := false
	if r.take('T') || r.take(' ') {
		clock = int64(r.number(0, 2, 23)*3600+r.number(':', 2, 59)*60+r.number(':', 2, 59))*1e6 + r.fraction()
		zone, hasZone = r.zone()
	}
	if r.failed || len(r.text) > 0 || year == 0 || month == 0 || kind == Instant && !hasZone {
		return 0, false
	}
	date := time.Date(year, time.Month(month), day, 0, 0, 0, 0, time.UTC)
	if day == 0 || day > 28 && date.Day() != day {
		return 0, false
	}
	micros = date.UnixMicro()
	if kind != Date {
		micros += clock
	}
	if kind == Instant {
		micros -= zone
	}
	return micros, first <= micros && micros <= last
}

type reader struct {
	text   []byte
	failed bool
}

func (r *reader) take(c byte) bool {
	if len(r.text) == 0 || r.text[0] != c {
		return false
	}
	r.text = r.text[1:]
	return true
}

func (r *reader) number(prefix byte, width, most int) int {
	if prefix != 0 && !r.take(prefix) || len(r.text) < width {
		r.failed = true
		return 0
	}
	n := 0
	for _, c := range r.text[:width] {
		r.failed = r.failed || c-'0' > 9
		n = n*10 + int(c-'0')
	}
	r.text, r.failed = r.text[width:], r.failed || n > most
	return n
}

// fraction rounds through a float64, half to even, because Postgres does.
func (r *reader) fraction() int64 {
	if !r.take('.') {
		return 0
	}
	n, scale := 0.0, 1.0
	for ; len(r.text) > 0 && r.text[0]-'0' <= 9; r.text = r.text[1:] {
		n, scale = n*10+float64(r.text[0]-'0'), scale*10
	}
	r.failed = r.failed || scale == 1 || scale > 1e9
	return int64(math.RoundToEven(n / scale * 1e6))
}

func (r *reader) zone() (micros int64, found bool) {
	if r.take('Z') {
		return 0, true
	}
	sign := int64(1)
	if r.take('-') {
		sign = -1
	} else if !r.take('+') {
		return 0, false
	}
	minutes := r.number(0, 2, 15) * 60
	if r.take(':') || len(r.text) > 0 {
		minutes += r.number(0, 2, 59)
	}
	return sign * int64(minutes) * 60e6, true
}
