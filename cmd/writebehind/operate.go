package main

import "github.com/spf13/cobra"

// operatorCommands returns the commands that inspect and mend streams.
func operatorCommands(_ *app) []*cobra.Command {
	return nil
}
