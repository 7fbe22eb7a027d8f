package table

import (
	"context"
	"log/slog"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/internal/model"
	"github.com/writebehind/writebehind/internal/postgres"
	"github.com/writebehind/writebehind/internal/row"
)

// catalog answers each read of the view with the shape that is sent on the next of its channels.
type catalog struct {
	postgres.Source
	answers chan chan string
}

func (c catalog) ReadView(context.Context, *model.Stream, row.ViewOptions) (*row.View, error) {
	answer := <-c.answers
	return &row.View{Mapping: &row.Mapping{Table: &row.Table{Shape: <-answer}}}, nil
}

func TestASlowReadOfTheCatalogDoesNotBringBackAnOlderView(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		source := catalog{answers: make(chan chan string, 3)}
		prompt, slow := make(chan string, 2), make(chan string)
		source.answers <- prompt
		source.answers <- slow
		source.answers <- prompt
		prompt <- "first"
		prompt <- "third"
		table, err := Open(t.Context(), Config{Source: source, Replace: func(_, _ *row.View, publish func()) { publish() }, Logger: slog.Default()})
		require.NoError(t, err)

		go table.SawShape(t.Context(), "second")
		synctest.Wait()
		table.SawShape(t.Context(), "third")
		slow <- "second"
		synctest.Wait()
		require.Equal(t, "third", table.View().Shape)
	})
}
