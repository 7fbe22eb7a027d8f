package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/writebehind/writebehind/internal/ops"
	"github.com/writebehind/writebehind/internal/plain"
)

// operatorCommands returns the commands that inspect and mend streams.
func operatorCommands(a *app) []*cobra.Command {
	return []*cobra.Command{
		statusCommand(a), checkCommand(a), dlqCommand(a), replayCommand(a), verifyCommand(a),
		acceptCommand(a), pauseCommand(a), resumeCommand(a), locateCommand(a),
	}
}

// lazyOperator returns the tools without trying either server.
func (a *app) lazyOperator(ctx context.Context) (*ops.Operator, error) {
	cluster, err := a.lazyKafka()
	if err != nil {
		return nil, err
	}
	pool, err := a.lazyPostgres(ctx)
	if err != nil {
		return nil, err
	}
	operator, err := ops.New(ops.Config{Kafka: cluster, Postgres: pool, Group: a.loaded.Sink.Worker().Group})
	if err == nil {
		a.closers = append(a.closers, operator.Close)
	}
	return operator, err
}

// operator returns the tools once Postgres has answered. Many of them work while Kafka is down.
func (a *app) operator(ctx context.Context) (*ops.Operator, error) {
	if _, err := a.postgres(ctx); err != nil {
		return nil, err
	}
	return a.lazyOperator(ctx)
}

// onStream completes a command whose first argument is a stream.
func (a *app) onStream(command *cobra.Command, run func(ctx context.Context, operator *ops.Operator, args []string) error) *cobra.Command {
	if command.Args == nil {
		command.Args = cobra.ExactArgs(1)
	}
	command.ValidArgsFunction = a.completeStream
	command.RunE = func(command *cobra.Command, args []string) error {
		operator, err := a.operator(command.Context())
		if err != nil {
			return err
		}
		return run(command.Context(), operator, args)
	}
	return command
}

// printJSON writes a value as one line that is safe for a terminal.
func printJSON[T any](w io.Writer, value T) error {
	line, err := json.Marshal(value)
	if err == nil {
		line, err = printableJSON(line)
	}
	if err == nil {
		_, err = fmt.Fprintf(w, "%s\n", line)
	}
	return err
}

// printLines writes texts that may hold users' bytes, one a line.
func printLines(w io.Writer, prefix string, texts ...string) {
	for _, text := range texts {
		fmt.Fprintln(w, prefix+plain.Line(text, 4000))
	}
}

// counted returns "1 key" or "2 keys".
func counted(n int64, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}
