package main

import (
	"fmt"
	"runtime"

	"github.com/spf13/cobra"

	"github.com/spes/spes/agent"
)

func init() {
	root.AddCommand(&cobra.Command{
		Use: "version", Short: "Print the version of this binary", Args: cobra.NoArgs,
		Run: func(command *cobra.Command, _ []string) {
			fmt.Fprintf(command.OutOrStdout(), "spes %s (%s, %s/%s)\n", agent.Version(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
		},
	})
}
