package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/writebehind/writebehind/internal/cli/ops"
)

// operatorCommands returns the commands that inspect and fix streams.
func operatorCommands(a *app) []*cobra.Command {
	return []*cobra.Command{
		statusCommand(a), checkCommand(a), dlqCommand(a), replayCommand(a), verifyCommand(a),
		acceptCommand(a), moveCommand(a), pauseCommand(a), resumeCommand(a), locateCommand(a), invalidateCommand(a),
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
	registry, err := a.loaded.SchemaRegistry()
	if err != nil {
		return nil, err
	}
	operator, err := ops.New(ops.Config{Kafka: cluster, Postgres: pool, Registry: registry, Group: a.loaded.Sink.Group})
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
