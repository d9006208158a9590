package main

import (
	"github.com/spf13/cobra"

	"github.com/spes/spes/agent/api"
)

func init() {
	command := &cobra.Command{Use: "preload FUNCTION", Short: "Warm a function, at least until the next full slot ends", Args: cobra.ExactArgs(1)}
	addClientCommand(command, func(client *api.Client, args []string) error {
		function, err := client.Preload(command.Context(), args[0])
		if err != nil {
			return err
		}
		return function.Print(command.OutOrStdout())
	})
}
