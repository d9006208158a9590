package main

import (
	"context"
	"regexp"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/spes/spes/agent/api"
)

// plainID keeps from the shell any name that it might expand. Names come from labels.
var plainID = regexp.MustCompile(`^[\w./-]+$`)

// Cobra provides `spes completion`. This adds the functions' names, once every command is there.
func init() {
	cobra.OnInitialize(func() {
		for _, command := range root.Commands() {
			if strings.Contains(command.Use, " FUNCTION") {
				command.ValidArgsFunction = completeFunction
			}
		}
	})
}

func completeFunction(command *cobra.Command, args []string, typed string) (ids []string, _ cobra.ShellCompDirective) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	socket, _ := command.Flags().GetString("socket")
	status, _ := api.NewClient(socket).Status(ctx)
	for _, f := range status.Functions {
		if len(args) == 0 && strings.HasPrefix(f.ID, typed) && plainID.MatchString(f.ID) {
			ids = append(ids, f.ID)
		}
	}
	return ids, cobra.ShellCompDirectiveNoFileComp
}
