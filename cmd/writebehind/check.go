package main

import (
	"context"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/writebehind/writebehind/internal/cli/ops"
	"github.com/writebehind/writebehind/topics"
)

func checkCommand(a *app) *cobra.Command {
	command := &cobra.Command{
		Use:   "check [STREAM]",
		Short: "Say what is wrong with the set-up, and how to fix it",
		Long: `Say what is wrong with the servers and the streams, and how to fix it. It changes
nothing, works before "init", and exits 1 if there is a fault. Warnings alone
exit 0.

It looks at the servers' reach and durability, the configuration against the
stored definitions, each table's key, columns and privileges, each topic's
settings and identity, the checkpoints' place in the journal, and the flush
hours. Privileges are those of the configured role, so run it as the sink's.

--json prints an object a line, with stream (empty for the servers), warning,
problem and remedy.`,
		Example: `  writebehind check
  writebehind check scores --json`,
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: a.completeStream,
	}
	asJSON := command.Flags().Bool("json", false, "print a JSON object for each finding")
	command.RunE = func(command *cobra.Command, names []string) error {
		ctx := command.Context()
		operator, err := a.lazyOperator(ctx)
		if err != nil {
			return err
		}
		if len(names) == 0 {
			names = a.loaded.StreamNames()
		}
		var streams []topics.Stream
		for _, name := range names {
			streams = append(streams, a.loaded.Stream(name))
		}
		names, findings := operator.Check(ctx, streams)
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		var faults int64
		for _, f := range findings {
			if !f.Warning {
				faults++
			}
			if *asJSON {
				if err := printJSON(a.stdout, f); err != nil {
					return err
				}
			}
		}
		if !*asJSON {
			printFindings(a.stdout, names, findings)
		}
		if faults > 0 {
			return fmt.Errorf("%s, %s", counted(faults, "fault"), counted(int64(len(findings))-faults, "warning"))
		}
		return nil
	}
	return command
}

func printFindings(w io.Writer, streams []string, findings []ops.Finding) {
	// Where a server is at fault, a stream without findings may not have been looked at in full.
	verdict := "ok"
	for _, name := range append([]string{""}, streams...) {
		title := "servers"
		if name != "" {
			title = "stream " + name
		}
		own := slices.DeleteFunc(slices.Clone(findings), func(f ops.Finding) bool { return f.Stream != name })
		if len(own) == 0 {
			printLines(w, "", title+": "+verdict)
			continue
		}
		printLines(w, "", title+":")
		for _, f := range own {
			printLines(w, map[bool]string{false: "  fault:   ", true: "  warning: "}[f.Warning], f.Problem)
			if f.Remedy != "" {
				printLines(w, "    remedy: ", f.Remedy)
			}
			if name == "" && !f.Warning {
				verdict = "no fault found so far"
			}
		}
	}
}
