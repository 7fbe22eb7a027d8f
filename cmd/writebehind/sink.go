package main

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"os"
	"runtime/debug"

	"github.com/spf13/cobra"

	"github.com/writebehind/writebehind/internal/cli/config"
	"github.com/writebehind/writebehind/sinkworker"
)

func sinkCommand(a *app) *cobra.Command {
	var untilDrained bool
	command := &cobra.Command{
		Use:   "sink",
		Short: "Bring the journals to their tables",
		Long: `Bring the journals to their tables: those of the file's streams or, if it has
none, of all stored streams. Run as many sinks as you like.

It serves /metrics, /healthz and /readyz. SIGTERM or Ctrl-C finishes the open
windows first; a second signal exits at once, which loses nothing either.`,
		Example: `  writebehind sink
  writebehind sink --listen :9464 --log-format json
  writebehind sink --until-drained`,
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error { return a.sink(command.Context(), untilDrained) },
	}
	command.Flags().BoolVar(&untilDrained, "until-drained", false, "exit once all that is in the journals now is applied or dead-lettered")
	a.settingFlag(command.Flags(), "listen", "sink.listen", "`address` for metrics and health; \"\" for none")
	return command
}

func (a *app) sink(ctx context.Context, untilDrained bool) error {
	if untilDrained { // a lasting sink waits for its servers; a job says that they are missing
		if _, _, err := a.connect(ctx); err != nil {
			return err
		}
	}
	settings, err := a.workerConfig(ctx)
	if err != nil {
		return err
	}
	registry := newRegistry()
	settings.Metrics = registry
	worker, err := sinkworker.New(settings)
	if err != nil {
		return err
	}
	listen := a.loaded.Sink.Listen
	if listen != "" {
		listener, err := new(net.ListenConfig).Listen(ctx, "tcp", listen)
		switch {
		case err == nil:
			listen = listener.Addr().String()
			defer serve(listener, healthRoutes(registry, worker), a.logger())()
		case untilDrained && listen == config.DefaultListen: // most likely a lasting sink has it
			listen = ""
		default:
			return fmt.Errorf(`sink.listen: %w; choose another address with --listen, or "" for none`, err)
		}
	}
	limitMemory(settings.MemoryBytes)

	var names []string
	for _, stream := range settings.Streams {
		names = append(names, stream.Name)
	}
	a.logger().Info("sink started", "version", version(), "streams", names, "group", settings.Group, "listen", listen)
	defer context.AfterFunc(ctx, func() { a.logger().Info("finishing the open windows; a second signal exits at once") })()
	run := worker.Run
	if untilDrained {
		run = worker.Drain
	}
	err = run(ctx)
	var records, rows, deadLetters int64
	for _, stats := range worker.Stats() {
		records, rows, deadLetters = records+stats.Records, rows+stats.Rows, deadLetters+stats.DeadLetters
	}
	a.logger().Info("sink stopped", "records", records, "rows", rows, "dead_letters", deadLetters)
	return err
}

// limitMemory makes the garbage collector work harder before the process grows far past what the
// worker may hold. The margin is for decompressed batches, statements and the runtime.
func limitMemory(workerBytes int) {
	if os.Getenv("GOMEMLIMIT") == "" {
		const workerDefault, leastMargin = 64 << 20, 40 << 20
		held := int64(cmp.Or(workerBytes, workerDefault))
		debug.SetMemoryLimit(held + max(held/8*5, leastMargin))
	}
}
