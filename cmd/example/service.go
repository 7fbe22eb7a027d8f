package main

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/writebehind/writebehind/ingest"
)

// score is a whole row of table scores.
type score struct {
	Name   string `json:"name"`
	Points int64  `json:"points"`
}

// page is a row of table pageviews, and also a change to one.
type page struct {
	Views    int64     `json:"views,omitzero"`
	LastSeen time.Time `json:"last_seen,omitzero"`
}

type leader struct {
	Player int64 `json:"player"`
	score
}

// store is what the service needs of an ingest.Store. The tests give it an ingesttest.Store.
type store[K comparable, V any] interface {
	Get(context.Context, K, ...ingest.ReadOption) (V, error)
	Put(context.Context, K, V, ...ingest.WriteOption) (ingest.Receipt, error)
	Delete(context.Context, K, ...ingest.WriteOption) (ingest.Receipt, error)
	Wait(context.Context, ingest.Receipt) error
}

type service struct {
	scores  store[int64, score]
	pages   store[string, page]
	leaders func(context.Context) ([]leader, error)
	logger  *slog.Logger
}

func (s *service) routes() *http.ServeMux {
	mux := http.NewServeMux()
	mux.Handle("PUT /scores/{player}", s.write(s.putScore))
	mux.Handle("DELETE /scores/{player}", s.write(s.deleteScore))
	mux.Handle("GET /scores/{player}", read(s, s.getScore))
	mux.Handle("GET /leaderboard", read(s, s.getLeaders))
	mux.Handle("POST /views/{page...}", s.write(s.countView))
	mux.Handle("GET /views/{page...}", read(s, s.getViews))
	return mux
}

func (s *service) putScore(r *http.Request, options ...ingest.WriteOption) (ingest.Receipt, error) {
	player, err := playerOf(r)
	if err != nil {
		return ingest.Receipt{}, err
	}
	// A real service would check the table's constraints here. This one leaves them to the sink, to
	// show what becomes of a write that breaks one.
	var value score
	body := json.NewDecoder(r.Body)
	body.DisallowUnknownFields()
	if err := body.Decode(&value); err != nil {
		return ingest.Receipt{}, fmt.Errorf(`%w body; send {"name":"ada","points":7}: %w`, ingest.ErrInvalid, err)
	}
	return s.scores.Put(r.Context(), player, value, options...)
}

func (s *service) deleteScore(r *http.Request, options ...ingest.WriteOption) (ingest.Receipt, error) {
	player, err := playerOf(r)
	if err != nil {
		return ingest.Receipt{}, err
	}
	return s.scores.Delete(r.Context(), player, options...)
}

func (s *service) getScore(r *http.Request, after ingest.Receipt) (score, error) {
	player, err := playerOf(r)
	if err != nil {
		return score{}, err
	}
	return s.scores.Get(r.Context(), player, ingest.After(after))
}

// getLeaders is a query over many rows, which only the table can answer. The table trails the
// journal by a window, so a caller who must see a write waits for the sink first.
func (s *service) getLeaders(r *http.Request, after ingest.Receipt) ([]leader, error) {
	if after != (ingest.Receipt{}) {
		if err := s.scores.Wait(r.Context(), after); err != nil {
			return nil, err
		}
	}
	return s.leaders(r.Context())
}

func leadersIn(pool *pgxpool.Pool) func(context.Context) ([]leader, error) {
	return func(ctx context.Context) ([]leader, error) {
		rows, err := pool.Query(ctx, `select player_id, name, points from scores order by points desc, player_id limit 10`)
		if err != nil {
			return nil, err
		}
		return pgx.CollectRows(rows, pgx.RowToStructByPos[leader])
	}
}

// countView reads nothing first, so instances cannot overwrite each other's counts.
func (s *service) countView(r *http.Request, options ...ingest.WriteOption) (ingest.Receipt, error) {
	return s.pages.Put(r.Context(), "/"+r.PathValue("page"), page{Views: 1, LastSeen: time.Now()}, options...)
}

func (s *service) getViews(r *http.Request, after ingest.Receipt) (page, error) {
	return s.pages.Get(r.Context(), "/"+r.PathValue("page"), ingest.After(after))
}

func playerOf(r *http.Request) (int64, error) {
	player, err := strconv.ParseInt(r.PathValue("player"), 10, 64)
	if err != nil {
		return 0, fmt.Errorf("%w player: it must be an integer", ingest.ErrInvalid)
	}
	return player, nil
}
