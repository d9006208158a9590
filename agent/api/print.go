package api

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"

	"github.com/spes/spes/internal/words"
)

// PrintJSON writes what a command's --json asks for.
func PrintJSON[Result any](w io.Writer, result Result) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(result)
}

// Plain keeps text from labels and peers from steering a terminal.
func Plain(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return '?'
	}, text)
}

func whenNext(next time.Time) string {
	switch wait := time.Until(next).Round(time.Second); {
	case next.IsZero():
		return "-"
	case wait <= 0:
		return "now"
	default:
		return "in " + wait.String()
	}
}

// obstacle says what keeps a function from a sleep that was asked for, or is empty.
func (f Function) obstacle() string {
	for _, depth := range f.Depths {
		if !depth.Usable && (depth.Name != "stop" || f.StopAsked) {
			return fmt.Sprintf("cannot %s: %s", depth.Name, depth.Why)
		}
	}
	return ""
}

func sizeOrDash(bytes int64) string {
	if bytes == 0 {
		return "-"
	}
	return words.Size(bytes)
}

// Print writes the status as a table, with the verdict and the warnings below it.
func (s Status) Print(w io.Writer) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	waits := "COLD STARTS"
	if s.DryRun {
		waits = "WOULD WAIT"
	}
	// Only a Kubernetes node has this column.
	request := func(string) string { return "" }
	if slices.ContainsFunc(s.Functions, func(f Function) bool { return f.SuggestedRequestBytes > 0 }) {
		request = func(cell string) string { return cell + "\t" }
	}
	fmt.Fprintf(table, "FUNCTION\tSTATE\tCALLS\t%s\tNEXT CALL\tMEMORY\tALWAYS ON\t%sPATTERN\n", waits, request("SUGGESTED REQUEST"))
	var notes []string
	for _, f := range s.Functions {
		state, waits := f.State, f.ColdStarts
		if f.Replicas > 1 {
			state += fmt.Sprintf(" (%d replicas)", f.Replicas)
		}
		if f.Estimate != nil {
			waits = f.Estimate.ColdStarts
		}
		if s.DryRun && f.State == "warm" && !f.Wanted && len(f.Depths) > 0 && f.Depths[0].Usable {
			state += " (would evict)"
		}
		fmt.Fprintf(table, "%s\t%s\t%d\t%d\t%s\t%s\t%s\t%s%s\n", Plain(f.ID), state, f.Invocations, waits, whenNext(f.NextCall),
			words.Size(f.MemoryBytes), words.Size(f.WarmMemoryBytes), request(sizeOrDash(f.SuggestedRequestBytes)), cmp.Or(f.Pattern, f.Category))
		if obstacle := f.obstacle(); obstacle != "" {
			notes = append(notes, Plain(f.ID+" "+obstacle+"."))
		}
	}
	for _, paragraph := range [][]string{notes, s.summary(), s.warningLines()} {
		if len(paragraph) > 0 {
			fmt.Fprintf(table, "\n%s\n", strings.Join(paragraph, "\n"))
		}
	}
	return table.Flush()
}

func (s Status) summary() []string {
	lines, memory := []string{s.Verdict}, s.Memory
	switch {
	case s.Estimate != nil:
		lines = append(lines, "This is a dry run: nothing is put to sleep.", s.Estimate.Basis)
	case len(s.Functions) > 0:
		lines = append(lines, fmt.Sprintf("Saved now: %s. Functions hold %s, their swap in RAM %s, and the agent %s.",
			words.Size(memory.FreedBytes), words.Size(memory.HeldBytes), words.Size(memory.SwapRAMBytes), words.Size(memory.AgentBytes)))
	}
	settings := fmt.Sprintf("Policy %s decides at intervals of %s.", s.Policy, words.Span(time.Duration(s.SlotSeconds*float64(time.Second))))
	if memory.BudgetBytes > 0 {
		settings += " The memory budget is " + words.Size(memory.BudgetBytes) + "."
	}
	if s.Swap.WrittenBytes > 0 {
		settings += " " + words.Size(s.Swap.WrittenBytes) + " has been written to swap."
	}
	return append(lines, settings)
}

func (s Status) warningLines() (lines []string) {
	for _, warning := range s.Warnings {
		lines = append(lines, "WARNING: "+Plain(warning.Message))
	}
	return lines
}

// Print writes the explanation as a few paragraphs.
func (e Explanation) Print(w io.Writer) error {
	var text strings.Builder
	f := e.Function
	section := func(title string, lines ...string) {
		if len(lines) > 0 {
			fmt.Fprintf(&text, "\n%s\n", title)
		}
		for _, line := range lines {
			fmt.Fprintf(&text, "  %s\n", Plain(line))
		}
	}
	fmt.Fprintf(&text, "%s is %s: %s.\n", Plain(f.ID), f.State, Plain(f.Reason))
	fmt.Fprintf(&text, "It has had %s and %s.\n", words.Count(f.Invocations, "call"), words.Count(f.ColdStarts, "cold start"))
	if f.WokenBy != "" {
		fmt.Fprintf(&text, "It was last woken by %s.\n", Plain(f.WokenBy))
	}
	section("Next", e.Next)
	section("What keeps it awake", e.Callers...)
	section("Estimate (this is a dry run)", e.Estimate...)
	section("Memory", e.Memory...)
	section(fmt.Sprintf("Pattern: %s (%s)", cmp.Or(f.Pattern, "none"), f.Category), e.Rule...)
	section("Other functions", e.Links...)
	var depths []string
	for _, depth := range f.Depths {
		switch {
		case !depth.Usable:
			depths = append(depths, depth.Name+": no, because "+depth.Why)
		case depth.Name != "stop":
			depths = append(depths, depth.Name+": yes. It keeps running, with its memory paged out.")
		case f.StopAsked:
			depths = append(depths, "stop: yes. Its task is ended, and a call starts it again.")
		default:
			depths = append(depths, "stop: only on request, by spes evict --stop, spes.evict=stop or stop_after_slots.")
		}
	}
	section("How it can sleep", depths...)
	section("Notes", e.Notes...)
	_, err := io.WriteString(w, text.String())
	return err
}

// Print writes the function's state, and why it is in it.
func (f Function) Print(w io.Writer) error {
	_, err := fmt.Fprintf(w, "%s is %s, and holds %s (%s with nothing paged out).\nWhy: %s.\n",
		Plain(f.ID), f.State, words.Size(f.MemoryBytes), words.Size(f.WarmMemoryBytes), Plain(f.Reason))
	return err
}
