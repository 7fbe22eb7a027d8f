package main

import (
	"errors"
	"fmt"
	"math"

	"github.com/spf13/cobra"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/internal/plain"
)

func getCommand(a *app) *cobra.Command {
	return withTimeout(requestTimeout, &cobra.Command{
		Use:   "get STREAM KEY",
		Short: "Print a key's value as JSON",
		Long: `Print a key's value as one line of JSON, or exit 1 if it has none.

The read is strong: it sees every acknowledged write, flushed or not.`,
		Example: `  writebehind get scores 42
  writebehind get stock '["eu",42]'`,
		Args:              cobra.ExactArgs(2),
		ValidArgsFunction: a.completeStream,
		RunE: func(command *cobra.Command, args []string) error {
			ctx := command.Context()
			s, err := a.open(ctx, args[0], storeOptions{ReadTimeout: math.MaxInt64 / 2}) // --timeout bounds it
			if err != nil {
				return err
			}
			value, err := s.Get(ctx, args[1], ingest.Strong())
			if errors.Is(err, ingest.ErrNotFound) {
				return fmt.Errorf("stream %s: key %s: %w", args[0], plain.Quote([]byte(args[1])), err)
			} else if err != nil {
				return err
			}
			line, err := printableJSON(value)
			if err == nil {
				_, err = fmt.Fprintf(a.stdout, "%s\n", line)
			}
			return err
		},
	})
}
