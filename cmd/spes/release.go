package main

import (
	"github.com/spf13/cobra"

	"github.com/spes/spes/agent"
	"github.com/spes/spes/agent/config"
)

func init() {
	command := &cobra.Command{Use: "release", Short: "Wake everything that the agent put to sleep, with or without the agent", Args: cobra.NoArgs}
	source := config.Bind(command.Flags(), "containerd", "state-dir", "socket")
	command.RunE = func(command *cobra.Command, _ []string) error {
		settings, err := source.Load()
		if err != nil {
			command.PrintErrln("spes: warning:", err)
		}
		return agent.Release(command.Context(), settings, command.OutOrStdout())
	}
	root.AddCommand(command)
}
