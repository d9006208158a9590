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
	root.AddCommand(command, &cobra.Command{
		Use: "may-swap", Short: "Fail if swap would keep a kubelet from starting, as the swap units ask", Hidden: true, Args: cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error { return doctor.MaySwap() },
	})
}
