package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/ingest/ingesttest"
	"github.com/writebehind/writebehind/topics"
)

const ada = `{"name":"ada","points":7}`

// fixture is the service with no server behind it.
type fixture struct {
	scores *ingesttest.Store[int64, score]
	pages  *ingesttest.Store[string, page]
	routes http.Handler
}

func newFixture(t *testing.T) fixture {
	t.Helper()
	scores, err := ingesttest.New[int64, score](topics.Stream{Name: "scores"})
	require.NoError(t, err)
	pages, err := ingesttest.New[string, page](topics.Stream{Name: "pageviews", Merge: map[string]topics.MergeRule{"views": topics.Add, "last_seen": topics.Max}})
	require.NoError(t, err)
	down := func(context.Context) ([]leader, error) { return nil, errors.New("db.internal is down") }
	return fixture{scores, pages, (&service{scores: scores, pages: pages, leaders: down, logger: slog.New(slog.DiscardHandler)}).routes()}
}

func (f fixture) call(method, path, body, receipt string) *httptest.ResponseRecorder {
	request, response := httptest.NewRequest(method, path, strings.NewReader(body)), httptest.NewRecorder()
	request.Header.Set(receiptHeader, receipt)
	f.routes.ServeHTTP(response, request)
	return response
}

func TestAScoreIsWrittenReadAndDeleted(t *testing.T) {
	f := newFixture(t)
	put := f.call("PUT", "/scores/42", ada, "")
	require.Equal(t, http.StatusAccepted, put.Code)
	require.Equal(t, "scores:0:0", put.Header().Get(receiptHeader))
	require.JSONEq(t, ada, f.call("GET", "/scores/42", "", "scores:0:0").Body.String())
	require.Equal(t, http.StatusNoContent, f.call("DELETE", "/scores/42?through=true", "", "").Code)
	require.Equal(t, http.StatusNotFound, f.call("GET", "/scores/42", "", "").Code)
}

func TestAFailedViewSaysWhetherToRepeatIt(t *testing.T) {
	f := newFixture(t)
	f.pages.FailNext(ingesttest.NotWritten, ingesttest.UnknownApplied)
	for _, want := range []struct {
		status     int
		retryAfter string
	}{{http.StatusServiceUnavailable, "1"}, {http.StatusGatewayTimeout, ""}, {http.StatusAccepted, ""}} {
		response := f.call("POST", "/views/docs/start", "", "")
		require.Equal(t, want.status, response.Code)
		require.Equal(t, want.retryAfter, response.Header().Get("Retry-After"))
	}
	require.Contains(t, f.call("GET", "/views/docs/start", "", "").Body.String(), `"views":2,`)
}

func TestARejectionReachesThoseWhoWait(t *testing.T) {
	f := newFixture(t)
	f.scores.FailNext(ingesttest.Rejected, ingesttest.Rejected)
	require.Equal(t, http.StatusUnprocessableEntity, f.call("PUT", "/scores/1?through=true", ada, "").Code)
	put := f.call("PUT", "/scores/1", ada, "")
	require.Equal(t, http.StatusAccepted, put.Code)
	require.Equal(t, http.StatusUnprocessableEntity, f.call("GET", "/leaderboard", "", put.Header().Get(receiptHeader)).Code)
}

func TestBadRequestsWriteNothing(t *testing.T) {
	f := newFixture(t)
	for _, c := range []struct {
		method, path, body, receipt string
		status                      int
		says                        string
	}{
		{"PUT", "/scores/ada", ada, "", 400, "must be an integer"},
		{"PUT", "/scores/1", `{"pionts":1}`, "", 400, "pionts"},
		{"PUT", "/scores/1", "", "", 400, "invalid body"},
		{"PUT", "/scores/1?through=maybe", ada, "", 400, "true or false"},
		{"PUT", "/scores/1", `{"name":"` + strings.Repeat("a", maxBodyBytes) + `"}`, "", 413, "too large"},
		{"POST", "/views/%00", "", "", 400, "invalid"},
		{"GET", "/scores/1", "", "nonsense", 400, "receipt"},
		{"GET", "/leaderboard", "", "pageviews:0:0", 400, "receipt"},
	} {
		response := f.call(c.method, c.path, c.body, c.receipt)
		require.Equal(t, c.status, response.Code, c.says)
		require.Contains(t, response.Body.String(), c.says)
	}
	require.Zero(t, f.scores.Stats().Acknowledged+f.pages.Stats().Acknowledged)
}

func TestTroubleHasAStatusAndNoDetails(t *testing.T) {
	response := newFixture(t).call("GET", "/leaderboard", "", "")
	require.Equal(t, http.StatusInternalServerError, response.Code)
	require.NotContains(t, response.Body.String(), "db.internal")

	status, _ := explain(fmt.Errorf("%w: %w", ingest.ErrNotWritten, ingest.ErrBackpressure))
	require.Equal(t, http.StatusTooManyRequests, status)
	status, _ = explain(ingest.ErrBehind)
	require.Equal(t, http.StatusServiceUnavailable, status)
}
