package schedule

import "time"

// ParseStart returns the time that a stream's start names, if it names one: an RFC 3339 time, or a
// date, which means its midnight in UTC.
func ParseStart(start string) (time.Time, bool) {
	for _, layout := range []string{time.RFC3339, "2006-01-02 15:04:05Z07:00", time.DateOnly} {
		if t, err := time.Parse(layout, start); err == nil {
			return t, true
		}
	}
	return time.Time{}, false
}
