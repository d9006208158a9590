package replay

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"sync"
	"time"
	"unicode/utf8"

	"github.com/spes/spes/internal/words"
)

// writeJSON writes the outcome as one JSON object.
func (o *Outcome) writeJSON(w io.Writer) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(o)
}

// writeTable writes the outcome for a terminal.
func (o *Outcome) writeTable(w io.Writer) error {
	var text bytes.Buffer
	o.Verdict.print(&text)
	fmt.Fprintf(&text, "\n%s\n\n", o.Trace.sentence())
	o.scores().print(&text)
	if !o.swept() {
		text.WriteString("\n")
		o.categories().print(&text)
	}
	fmt.Fprintf(&text, "\n%s\n", legend)
	_, err := text.WriteTo(w)
	return err
}

const legend = `P50, P75 and P90 are percentiles of the functions' cold-start rates. Waste is idle loaded slots.
Memory is the mean number of loaded functions, and EMCR the share of it that served calls.`

func (o *Outcome) swept() bool { return len(o.Results) > 0 && o.Results[0].Setting != "" }

func (s Summary) sentence() string {
	sentence := fmt.Sprintf("%s; %s of %v trained and %s scored",
		words.Count(s.Functions, "function"), words.Count(s.TrainingSlots, "slot"), time.Duration(s.SlotSeconds*1e9).Round(time.Microsecond), words.Number(s.ScoredSlots))
	if s.MemoryBudgetBytes > 0 {
		sentence += "; memory budget " + mebibytes(float64(s.MemoryBudgetBytes))
	}
	if s.KeepWarm {
		sentence += "; idle functions kept warm within it"
	}
	return sentence + "."
}

// grid is a table for the terminal and the report alike. Its first Labels columns are text.
type grid struct {
	Labels int
	Head   []string
	Rows   [][]string
}

func (o *Outcome) scores() grid {
	g := grid{Labels: 1, Head: []string{"Policy"}}
	if o.swept() {
		g = grid{Labels: 2, Head: []string{"Policy", "Setting"}}
	}
	g.Head = append(g.Head, "Cold starts", "P50", "P75", "P90", "Never cold", "Always cold", "Waste", "Memory", "EMCR", "Decision")
	sized := false
	for _, r := range o.Results {
		sized = sized || r.MeanMemoryBytes > 0
	}
	if sized {
		g.Head = append(g.Head, "Mean size", "Idle size", "Peak plan")
	}
	for _, r := range o.Results {
		row := append([]string{r.Policy, r.Setting}[:g.Labels],
			words.Number(r.ColdStarts), rate(r.CSRP50), rate(r.CSRP75), rate(r.CSRP90), percent(r.NeverCold), percent(r.AlwaysCold),
			words.Number(r.WastedMemoryTime), fmt.Sprintf("%.1f", r.MeanMemory), percent(r.EMCR), fmt.Sprintf("%.1fµs", r.DecisionSeconds*1e6))
		if sized {
			row = append(row, mebibytes(r.MeanMemoryBytes), mebibytes(r.MeanWastedBytes), mebibytes(float64(r.PeakPlannedBytes)))
		}
		g.Rows = append(g.Rows, row)
	}
	return g
}

func (o *Outcome) categories() grid {
	g := grid{Labels: 2, Head: []string{"Policy", "Category", "Functions", "Invocations", "Cold starts", "P75", "Waste"}}
	for _, r := range o.Results {
		for _, c := range r.Categories {
			g.Rows = append(g.Rows, []string{
				r.Policy, c.Name, words.Number(c.Functions), words.Number(c.Invocations), words.Number(c.ColdStarts), rate(c.CSRP75), words.Number(c.WastedMemoryTime),
			})
		}
	}
	return g
}

func (g grid) print(text *bytes.Buffer) {
	rows := append([][]string{g.Head}, g.Rows...)
	widths := make([]int, len(g.Head))
	for _, row := range rows {
		for i, cell := range row {
			widths[i] = max(widths[i], utf8.RuneCountInString(cell))
		}
	}
	for _, row := range rows {
		cells := make([]string, len(row))
		for i, cell := range row {
			width := widths[i]
			if i < g.Labels {
				width = -width
			}
			cells[i] = fmt.Sprintf("%*s", width, cell)
		}
		text.WriteString(strings.Join(cells, "  ") + "\n")
	}
}

func rate(r float64) string { return fmt.Sprintf("%.3f", r) }

func percent(share float64) string { return fmt.Sprintf("%.1f%%", 100*share) }

// progress returns a function for ReadOptions or Options that writes a line every few seconds,
// and so nothing in a short run. Without a total, it counts bytes.
func progress(w io.Writer, activity string) func(done, total int) {
	var mutex sync.Mutex // guards last and w
	last := time.Now()
	return func(done, total int) {
		mutex.Lock()
		defer mutex.Unlock()
		if time.Since(last) < 3*time.Second {
			return
		}
		if last = time.Now(); total > 0 {
			fmt.Fprintf(w, "%s: %d%%\n", activity, 100*done/total)
		} else {
			fmt.Fprintf(w, "%s: %s\n", activity, mebibytes(float64(done)))
		}
	}
}
