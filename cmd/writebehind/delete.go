package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/writebehind/writebehind/ingest"
)

func deleteCommand(a *app) *cobra.Command {
	return writeCommand(a, &cobra.Command{
		Use:   "delete STREAM KEY",
		Short: "Delete a key's row",
		Long:  "Write a tombstone to the journal, and print its receipt (stream:partition:offset).",
		Example: `  writebehind delete scores 42
  writebehind delete scores -5 --wait`,
		Args: cobra.ExactArgs(2),
	}, func(ctx context.Context, s *store, args []string) (ingest.Receipt, error) {
		return s.Delete(ctx, args[1])
	})
}
