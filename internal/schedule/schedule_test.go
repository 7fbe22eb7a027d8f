package schedule

import (
	"testing"
	"time"
	_ "time/tzdata"

	"github.com/stretchr/testify/require"
)

func TestOpen(t *testing.T) {
	hours, err := Parse([]string{"Mon-Fri 22:00-06:00", "sun 12:00-24:00"}, "Europe/Warsaw")
	require.NoError(t, err)
	for at, want := range map[string]bool{ // 2026-03-02 is a Monday
		"2026-03-02T21:59:00+01:00": false, "2026-03-02T22:00:00+01:00": true, "2026-03-02T21:00:00Z": true,
		"2026-03-03T05:59:00+01:00": true, "2026-03-03T06:00:00+01:00": false,
		"2026-03-07T05:00:00+01:00": true, "2026-03-07T23:00:00+01:00": false,
		"2026-03-08T23:59:00+01:00": true, "2026-03-09T00:00:00+01:00": false,
		"2026-07-06T20:00:00Z": true,
	} {
		instant, err := time.Parse(time.RFC3339, at)
		require.NoError(t, err)
		require.Equal(t, want, hours.Open(instant), at)
	}
	require.True(t, Hours{}.Open(time.Now()))
}

func TestParseNamesWhatItCannotRead(t *testing.T) {
	for _, span := range []string{"22-06", "25:00-06:00", "06:00-06:00", "Funday 01:00-02:00", "01:60-02:00", ""} {
		_, err := Parse([]string{span}, "")
		require.ErrorContains(t, err, `"`+span+`"`)
	}
	_, err := Parse(nil, "Mars/Olympus")
	require.ErrorContains(t, err, "time_zone")
}

func TestFits(t *testing.T) {
	const day = 24 * time.Hour
	weekly, err := Parse([]string{"Wed 00:00-24:00"}, "")
	require.NoError(t, err)
	require.ErrorContains(t, weekly.Fits(0, 7*day), "144h")
	require.NoError(t, weekly.Fits(0, 12*day))
	require.NoError(t, weekly.Fits(0, 0))
	require.Error(t, Hours{}.Fits(4*day, 7*day))
}
