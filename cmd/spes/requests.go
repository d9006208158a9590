package main

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/spes/spes/agent/api"
)

func init() {
	command := &cobra.Command{Use: "requests", Short: "Print patches that lower the memory requests of this Kubernetes node's workloads", Args: cobra.NoArgs}
	asJSON := command.Flags().Bool("json", false, "print JSON")
	ratio := command.Flags().Float64("ratio", 0, "how many times its request a pod may hold with nothing paged out, from 1 to 100 (default 4)")
	addClientCommand(command, func(client *api.Client, _ []string) error {
		if *ratio == 0 && command.Flags().Changed("ratio") {
			return errors.New("the ratio must be from 1 to 100")
		}
		requests, err := client.Requests(command.Context(), *ratio)
		if err != nil {
			return err
		}
		if *asJSON {
			return api.PrintJSON(command.OutOrStdout(), requests)
		}
		return requests.Print(command.OutOrStdout())
	})
}
