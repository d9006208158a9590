package main

import (
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/spes/spes/agent/config"
	"github.com/spes/spes/agent/lifecycle"
	"github.com/spes/spes/agent/policy/catalog"
	"github.com/spes/spes/agent/replay"
)

func init() {
	var simulation replay.Command
	var trainDays float64
	var source *config.Source
	command := &cobra.Command{
		Use:   "simulate PATH...",
		Short: "Tell from a log of calls what SPES would save",
		Long:  "Tell from a log of calls what SPES would save, and compare the policies.\n\n" + pathHelp,
		Example: "  spes simulate /var/log/nginx/access.log*\n  spes simulate access.log --function-pattern '^/api/([^/]+)'\n" +
			"  spes export | spes simulate -\n  spes simulate trace/ --train-days 10 --report report.html",
		Args: cobra.MinimumNArgs(1),
		RunE: func(command *cobra.Command, paths []string) error {
			// There is nothing to clean up, so an interrupt may end the process at once.
			signal.Reset(os.Interrupt, syscall.SIGTERM)
			// A large heap is mostly packed calls, and so cheap to collect often. The ballast, which
			// is never touched, spares a small one.
			debug.SetGCPercent(25)
			defer runtime.KeepAlive(make([]byte, 128<<20))
			settings, err := source.Load()
			if err != nil {
				return err
			}
			simulation.Settings, simulation.Budget.KeepWarm = settings.Policies(), settings.KeepWarm
			simulation.Budget.Bytes = settings.MemoryBudget.Of(lifecycle.ReadNodeMemory().Total)
			if simulation.Paths = paths; command.Flags().Changed("train-days") {
				simulation.TrainDays = &trainDays
			}
			return simulation.Run(command.InOrStdin(), command.OutOrStdout(), command.ErrOrStderr())
		},
	}
	flags := command.Flags()
	source = config.Bind(flags)
	flags.Float64Var(&trainDays, "train-days", 0, "score only what follows these `days`, counted from midnight UTC (default: six sevenths, or half of a short trace)")
	flags.StringSliceVar(&simulation.Policies, "policy", nil, "`names` of policies (default: "+strings.Join(catalog.Names(), ",")+")")
	flags.DurationVar(&simulation.Slot, "slot", 0, "slot length (default: an export's own, or else 1m)")
	flags.BoolVar(&simulation.Sweep, "sweep", false, "walk each policy's trade-off between cold starts and memory")
	flags.BoolVar(&simulation.JSON, "json", false, "print JSON")
	flags.StringVar(&simulation.ReportFile, "report", "", "also write an HTML page with charts to this `file`")
	flags.StringVar(&simulation.MemoryBudget, "memory-budget", "", "cap the loaded functions at this `size`, such as 2GiB; 0 is no cap (default: the configuration's memory_budget)")
	flags.StringVar(&simulation.SizesFile, "sizes", "", "CSV `file` of function,memory and optionally wake_latency,priority")
	flags.StringVar(&simulation.Swap, "swap", "disk", "`kind` of swap to assume where an export has measured nothing: disk or zram")
	bindHints(flags, &simulation.Hints)
	root.AddCommand(command)
}

const pathHelp = `A PATH is a file, plain or gzipped, a folder of them, or - for standard input. It holds
an access log (nginx, nginx-proxy-manager, ingress-nginx, Apache, Traefik, Caddy, HAProxy,
Envoy, Istio, AWS's load balancer, OpenFaaS's gateway), a Prometheus range result, Grafana's
CSV, a table such as timestamp,function, the output of spes export, or one of Azure's traces.`

func bindHints(flags *pflag.FlagSet, hints *replay.Hints) {
	flags.StringVar(&hints.FunctionPattern, "function-pattern", "", "`regex` for a request's path, whose first group names the function (default: OpenFaaS's paths, or else the log's services or hosts)")
	flags.StringVar(&hints.LogFormat, "log-format", "", "your own nginx `log_format`, as its string or as the whole directive")
	flags.StringToStringVar(&hints.Columns, "columns", nil, "`role=name` of a column, JSON key or label; the roles are time, function, count, path, app, owner and trigger")
	flags.Lookup("columns").DefValue = ""
	flags.StringVar(&hints.Values, "values", "", "`kind` of a metric's numbers: calls, counter or rate (default: a guess, with a note)")
}
