// Package pgtime reads ISO 8601 times to the same microsecond as Postgres does.
//
// It takes only spellings whose meaning depends on no session setting. Postgres reads the rest.
package pgtime

import (
	"math"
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
	if len(text) < 10 || text[4] != '-' || text[7] != '-' {
		return 0, false
	}
	r := reader{text: text[10:]}
	century, year, month, day := pair(text[0:]), pair(text[2:]), pair(text[5:]), pair(text[8:])
	var clock, zone int64
	hasZone := false
	if len(text) >= 19 && (text[10] == 'T' || text[10] == ' ') && text[13] == ':' && text[16] == ':' {
		hour, minute, second := pair(text[11:]), pair(text[14:]), pair(text[17:])
		r = reader{text: text[19:], failed: hour > 23 || minute > 59 || second > 59}
		clock = int64(hour*3600+minute*60+second)*1e6 + r.fraction()
		zone, hasZone = r.zone()
	}
	r.failed = r.failed || century > 99 || year > 99 || month > 12 || day > 31
	if year += 100 * century; r.failed || len(r.text) > 0 || year == 0 || month == 0 || kind == Instant && !hasZone {
		return 0, false
	}
	days := daysBefore(year, month) + day - 1
	if day == 0 || day > 28 && days >= daysBefore(year, month+1) {
		return 0, false
	}
	micros = int64(days) * 86400e6
	if kind != Date {
		micros += clock
	}
	if kind == Instant {
		micros -= zone
	}
	return micros, first <= micros && micros <= last
}

// daysBefore counts from 1970 to the first of a month, which may be the 13th. It takes a year to
// begin in March, so that the leap day comes last. time.Date is a third of the cost of Parse.
func daysBefore(year, month int) int {
	const march0000To1970 = 719468
	if month -= 3; month < 0 {
		year, month = year-1, month+12
	}
	return 365*year + year/4 - year/100 + year/400 + (153*month+2)/5 - march0000To1970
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

// pair reads two digits, and gives 100 for anything else.
func pair(text []byte) int {
	if len(text) < 2 || text[0]-'0' > 9 || text[1]-'0' > 9 {
		return 100
	}
	return int(text[0]-'0')*10 + int(text[1]-'0')
}

func (r *reader) number(most int) int {
	n := pair(r.text)
	r.text, r.failed = r.text[min(2, len(r.text)):], r.failed || n > most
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
	minutes := r.number(15) * 60
	if r.take(':') || len(r.text) > 0 {
		minutes += r.number(59)
	}
	return sign * int64(minutes) * 60e6, true
}
