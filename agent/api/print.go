package api

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"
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

func mebibytes(bytes int64) string { return fmt.Sprintf("%.1f MiB", float64(bytes)/(1<<20)) }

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

// usable names the depths that a function can use, and why it can go no deeper.
func usable(depths []Depth) string {
	var names []string
	for _, depth := range depths {
		if !depth.Usable {
			return fmt.Sprintf("%s (no %s: %s)", cmp.Or(strings.Join(names, ", "), "none"), depth.Name, depth.Why)
		}
		names = append(names, depth.Name)
	}
	return strings.Join(names, ", ")
}

// Print writes the status as a table.
func (s Status) Print(w io.Writer) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "FUNCTION\tSTATE\tCATEGORY\tCALLS\tCOLD STARTS\tNEXT CALL\tMEMORY\tDEPTHS")
	var notes []string
	for _, f := range s.Functions {
		state := f.State
		if s.DryRun && state == "warm" && !f.Wanted {
			state += " (would evict)"
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%d\t%d\t%s\t%s\t%s\n", Plain(f.ID), state, f.Category, f.Invocations, f.ColdStarts,
			whenNext(f.NextCall), mebibytes(f.MemoryBytes), Plain(usable(f.Depths)))
	}
	if len(s.Functions) == 0 {
		notes = append(notes, "No function is managed. The agent takes the containers in openfaas-fn, and any labelled spes.enable=true.")
	}
	summary := fmt.Sprintf("Policy %s, slots of %v. Functions hold %s; sleep has freed %s, net of swap in RAM.",
		s.Policy, time.Duration(s.SlotSeconds*float64(time.Second)), mebibytes(s.Memory.HeldBytes), mebibytes(s.Memory.FreedBytes))
	if s.Memory.BudgetBytes > 0 {
		summary += " The budget is " + mebibytes(s.Memory.BudgetBytes) + "."
	}
	notes = append(notes, summary)
	if s.DryRun {
		notes = append(notes, "This is a dry run: nothing is put to sleep.")
	}
	for _, warning := range s.Warnings {
		notes = append(notes, "Warning: "+Plain(warning.Message))
	}
	fmt.Fprintf(table, "\n%s\n", strings.Join(notes, "\n"))
	return table.Flush()
}

// Print writes the explanation as a few paragraphs.
func (e Explanation) Print(w io.Writer) error {
	var text strings.Builder
	f := e.Function
	section := func(title string, lines ...string) {
		fmt.Fprintf(&text, "\n%s\n", title)
		for _, line := range lines {
			fmt.Fprintf(&text, "  %s\n", Plain(line))
		}
	}
	fmt.Fprintf(&text, "%s is %s: %s.\n", Plain(f.ID), f.State, Plain(f.Reason))
	fmt.Fprintf(&text, "It has had %d calls and %d cold starts, and holds %s.\n", f.Invocations, f.ColdStarts, mebibytes(f.MemoryBytes))
	if f.WokenBy != "" {
		fmt.Fprintf(&text, "It was last woken by %s.\n", Plain(f.WokenBy))
	}
	section("Category: "+f.Category, e.Rule...)
	if len(e.Links) == 0 {
		section("Links", "It follows no function, and none follows it.")
	} else {
		section("Links", e.Links...)
	}
	var depths []string
	for _, depth := range f.Depths {
		if depth.Usable {
			depths = append(depths, depth.Name+": yes")
		} else {
			depths = append(depths, depth.Name+": no, because "+depth.Why)
		}
	}
	section("Depths", depths...)
	section("Next", e.Next)
	_, err := io.WriteString(w, text.String())
	return err
}

// Print writes the function's state in one line.
func (f Function) Print(w io.Writer) error {
	_, err := fmt.Fprintf(w, "%s is %s, and holds %s (%s when warm).\n", Plain(f.ID), f.State, mebibytes(f.MemoryBytes), mebibytes(f.WarmMemoryBytes))
	return err
}
