package recipes

import (
	"context"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/topics"
)

const sessionsSchema = `
create table sessions (id text primary key, user_id bigint not null, expires_at timestamptz not null);
create index on sessions (expires_at);
`

type Session struct {
	UserID    int64
	ExpiresAt time.Time
}

// Touch returns a live session, and extends it. For any other, the error wraps ingest.ErrNotFound.
func Touch(ctx context.Context, sessions *ingest.Store[string, Session], id string) (live Session, err error) {
	_, err = sessions.Update(ctx, id, func(s Session, found bool) (Session, error) {
		if !found || time.Now().After(s.ExpiresAt) {
			return s, ingest.ErrNotFound
		}
		s.ExpiresAt = time.Now().Add(30 * time.Minute)
		live = s
		return s, nil
	})
	return live, err
}

// Sweep deletes some sessions that expired over a minute ago. Run it on a timer.
func Sweep(ctx context.Context, pool *pgxpool.Pool, sessions *ingest.Store[string, Session]) error {
	cutoff := time.Now().Add(-time.Minute)
	rows, _ := pool.Query(ctx, "select id from sessions where expires_at < $1 limit 1000", cutoff)
	ids, err := pgx.CollectRows(rows, pgx.RowTo[string])
	if err != nil {
		return err
	}
	current, err := sessions.GetMany(ctx, ids, ingest.Strong()) // the table may lack an extension
	for id, s := range current {
		if err == nil && s.ExpiresAt.Before(cutoff) {
			_, err = sessions.Delete(ctx, id)
		}
	}
	return err
}

func TestSessionsThatExpire(t *testing.T) {
	r := newRig(t, sessionsSchema, topics.Stream{Name: "sessions"})
	sessions, past, soon := open[string, Session](r, 0), time.Now().Add(-time.Hour), time.Now().Add(10*time.Minute)
	for id, at := range map[string]time.Time{"expired": past, "live": soon, "extended": past} {
		r.wrote(sessions.Put(r.Ctx, id, Session{1, at}))
	}
	require.Len(t, r.flushed("table sessions"), 3)
	r.wrote(sessions.Put(r.Ctx, "extended", Session{1, soon}))

	live, err := Touch(r.Ctx, sessions, "live")
	require.NoError(t, err)
	require.True(t, live.ExpiresAt.After(soon))
	for _, id := range []string{"expired", "unknown"} {
		_, err = Touch(r.Ctx, sessions, id)
		require.ErrorIs(t, err, ingest.ErrNotFound)
	}
	require.NoError(t, Sweep(r.Ctx, r.Pool, sessions))
	require.Equal(t, []string{"(extended)", "(live)"}, r.flushed("select id from sessions"))
}
