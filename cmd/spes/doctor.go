package main

import (
	"github.com/spf13/cobra"

	"github.com/spes/spes/agent/config"
	"github.com/spes/spes/agent/doctor"
)

func init() {
	command := &cobra.Command{Use: "doctor", Short: "Check this node, and tell how to mend what is wrong", Args: cobra.NoArgs}
	source := config.BindAll(command.Flags())
	command.RunE = func(command *cobra.Command, _ []string) error {
		return doctor.Run(command.Context(), source, command.OutOrStdout())
	}
	root.AddCommand(command)
}
