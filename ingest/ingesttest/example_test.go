package ingesttest_test

import (
	"context"
	"errors"
	"fmt"
	"log"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/ingest/ingesttest"
	"github.com/writebehind/writebehind/topics"
)

type Page struct {
	Views int64 `json:"views,omitzero"`
}

// Pages is what the code under test needs. In production it gets an *ingest.Store[string, Page].
type Pages interface {
	Put(ctx context.Context, path string, change Page, options ...ingest.WriteOption) (ingest.Receipt, error)
}

// CountView is the code under test. It repeats a write only where that cannot count twice.
func CountView(ctx context.Context, pages Pages, path string) error {
	_, err := pages.Put(ctx, path, Page{Views: 1})
	if errors.Is(err, ingest.ErrNotWritten) {
		_, err = pages.Put(ctx, path, Page{Views: 1})
	}
	return err
}

func Example() {
	ctx := context.Background()
	pages, err := ingesttest.New[string, Page](topics.Stream{Name: "pages", Merge: map[string]topics.MergeRule{"views": topics.Add}})
	if err != nil {
		log.Fatal(err)
	}

	pages.FailNext(ingesttest.NotWritten)
	fmt.Println(CountView(ctx, pages, "/home"))

	pages.FailNext(ingesttest.UnknownApplied)
	fmt.Println(errors.Is(CountView(ctx, pages, "/home"), ingest.ErrOutcomeUnknown))

	fmt.Println(pages.Get(ctx, "/home"))
	// Output:
	// <nil>
	// true
	// {2} <nil>
}
