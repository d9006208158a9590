package main

import (
	"github.com/spf13/cobra"

	"github.com/spes/spes/agent/api"
)

func init() {
	command := &cobra.Command{Use: "peers", Short: "List the cluster's nodes, their health and when each was last heard", Args: cobra.NoArgs}
	asJSON := command.Flags().Bool("json", false, "print JSON")
	addClientCommand(command, func(client *api.Client, _ []string) error {
		peers, err := client.Peers(command.Context())
		if err != nil {
			return err
		}
		if *asJSON {
			return api.PrintJSON(command.OutOrStdout(), peers)
		}
		return peers.Print(command.OutOrStdout())
	})
}
