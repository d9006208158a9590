// Command spes is the agent and the tools that go with it.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
)

// root gains a subcommand from each file of this package.
var root = &cobra.Command{
	Use:           "spes",
	Short:         "Put idle functions to sleep, and have them warm in time",
	SilenceUsage:  true,
	SilenceErrors: true,
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := root.ExecuteContext(ctx)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "spes:", err)
		os.Exit(1)
	}
}
