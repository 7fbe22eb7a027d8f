package recipes

import (
	"context"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/sinkworker"
	"github.com/writebehind/writebehind/topics"
)

const addColumn = `
alter table users add column display_name text;
`

type UserV1 struct{ Name string }
type UserV2 struct{ Name, DisplayName string } // writes both
type UserV3 struct{ DisplayName string }

// CopyName goes through the journal, so that a replay has the new column too.
func CopyName(ctx context.Context, users *ingest.Store[int64, UserV2], id int64) error {
	_, err := users.Update(ctx, id, func(u UserV2, found bool) (UserV2, error) {
		if !found {
			return u, ingest.ErrNotFound
		}
		u.DisplayName = u.Name
		return u, nil
	})
	return err
}

func TestAddingAndRenamingAColumn(t *testing.T) {
	r := newRig(t, "create table users (id bigint primary key, name text)", topics.Stream{Name: "users"})
	v1 := open[int64, UserV1](r, 0)
	r.wrote(v1.Put(r.Ctx, 1, UserV1{"ada"}))

	r.Exec(addColumn)
	v2 := open[int64, UserV2](r, 0)
	receipt, err := v2.Put(r.Ctx, 2, UserV2{"bo", "bo"})
	require.NoError(t, err)
	_, err = v1.Get(r.Ctx, 2, ingest.After(receipt))
	require.NoError(t, err)
	r.wrote(v1.Update(r.Ctx, 2, func(UserV1, bool) (UserV1, error) { return UserV1{"bob"}, nil }))
	require.Equal(t, []string{"(1,ada,)", "(2,bob,bo)"}, r.flushed("table users"), "the old instance's Update leaves the new column")

	require.NoError(t, v2.Flush(r.Ctx))
	require.NoError(t, CopyName(r.Ctx, v2, 1))
	require.NoError(t, CopyName(r.Ctx, v2, 2))
	require.Equal(t, []string{"(1,ada,ada)", "(2,bob,bob)"}, r.flushed("table users"))

	r.Settings.Streams[0].IgnoreUnknownFields = true
	require.NoError(t, sinkworker.Redefine(r.Ctx, r.SinkConfig()))
	v3 := open[int64, UserV3](r, 0)
	r.wrote(v3.Update(r.Ctx, 1, func(u UserV3, _ bool) (UserV3, error) { return UserV3{u.DisplayName + "!"}, nil }))
	r.Exec("alter table users drop column name")
	require.Equal(t, []string{"(1,ada!)", "(2,bob)"}, r.flushed("table users"))
}
