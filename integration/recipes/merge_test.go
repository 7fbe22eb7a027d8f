package recipes

import (
	"database/sql"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/topics"
)

const postsSchema = `
create table posts (id bigint primary key, views bigint, pinned boolean, rank int, label text);
`

var posts = topics.Stream{Name: "posts", Merge: map[string]topics.MergeRule{"views": topics.Add}}

type Post struct {
	Views  int64           `json:"views,omitzero"`
	Pinned *bool           `json:"pinned,omitzero"`
	Rank   *int            `json:"rank,omitzero"`
	Label  *sql.NullString `json:"label,omitzero"`
}

var (
	view  = Post{Views: 1}                         // leaves the other columns
	unpin = Post{Pinned: new(false), Rank: new(0)} // stores false and 0
	clean = Post{Label: &sql.NullString{}}         // stores NULL
)

func TestFalseAndZeroInAMergeStream(t *testing.T) {
	r := newRig(t, postsSchema+"insert into posts values (1, 10, true, 3, 'new')", posts)
	store := open[int64, Post](r, 0)
	r.wrote(store.Put(r.Ctx, 1, view))
	require.Equal(t, []string{"(1,11,t,3,new)"}, r.flushed("table posts"))
	r.wrote(store.Put(r.Ctx, 1, unpin))
	r.wrote(store.Put(r.Ctx, 1, clean))
	got, err := store.Get(r.Ctx, 1)
	require.NoError(t, err)
	require.Equal(t, Post{Views: 11, Pinned: new(false), Rank: new(0)}, got)
	require.Equal(t, []string{"(1,11,f,0,)"}, r.flushed("table posts"))
}
