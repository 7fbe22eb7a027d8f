package main

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/writebehind/writebehind/sinkworker"
)

func initCommand(a *app) *cobra.Command {
	var redefine bool
	command := &cobra.Command{
		Use:   "init",
		Short: "Create what the streams lack",
		Long: `Create what the configured streams lack: schema writebehind, topics, document
tables, and the stored definitions. It is safe to repeat, and refuses a stream
that disagrees with its stored definition.`,
		Example: `  writebehind init
  writebehind -c production.yaml init --redefine`,
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			ctx := command.Context()
			if _, _, err := a.connect(ctx); err != nil {
				return err
			}
			// Without this, --redefine would strip the stored streams down to their names.
			if len(a.loaded.Streams) == 0 {
				return errNoStreams
			}
			worker, err := a.workerConfig(ctx)
			if err != nil {
				return err
			}
			setUp := sinkworker.Init
			if redefine {
				setUp = sinkworker.Redefine
			}
			if err := setUp(ctx, worker); err != nil {
				return err
			}
			for _, stream := range worker.Streams {
				fmt.Fprintf(a.stdout, "stream %s is ready\n", stream.Name)
			}
			return nil
		},
	}
	command.Flags().BoolVar(&redefine, "redefine", false, "store changes to a stream's table, columns and rules, and drop those that the file leaves out")
	return withTimeout(5*time.Minute, command)
}
