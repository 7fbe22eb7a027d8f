package main

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/writebehind/writebehind/ingest"
)

// A shell has keys and values as text.
type (
	store        = ingest.Store[string, json.RawMessage]
	storeOptions = ingest.Options[string, json.RawMessage]
)

// requestTimeout is the default of --timeout for a command on one key.
const requestTimeout = time.Minute

func (a *app) open(ctx context.Context, name string, options storeOptions) (*store, error) {
	cluster, pool, err := a.connect(ctx)
	if err != nil {
		return nil, err
	}
	client, err := ingest.Connect(ctx, ingest.Config{Kafka: cluster, Postgres: pool, Group: a.loaded.Sink.Group, Logger: a.logger()})
	if err != nil {
		return nil, err
	}
	a.closers = append(a.closers, func() {
		ended, cancel := context.WithCancel(ctx)
		cancel()
		_ = client.Close(ended) // the command has waited for each write, or reported its outcome as unknown
	})
	return ingest.OpenWith(ctx, client, a.loaded.Stream(name), options)
}

// writeCommand completes put and delete, whose first argument is the stream.
func writeCommand(a *app, command *cobra.Command, write func(ctx context.Context, s *store, args []string) (ingest.Receipt, error)) *cobra.Command {
	wait := command.Flags().Bool("wait", false, "return only once a sink has committed the write, or rejected it")
	command.ValidArgsFunction = a.completeStream
	command.RunE = func(command *cobra.Command, args []string) error {
		s, err := a.open(command.Context(), args[0], storeOptions{WriteOnly: true, WriteThrough: *wait})
		if err != nil {
			return fmt.Errorf("%w: %s", ingest.ErrNotWritten, strings.TrimPrefix(err.Error(), "writebehind: "))
		}
		receipt, err := write(command.Context(), s, args)
		if receipt != (ingest.Receipt{}) {
			fmt.Fprintln(a.stdout, receipt)
		}
		return err
	}
	return withTimeout(requestTimeout, command)
}
