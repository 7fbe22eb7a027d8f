// Package schedule reads the times in a stream's settings: its flush hours and its start.
package schedule

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	day  = 24 * 60
	week = 7 * day
)

var spanSyntax = regexp.MustCompile(`^(?:([A-Za-z,-]+) +)?(\d\d?):([0-5]\d)-(\d\d?):([0-5]\d)$`)

// Hours is a weekly schedule in wall-clock time. The zero value is always open.
type Hours struct {
	open []bool // by minute since Sunday midnight
	zone *time.Location
}

// Parse reads spans such as "22:00-06:00", "Mon-Fri 20:00-07:00" or "Sat,Sun 00:00-24:00".
// A span that passes midnight belongs to the day on which it starts.
func Parse(spans []string, zone string) (Hours, error) {
	location, err := time.LoadLocation(zone)
	if err != nil {
		return Hours{}, fmt.Errorf("time_zone: %w", err)
	}
	if len(spans) == 0 {
		return Hours{}, nil
	}
	h := Hours{open: make([]bool, week), zone: location}
	for _, span := range spans {
		if !h.add(span) {
			return Hours{}, fmt.Errorf(`flush_hours: cannot read %q; write it like "22:00-06:00" or "Mon-Fri 20:00-07:00"`, span)
		}
	}
	return h, nil
}

func (h Hours) add(span string) bool {
	m := spanSyntax.FindStringSubmatch(strings.TrimSpace(span))
	if m == nil {
		return false
	}
	from, to := minutes(m[2], m[3]), minutes(m[4], m[5])
	days := parseDays(m[1])
	if from >= day || to > day || from == to || days == nil {
		return false
	}
	if to < from {
		to += day
	}
	for _, d := range days {
		for minute := from; minute < to; minute++ {
			h.open[(d*day+minute)%week] = true
		}
	}
	return true
}

func minutes(hour, minute string) int {
	h, _ := strconv.Atoi(hour) // spanSyntax lets only digits through
	m, _ := strconv.Atoi(minute)
	return h*60 + m
}

func parseDays(list string) []int {
	if list == "" {
		list = "sun-sat"
	}
	names := []string{"sun", "mon", "tue", "wed", "thu", "fri", "sat"}
	var days []int
	for item := range strings.SplitSeq(strings.ToLower(list), ",") {
		first, last, isRange := strings.Cut(item, "-")
		if !isRange {
			last = first
		}
		from, to := slices.Index(names, first), slices.Index(names, last)
		if from < 0 || to < 0 {
			return nil
		}
		for ; from != to; from = (from + 1) % 7 {
			days = append(days, from)
		}
		days = append(days, to)
	}
	return days
}

// Open reports whether the sink may write at t.
func (h Hours) Open(t time.Time) bool {
	if h.open == nil {
		return true
	}
	t = t.In(h.zone)
	return h.open[int(t.Weekday())*day+t.Hour()*60+t.Minute()]
}

// Fits refuses a schedule under which a record could wait for more than half of the time that
// the journal keeps it. The other half is left for draining the backlog, and for outages.
// A horizon of zero means that nothing expires.
func (h Hours) Fits(window, horizon time.Duration) error {
	longest, run := 0, 0
	for i := range 2 * len(h.open) {
		if run++; h.open[i%week] {
			run = 0
		}
		longest = max(longest, run)
	}
	wait := time.Duration(longest)*time.Minute + window
	if horizon > 0 && wait > horizon/2 && wait > time.Minute { // a horizon of seconds is the topic's fault
		return fmt.Errorf("flush_hours and window let a record wait %v, over half of the %v that the journal keeps it: "+
			"flush more often or raise the retention", wait, horizon)
	}
	return nil
}
