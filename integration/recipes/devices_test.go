package recipes

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/topics"
)

const devicesSchema = `
create table readings (device text, at timestamptz, celsius real, primary key (device, at));
create table devices (device text primary key, at timestamptz not null, celsius real);
`

var (
	readings = topics.Stream{Name: "readings"}
	devices  = topics.Stream{Name: "devices", Version: topics.Version{Column: "at"}}
)

type ReadingKey struct {
	Device string
	At     time.Time
}

type Reading struct {
	At      time.Time
	Celsius float32
}

// Report is safe to repeat after any error.
func Report(ctx context.Context, history *ingest.Store[ReadingKey, Reading], latest *ingest.Store[string, Reading], device string, r Reading) error {
	r.At = r.At.Truncate(time.Microsecond) // all that a key column holds
	pending := history.PutAsync(ctx, ReadingKey{device, r.At}, r)
	_, latestErr := latest.Put(ctx, device, r)
	_, historyErr := pending.Wait(ctx)
	return errors.Join(latestErr, historyErr)
}

func TestLatestStateBesideHistory(t *testing.T) {
	r := newRig(t, devicesSchema, readings, devices)
	history, latest, now := open[ReadingKey, Reading](r, 0), open[string, Reading](r, 1), time.Now()
	for _, reading := range []Reading{{now, 21}, {now.Add(-time.Minute), 20}, {now, 21}} {
		require.NoError(t, Report(r.Ctx, history, latest, "attic", reading))
	}
	got, err := latest.Get(r.Ctx, "attic")
	require.NoError(t, err)
	require.EqualValues(t, 21, got.Celsius)
	require.Equal(t, []string{"(latest,21)", "(past,20)", "(past,21)"}, r.flushed("select 'past', celsius from readings union all select 'latest', celsius from devices"))
}
