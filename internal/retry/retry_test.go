package retry

import (
	"errors"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

func TestAnOutageIsLoggedTwiceAMinute(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out strings.Builder
		log := NewLog(slog.New(slog.NewTextHandler(&out, nil)), "down")
		log.Report(nil)
		require.Empty(t, out.String())

		var backoff Backoff
		tries := 0
		for began := time.Now(); time.Since(began) < 100*time.Second; tries++ {
			log.Report(errors.New("refused"))
			require.True(t, backoff.Wait(t.Context()))
		}
		log.Report(nil)
		log.Report(nil)
		require.InDelta(t, 75, tries, 35, "the delay levels off between 1 and 2 s")
		require.Equal(t, 4, strings.Count(out.String(), "msg=down"))
		require.Equal(t, 1, strings.Count(out.String(), "msg=recovered"))
	})
}
