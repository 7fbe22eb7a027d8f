// Command writebehind runs the sink, and offers the library and the operator's tools to a shell.
//
// It holds flags and output only. Results go to standard output, logs and progress to standard
// error. It exits 0 for success, 1 for failure and 2 for bad usage.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	_ "time/tzdata" // flush hours must work in an image without zone files
)

var errInterrupted = errors.New("interrupted")

func main() {
	ctx, interrupt := context.WithCancelCause(context.Background())
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	a := &app{stdin: os.Stdin, stdout: os.Stdout, stderr: os.Stderr, environ: os.Environ()}
	done := make(chan int)
	go func() { done <- a.execute(ctx, os.Args[1:]) }()
	for {
		select {
		case code := <-done:
			os.Exit(code)
		case <-signals:
			if ctx.Err() != nil {
				fmt.Fprintln(os.Stderr, "writebehind: stopped at once by a second signal")
				os.Exit(1)
			}
			interrupt(errInterrupted)
		}
	}
}
