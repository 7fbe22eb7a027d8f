package main

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/writebehind/writebehind/internal/cli/ops"
	"github.com/writebehind/writebehind/internal/plain"
)

func dlqCommand(a *app) *cobra.Command {
	command := &cobra.Command{
		Use:   "dlq",
		Short: "List, redrive, discard or make dead letters",
		Long: `List, redrive or discard dead letters: the records that the sink rejected.

A dead letter is open until it is redriven, discarded, or, in a state stream,
superseded by a later write to its key. list, redrive and discard take all open
ones, or those that meet every one of --key, --partition, --offset and --reason.`,
		Example: `  writebehind dlq list scores
  writebehind dlq redrive scores --reason 'has no column'`,
		Args: cobra.NoArgs,
	}
	command.AddCommand(dlqListCommand(a), dlqRedriveCommand(a), dlqDiscardCommand(a), dlqRejectCommand(a))
	return command
}

// onLetters completes a command that takes a stream and a selection of its dead letters.
func (a *app) onLetters(command *cobra.Command, run func(context.Context, *ops.Operator, string, ops.Selection) error) *cobra.Command {
	var selection ops.Selection
	flags := command.Flags()
	key := flags.String("key", "", "only those of this `key`, in any spelling")
	partition := flags.Int32("partition", 0, "only those in this `partition`")
	offset := flags.Int64("offset", 0, "only the one at this `offset`; needs --partition")
	flags.StringVar(&selection.Reason, "reason", "", "only those whose reason holds this `text`, in any case")
	command.PreRunE = func(*cobra.Command, []string) error {
		if flags.Changed("key") {
			selection.Key = append([]byte{}, *key...)
		}
		if flags.Changed("partition") {
			selection.Partition = partition
		}
		if flags.Changed("offset") {
			selection.Offset = offset
		}
		switch {
		case selection.Offset != nil && selection.Partition == nil:
			return usagef("--offset needs --partition")
		case *partition < 0:
			return usagef("--partition must not be negative")
		case flags.Changed("reason") && selection.Reason == "": // an unset shell variable must not select everything
			return usagef("--reason is empty; leave it out to take all")
		}
		return nil
	}
	return a.onStream(command, func(ctx context.Context, operator *ops.Operator, args []string) error {
		return run(ctx, operator, args[0], selection)
	})
}

func dlqListCommand(a *app) *cobra.Command {
	command := &cobra.Command{
		Use:   "list STREAM",
		Short: "Print the open dead letters",
		Long: `Print the open dead letters, by partition and offset. Long keys and values are
cut, except with --json.

--json prints an object a line, with partition, offset, key, value, reason,
misplaced, written_at and rejected_at. key and value are text or null; bytes
that are not text come in key_base64 or value_base64. A negative offset marks a
record that the journal lost; see "accept".

A record in another format, such as Avro, is shown as text and JSON where it can
be read. --json has those in decoded_key and decoded_value, beside its own bytes.`,
		Example: `  writebehind dlq list scores
  writebehind dlq list scores --key 42 --json`,
	}
	asJSON := command.Flags().Bool("json", false, "print a JSON object a line")
	return a.onLetters(command, func(ctx context.Context, operator *ops.Operator, stream string, selection ops.Selection) error {
		out, show, listed := bufio.NewWriter(a.stdout), printLetter, int64(0)
		if *asJSON {
			show = printJSON[ops.Letter]
		}
		err := operator.List(ctx, stream, selection, func(l ops.Letter) error {
			listed++
			return show(out, l)
		})
		if err = cmp.Or(err, out.Flush()); err == nil && !*asJSON {
			fmt.Fprintln(a.stderr, counted(listed, "open dead letter"))
		}
		return err
	})
}

func printLetter(w io.Writer, l ops.Letter) error {
	show := func(data, decoded []byte) string {
		switch {
		case decoded != nil:
			data = decoded
		case data == nil:
			return "(null)"
		}
		return cmp.Or(plain.Line(string(data), 200), "(empty)")
	}
	_, err := fmt.Fprintf(w, "partition %d, offset %d, rejected %s\n  key:    %s\n  value:  %s\n  reason: %s\n",
		l.Partition, l.Offset, l.RejectedAt.UTC().Format(time.RFC3339), show(l.Key, l.DecodedKey), show(l.Value, l.DecodedValue), plain.Line(l.Reason, 4000))
	return err
}

func dlqRedriveCommand(a *app) *cobra.Command {
	return a.onLetters(&cobra.Command{
		Use:   "redrive STREAM",
		Short: "Have dead letters tried again",
		Long: `Have open dead letters tried again, once their cause is fixed. It is safe to
repeat, and safe beside running sinks and caches. It has taken effect by the
time a sink has next drained.

A sink applies each in place, and never over a newer value. One that is rejected
again stays open, with its new reason.

A misplaced record (wrong partition or key spelling) is instead journalled again
by this command, once, as a new write: it does replace what was written to its
key meanwhile. Its header writebehind-origin holds STREAM/PARTITION/OFFSET.`,
		Example: `  writebehind dlq redrive scores
  writebehind dlq redrive scores --partition 3 --offset 1207`,
	}, func(ctx context.Context, operator *ops.Operator, stream string, selection ops.Selection) error {
		done, err := operator.Redrive(ctx, stream, selection)
		if done.InPlace > 0 {
			fmt.Fprintf(a.stdout, "%s handed to the sink\n", counted(done.InPlace, "dead letter"))
		}
		if done.Resent > 0 {
			fmt.Fprintf(a.stdout, "%s journalled again\n", counted(done.Resent, "misplaced record"))
		}
		if done.InPlace+done.Resent > 0 {
			printLines(a.stderr, "", done.Notes...)
		} else if err == nil {
			fmt.Fprintln(a.stdout, "no open dead letter matches")
			printLines(a.stderr, "", done.Notes...)
		}
		return err
	})
}

func dlqDiscardCommand(a *app) *cobra.Command {
	var truncated bool
	command := a.onLetters(&cobra.Command{
		Use:   "discard STREAM",
		Short: "Close dead letters without applying them",
		Long: `Close open dead letters without applying them, and call off a redrive of them that
no sink has done yet. Without a selection it takes all; "dlq list" with the same
flags shows which. They stay in table writebehind.dead_letters for as long as
the sink keeps closed ones.`,
		Example: `  writebehind dlq discard scores --key 42
  writebehind dlq discard scores --reason 'out of range'`,
	}, func(ctx context.Context, operator *ops.Operator, stream string, selection ops.Selection) error {
		var n int64
		var err error
		if truncated {
			n, err = operator.DiscardTruncated(ctx, stream)
		} else {
			n, err = operator.Discard(ctx, stream, selection)
		}
		if err == nil {
			fmt.Fprintf(a.stdout, "%s discarded\n", counted(n, "dead letter"))
		}
		return err
	})
	command.Flags().BoolVar(&truncated, "truncated", false, "only a rejected truncate of the source table, and those from before it")
	for _, other := range []string{"key", "partition", "offset", "reason"} {
		command.MarkFlagsMutuallyExclusive("truncated", other)
	}
	return command
}
