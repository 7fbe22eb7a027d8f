package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/writebehind/writebehind/internal/cli/ops"
	"github.com/writebehind/writebehind/internal/plain"
	"github.com/writebehind/writebehind/internal/retry"
)

func statusCommand(a *app) *cobra.Command {
	command := &cobra.Command{
		Use:   "status [STREAM]",
		Short: "Show each stream's state, lag, owners and dead letters",
		Long: `Show each stream's state, and for each partition its checkpoint, the journal's
end, the lag in records and in seconds (the age of the first record past the
checkpoint), the open dead letters, and the sink that owns it.

  running  sinks own all its partitions
  waiting  no sink owns some of them, Kafka does not answer, or it waits
           for another stream
  paused   by "pause", by pause_above, or by the flush hours
  held     by a fault in the set-up; it goes on once that is fixed
  stopped  its journal has lost something or has changed; see "accept"

It exits 1 only if a stream could not be read; "check" is the one that judges.

--json prints one line: {"time", "streams"}. A stream has name, topic, table,
state, reasons, lag_records, lag_seconds, open_dead_letters and partitions. A
partition has partition, checkpoint, end, lag_records, lag_seconds, owner,
owner_host and open_dead_letters. What is not known is null.`,
		Example: `  writebehind status
  writebehind status scores --watch
  writebehind status --json | jq '.streams[].lag_records'`,
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: a.completeStream,
	}
	asJSON := command.Flags().Bool("json", false, "print a JSON object")
	watch := command.Flags().Bool("watch", false, "print it again and again, through outages too, until interrupted")
	interval := command.Flags().Duration("interval", 2*time.Second, "the pause between two looks of --watch")
	command.RunE = func(command *cobra.Command, args []string) error {
		if *interval <= 0 {
			return usagef("--interval must be positive")
		}
		ctx := command.Context()
		operator, err := a.lazyOperator(ctx)
		if err != nil {
			return err
		}
		for {
			var page bytes.Buffer
			err := a.writeStatus(ctx, &page, operator, args, *asJSON)
			if *watch && ctx.Err() != nil {
				return nil //nolint:nilerr // the interrupt that ends a watch has cut this look short
			}
			if *watch && !*asJSON {
				a.turnPage()
			}
			if _, failed := page.WriteTo(a.stdout); failed != nil || !*watch {
				return errors.Join(err, failed)
			}
			if err != nil {
				a.report(err)
			}
			if !retry.Sleep(ctx, *interval) {
				return nil
			}
		}
	}
	return command
}

// turnPage clears a terminal, and heads the next look with its time.
func (a *app) turnPage() {
	start := "\n"
	if file, is := a.stdout.(*os.File); is {
		if info, err := file.Stat(); err == nil && info.Mode()&os.ModeCharDevice != 0 {
			start = "\x1b[H\x1b[2J"
		}
	}
	fmt.Fprintln(a.stdout, start+time.Now().Format(time.RFC3339))
}

// writeStatus writes all that it could learn, and returns what it could not.
func (a *app) writeStatus(ctx context.Context, w io.Writer, operator *ops.Operator, names []string, asJSON bool) error {
	if _, err := a.postgres(ctx); err != nil {
		return err
	}
	streams, err := a.streams(ctx, names...)
	var report struct {
		Time    time.Time     `json:"time"`
		Streams []*ops.Status `json:"streams"`
	}
	for _, stream := range streams {
		status, failed := operator.Status(ctx, stream)
		if err = errors.Join(err, failed); status != nil {
			report.Streams = append(report.Streams, status)
		}
	}
	if report.Time = time.Now().UTC().Truncate(time.Millisecond); asJSON && len(report.Streams) > 0 {
		return errors.Join(err, printJSON(w, report))
	}
	for i, status := range report.Streams {
		if i > 0 {
			fmt.Fprintln(w)
		}
		printStatus(w, status)
	}
	return err
}

func printStatus(w io.Writer, s *ops.Status) {
	printLines(w, "", fmt.Sprintf("stream %s: %s (topic %s, table %s)", s.Name, s.State, s.Topic, s.Table))
	printLines(w, "  ", s.Reasons...)
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', tabwriter.AlignRight)
	fmt.Fprintln(table, "PARTITION\tCHECKPOINT\tEND\tLAG\tSECONDS\tDEAD LETTERS\t  OWNER")
	for _, p := range s.Partitions {
		owner := orDash("%s", p.Owner)
		if p.OwnerHost != nil {
			owner = *p.OwnerHost + " " + owner
		}
		fmt.Fprintf(table, "%d\t%d\t%s\t%s\t%s\t%d\t  %s\n", p.Partition, p.Checkpoint,
			orDash("%d", p.End), orDash("%d", p.Records), orDash("%.1f", p.Seconds), p.OpenDeadLetters, plain.Line(owner, 200))
	}
	fmt.Fprintf(table, "all\t\t\t%s\t%s\t%d\t\n", orDash("%d", s.Records), orDash("%.1f", s.Seconds), s.OpenDeadLetters)
	_ = table.Flush() // it goes to memory
}

func orDash[T string | int64 | float64](format string, value *T) string {
	if value == nil {
		return "-"
	}
	return fmt.Sprintf(format, *value)
}
