package replay

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

// Command is one run of `spes simulate`.
type Command struct {
	Options
	Paths []string
	// Slot and Hints are as in ReadOptions.
	Slot time.Duration
	Hints
	// Swap is disk or zram, and overrides Zram.
	Swap string
	// MemoryBudget, a size or 0, overrides the cap in Options. SizesFile and ReportFile are optional too.
	MemoryBudget, SizesFile, ReportFile string
	JSON                                bool
}

// Run writes the results to stdout, and notes and progress to stderr.
func (c Command) Run(stdin io.Reader, stdout, stderr io.Writer) error {
	var notes []string
	c.note = func(message string) {
		notes = append(notes, message)
		fmt.Fprintln(stderr, "note:", message)
	}
	if err := c.prepare(); err != nil {
		return err
	}
	trace, err := Read(c.Paths, ReadOptions{Slot: c.Slot, Hints: c.Hints, Stdin: stdin, Note: c.note, progress: progress(stderr, "reading")})
	if err != nil {
		return err
	}
	if configured := c.Settings.Slot; c.Slot == 0 && configured != time.Minute && configured != trace.Slot {
		c.note(fmt.Sprintf("the configuration is for slots of %v, but those replayed are of %v: see --slot", configured, trace.Slot))
	}
	c.progress = progress(stderr, "replaying")
	outcome, err := Simulate(trace, c.Options)
	if err != nil {
		return err
	}
	write := outcome.writeTable
	if c.JSON {
		write = outcome.writeJSON
	}
	if err := write(stdout); err != nil || c.ReportFile == "" {
		return err
	}
	// The report shows both the chosen settings and the sweep, whichever was printed.
	c.Sweep, c.note, c.progress = !c.Sweep, nil, progress(stderr, "replaying for the report")
	chosen := outcome
	sweep, err := Simulate(trace, c.Options)
	if err != nil {
		return err
	}
	if !c.Sweep {
		chosen, sweep = sweep, chosen
	}
	var page bytes.Buffer
	if err := writeReport(&page, outcome.Verdict, notes, chosen, sweep); err != nil {
		return err
	}
	return os.WriteFile(c.ReportFile, page.Bytes(), 0o644)
}

// prepare finds the mistakes that need not wait for a long trace to be read.
func (c *Command) prepare() (err error) {
	c.Policies = slices.Clone(c.Policies)
	for i, name := range c.Policies {
		c.Policies[i] = strings.ToLower(strings.TrimSpace(name))
	}
	if _, err := c.jobs(); err != nil {
		return err
	}
	switch strings.ToLower(c.Swap) {
	case "":
	case "disk", "zram":
		c.Zram = strings.EqualFold(c.Swap, "zram")
	default:
		return fmt.Errorf("--swap: write disk or zram, not %q", c.Swap)
	}
	if c.ReportFile != "" {
		if err := c.checkReportFile(); err != nil {
			return fmt.Errorf("--report: %w", err)
		}
	}
	if c.SizesFile != "" {
		if c.sizes, err = readSizes(c.SizesFile); err != nil {
			return err
		}
	}
	return c.chooseBudget()
}

func (c *Command) checkReportFile() error {
	// `--report *.csv` with the name forgotten must not overwrite a trace.
	if tableName.MatchString(filepath.Base(c.ReportFile)) || slices.Contains(c.Paths, c.ReportFile) {
		return fmt.Errorf("%s looks like a trace: name an .html file", c.ReportFile)
	}
	if info, err := os.Stat(c.ReportFile); c.ReportFile == "-" || err == nil && info.IsDir() {
		return fmt.Errorf("%s is no file: name an .html file", c.ReportFile)
	}
	_, err := os.Stat(filepath.Dir(c.ReportFile) + "/")
	return err
}

// chooseBudget lets the flag override the configuration, and tells of what the user did not ask for.
func (c *Command) chooseBudget() (err error) {
	switch {
	case c.MemoryBudget == "0":
		c.Budget.Bytes = 0
	case c.MemoryBudget != "":
		if c.Budget.Bytes, err = parseBytes([]byte(c.MemoryBudget), "", ','); err != nil {
			return fmt.Errorf("--memory-budget: %w", err)
		}
	case c.Budget.Bytes > 0:
		c.note(fmt.Sprintf("the configuration's memory_budget of %s applies; --memory-budget 0 lifts it", mebibytes(float64(c.Budget.Bytes))))
	}
	if c.Budget.Bytes > 0 && c.sizes == nil {
		c.note(fmt.Sprintf("without --sizes or an export's measurements, each function takes %s of the budget", mebibytes(assumedFullBytes)))
	}
	if c.Budget.Bytes == 0 && c.Budget.KeepWarm {
		c.Budget.KeepWarm = false
		c.note("the configuration's keep_warm is left out: with no memory budget, no policy would ever unload a function")
	}
	return nil
}
