package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/spes/spes/cluster"
)

func init() {
	root.AddCommand(&cobra.Command{
		Use:     "keygen",
		Short:   "Print a new gossip key",
		Long:    "Print a new gossip key. Every node of a cluster needs it, in a file that only root can read.",
		Example: "  (umask 077; spes keygen > /etc/spes/gossip.key)",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			_, err := fmt.Fprintln(cmd.OutOrStdout(), cluster.NewKey())
			return err
		},
	})
}
