// Command frontier replays a trace under SPES and under its rivals, at several memory limits. Each
// use is one round, which it adds to a file of results. It then reports the medians of all rounds there.
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"regexp"
	"time"

	"github.com/spes/spes/internal/live"
	"github.com/spes/spes/internal/rig"
)

type options struct {
	live.Slice
	slot          time.Duration
	only          *regexp.Regexp
	roomy         int
	results, plot string
	report        bool
	startFirst    bool
}

func main() {
	o := options{only: regexp.MustCompile("")}
	flag.IntVar(&o.First, "first", 0, "the trace's first function to take; tune on another than 0")
	flag.IntVar(&o.Functions, "functions", 40, "how many functions; a multiple of 8 gives each workload an equal share")
	flag.IntVar(&o.Day, "day", 11, "the day that is scored; tune on an earlier one")
	flag.IntVar(&o.Minutes, "minutes", 120, "how many of its minutes are scored")
	flag.IntVar(&o.LeadIn, "lead-in", 30, "how many minutes are sent before those")
	flag.DurationVar(&o.slot, "slot", time.Second, "how long a minute of the trace takes")
	flag.TextVar(o.only, "only", o.only, "a pattern for the runs' names, such as keep-warm/disk/tight; always-on always runs")
	flag.IntVar(&o.roomy, "roomy", 0, "the roomy limit in percent of always-on, or 0 to search for it")
	flag.BoolVar(&o.startFirst, "start-first", false, "start the functions before each limit is set, and not under it")
	flag.StringVar(&o.results, "results", "", "a CSV file that collects the rounds")
	flag.StringVar(&o.plot, "plot", "", "an SVG file for the frontier")
	flag.BoolVar(&o.report, "report", false, "run nothing, and only report the rounds so far")
	flag.Parse()
	work := func() int {
		if err := measure(o); err != nil {
			fmt.Fprintln(os.Stderr, "frontier:", err)
			return 1
		}
		return 0
	}
	if o.report {
		os.Exit(work())
	}
	os.Exit(rig.Isolate(rig.Needs{Containers: true}, work))
}

func measure(o options) error {
	book, err := openBook(o.results)
	if err != nil {
		return err
	}
	if !o.report {
		err = runRound(o, book)
	}
	if len(book.points) == 0 {
		return errors.Join(err, errors.New("there are no results"))
	}
	if book.report(os.Stdout); o.plot != "" {
		err = errors.Join(err, os.WriteFile(o.plot, []byte(book.plot()), 0o644))
	}
	return err
}
