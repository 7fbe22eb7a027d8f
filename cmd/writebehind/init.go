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
		Use:   "init [STREAM...]",
		Short: "Create the topics and bookkeeping tables",
		Long: `Set up the configured streams. It creates schema writebehind, topics, document
tables, and the stored definitions. It is safe to repeat, and refuses a stream
that disagrees with its stored definition. With names, it takes only those.

--redefine stores the file's definition of the streams that you name, and drops
the settings that the file leaves out, but for the table.`,
		Example: `  writebehind init
  writebehind -c production.yaml init --redefine scores`,
		Args:              cobra.ArbitraryArgs,
		ValidArgsFunction: a.completeStream,
		RunE: func(command *cobra.Command, names []string) error {
			ctx := command.Context()
			if redefine && len(names) == 0 { // an entry that has only its name would lose all its settings
				return usagef("name the streams that --redefine is to change")
			}
			if _, _, err := a.connect(ctx); err != nil {
				return err
			}
			if len(a.loaded.Streams) == 0 {
				return errNoStreams
			}
			for _, name := range names {
				if _, listed := a.loaded.Streams[name]; !listed {
					return fmt.Errorf("stream %q is not in the configuration, which has %v", name, a.loaded.StreamNames())
				}
			}
			worker, err := a.workerConfig(ctx, names...)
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
	command.Flags().BoolVar(&redefine, "redefine", false, "store changes to the named streams' table, columns and rules")
	return withTimeout(5*time.Minute, command)
}
