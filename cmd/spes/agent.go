package main

import (
	"github.com/spf13/cobra"

	"github.com/spes/spes/agent"
	"github.com/spes/spes/agent/config"
)

func init() {
	command := &cobra.Command{Use: "agent", Short: "Run the daemon", Args: cobra.NoArgs}
	source := config.BindAll(command.Flags())
	command.RunE = func(command *cobra.Command, _ []string) error { return agent.Run(command.Context(), source) }
	root.AddCommand(command)
}
