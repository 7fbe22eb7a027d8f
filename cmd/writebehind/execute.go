package main

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/writebehind/writebehind/internal/plain"
)

// usageError ends the program with exit code 2.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// execute runs one command line and returns its exit code.
func (a *app) execute(ctx context.Context, args []string) int {
	defer a.close()
	root := rootCommand(a)
	started := false
	prepare(root, &started)
	root.SetArgs(protectNegatives(root, args))
	command, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	a.report(err)
	if _, usage := errors.AsType[usageError](err); usage || !started {
		fmt.Fprintf(a.stderr, "Usage: %s\nSee `%s --help`.\n", command.UseLine(), command.CommandPath())
		return 2
	}
	return 1
}

// prepare makes every command note that it has started, since any earlier error is one of usage.
// It also makes a command that only groups others fail without one of them.
func prepare(command *cobra.Command, started *bool) {
	if run := command.RunE; run != nil {
		command.RunE = func(command *cobra.Command, args []string) error {
			*started = true
			return run(command, args)
		}
	} else if command.HasParent() && command.HasSubCommands() {
		command.RunE = func(command *cobra.Command, _ []string) error {
			var names []string
			for _, sub := range command.Commands() {
				names = append(names, sub.Name())
			}
			return usagef("%s needs one of: %s", command.Name(), strings.Join(names, ", "))
		}
	}
	for _, sub := range command.Commands() {
		prepare(sub, started)
	}
}

// urlPassword finds a URL that was typed in the wrong place, and that an error therefore quotes.
var urlPassword = regexp.MustCompile(`(://[^\s:/@]*:)\S+@`)

// report prints an error.
func (a *app) report(err error) {
	message := urlPassword.ReplaceAllString(strings.TrimPrefix(err.Error(), "writebehind: "), "${1}xxxxx@")
	if a.loaded != nil && a.loaded.Log.Format == "json" {
		a.logger().Error("failed", "error", message)
		return
	}
	prefix := "writebehind: "
	for line := range strings.Lines(message) {
		if line = strings.TrimSpace(line); line != "" {
			fmt.Fprintln(a.stderr, prefix+plain.Line(line, 4000))
			prefix = "  "
		}
	}
}

var negativeNumber = regexp.MustCompile(`^-[0-9]`)

// protectNegatives moves the arguments behind "--" if one of them is a key such as -5, which would
// otherwise be taken for a flag.
func protectNegatives(root *cobra.Command, args []string) []string {
	if !slices.ContainsFunc(args, negativeNumber.MatchString) {
		return args
	}
	command, rest, err := root.Find(args)
	if err != nil || command == root {
		return args
	}
	takesValue := func(arg string) bool {
		flag := command.Flag(strings.TrimPrefix(arg, "--"))
		if len(arg) == 2 {
			flag = command.Flags().ShorthandLookup(arg[1:])
		}
		return flag != nil && flag.NoOptDefVal == ""
	}
	flags, positional := strings.Fields(command.CommandPath())[1:], []string{"--"}
	for i := 0; i < len(rest); i++ {
		switch arg := rest[i]; {
		case arg == "--":
			return slices.Concat(flags, positional, rest[i+1:])
		case len(arg) < 2 || arg[0] != '-' || negativeNumber.MatchString(arg):
			positional = append(positional, arg)
		case !takesValue(arg):
			flags = append(flags, arg)
		case i+1 == len(rest):
			return append(flags, arg) // cobra says that its value is missing
		default:
			flags = append(flags, arg, rest[i+1])
			i++
		}
	}
	return append(flags, positional...)
}
