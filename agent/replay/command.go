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
	// Slot is as in ReadOptions.
	Slot time.Duration
	// MemoryBudget, a size, overrides the cap in Options. SizesFile and ReportFile are optional too.
	MemoryBudget, SizesFile, ReportFile string
	JSON                                bool
}

// Run writes the results to stdout, and notes and progress to stderr.
func (c Command) Run(stdin io.Reader, stdout, stderr io.Writer) error {
	if err := c.prepare(); err != nil {
		return err
	}
	c.Note = func(message string) { fmt.Fprintln(stderr, "note:", message) }
	trace, err := Read(c.Paths, ReadOptions{Slot: c.Slot, Stdin: stdin, Note: c.Note, Progress: progress(stderr, "reading")})
	if err != nil {
		return err
	}
	c.Progress = progress(stderr, "replaying")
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
	c.Sweep, c.Note, c.Progress = !c.Sweep, nil, progress(stderr, "replaying for the report")
	chosen := outcome
	sweep, err := Simulate(trace, c.Options)
	if err != nil {
		return err
	}
	if !c.Sweep {
		chosen, sweep = sweep, chosen
	}
	var page bytes.Buffer
	if err := writeReport(&page, chosen, sweep); err != nil {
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
	if c.MemoryBudget != "" {
		if c.Budget.Bytes, err = parseBytes([]byte(c.MemoryBudget), "", ','); err != nil {
			return fmt.Errorf("--memory-budget: %w", err)
		}
	}
	if c.ReportFile != "" {
		// `--report *.csv` with the name forgotten must not overwrite a trace.
		if tableName.MatchString(filepath.Base(c.ReportFile)) {
			return fmt.Errorf("--report: %s looks like a trace: name an .html file", c.ReportFile)
		}
		if _, err := os.Stat(filepath.Dir(c.ReportFile)); err != nil {
			return fmt.Errorf("--report: %w", err)
		}
	}
	if c.SizesFile != "" {
		c.Sizes, err = ReadSizes(c.SizesFile)
	}
	return err
}
