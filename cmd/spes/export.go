package main

import (
	"github.com/spf13/cobra"

	"github.com/spes/spes/agent/api"
)

func init() {
	command := &cobra.Command{
		Use: "export", Short: "Write this node's history, for simulate and import", Args: cobra.NoArgs,
		Example: "  spes export | spes simulate -",
	}
	addClientCommand(command, func(client *api.Client, _ []string) error {
		return client.Export(command.Context(), command.OutOrStdout())
	})
}
