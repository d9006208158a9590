package main

import (
	"github.com/spf13/cobra"

	"github.com/spes/spes/agent/api"
)

func init() {
	command := &cobra.Command{Use: "evict FUNCTION", Short: "Put a function to sleep until its next call or predicted call", Args: cobra.ExactArgs(1)}
	stop := command.Flags().Bool("stop", false, "stop its task, and do not just hibernate it")
	addClientCommand(command, func(client *api.Client, args []string) error {
		function, err := client.Evict(command.Context(), args[0], *stop)
		if err != nil {
			return err
		}
		return function.Print(command.OutOrStdout())
	})
}
