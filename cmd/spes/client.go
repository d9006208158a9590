package main

import (
	"github.com/spf13/cobra"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/agent/config"
)

// addClientCommand adds a command that talks to the agent, and finds its socket as the agent does.
func addClientCommand(command *cobra.Command, run func(client *api.Client, args []string) error) {
	source := config.Bind(command.Flags(), "socket")
	command.RunE = func(command *cobra.Command, args []string) error {
		settings, err := source.Load()
		if err != nil {
			// The agent may be running on the last good settings.
			command.PrintErrln("spes: warning:", err)
		}
		return run(api.NewClient(settings.Socket), args)
	}
	root.AddCommand(command)
}
