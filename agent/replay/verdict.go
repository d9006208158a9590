package replay

import (
	"bytes"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/spes/spes/agent/policy/budget"
	"github.com/spes/spes/internal/words"
)

const keepAlivePolicy = "fixed"

// Verdict is what SPES would save, in an operator's terms.
type Verdict struct {
	Headline string `json:"headline"`
	// Calls counts those that were scored.
	Calls     int64  `json:"calls"`
	AlwaysOn  Choice `json:"always_on"`
	KeepAlive Choice `json:"keep_alive"`
	// PlainSwap has no agent, and a limit of as much memory as the advised choice holds.
	PlainSwap Choice `json:"plain_swap"`
	// Best is the best of the other policies that were replayed, or else the keep-alive.
	Best Choice `json:"best"`
	// PredictionHelps is set when Best beats a keep-alive of any length.
	PredictionHelps bool   `json:"prediction_helps"`
	Advice          string `json:"advice"`
	// Config selects Best where it helps, and else the keep-alive.
	Config  string   `json:"config"`
	Caveats []string `json:"caveats"`
}

// Choice is one way to run the functions.
type Choice struct {
	Name        string  `json:"name"`
	Policy      string  `json:"policy,omitempty"`
	Setting     string  `json:"setting,omitempty"`
	MemoryBytes float64 `json:"memory_bytes"`
	// Waits counts the calls that find their function asleep.
	Waits int64 `json:"calls_that_wait"`
}

func choiceOf(r Result) Choice {
	return Choice{strings.TrimSpace("Policy " + r.Policy + " " + r.Setting), r.Policy, r.Setting, r.HeldBytes, r.ColdStarts}
}

// A difference within these margins is no gain. The few waits keep chance from deciding a small trace.
const memoryMargin, waitMargin, fewWaits = 1.02, 1.05, 2

func (c Choice) matches(other Choice) bool {
	return c.MemoryBytes <= memoryMargin*other.MemoryBytes && float64(c.Waits) <= waitMargin*float64(other.Waits)+fewWaits
}

// cost weighs memory and waits alike, each as a share of the keep-alive's.
func (c Choice) cost(keepAlive Choice) float64 {
	return c.MemoryBytes/keepAlive.MemoryBytes + float64(c.Waits+fewWaits)/float64(keepAlive.Waits+fewWaits)
}

// judge finds the best of the results. rivals holds a keep-alive of each length.
func (o Options) judge(outcome *Outcome, keepAlive Result, m *model, rivals []Choice, plainSwap func(bytes float64) Choice) Verdict {
	v := Verdict{Calls: keepAlive.Invocations, AlwaysOn: Choice{Name: "Always on", MemoryBytes: m.alwaysOn()}, KeepAlive: choiceOf(keepAlive)}
	v.KeepAlive.Name = "Keep-alive of " + words.Span(time.Duration(o.Settings.Fixed.KeepAlive)*o.Settings.Slot)
	if o.Budget != (budget.Settings{}) {
		rivals = nil
	}
	rivals = append(rivals, v.KeepAlive)
	v.Best = v.KeepAlive
	least := math.Inf(1)
	for _, r := range outcome.Results {
		c := choiceOf(r)
		cost := c.cost(v.KeepAlive)
		helps := cost < v.KeepAlive.cost(v.KeepAlive) && !slices.ContainsFunc(rivals, func(rival Choice) bool { return rival.matches(c) })
		// Of near equals the first stays, which is the default policy.
		if r.Policy != keepAlivePolicy && (helps && !v.PredictionHelps || helps == v.PredictionHelps && cost*memoryMargin < least) {
			v.Best, v.PredictionHelps, least = c, helps, cost
		}
	}
	v.PlainSwap = plainSwap(v.advised().MemoryBytes)
	v.word(outcome.Trace, m.basis)
	return v
}

func (v Verdict) advised() Choice {
	if v.PredictionHelps {
		return v.Best
	}
	return v.KeepAlive
}

// word puts the figures into sentences.
func (v *Verdict) word(trace Summary, basis string) {
	span := func(slots int) string { return words.Span(time.Duration(float64(slots) * trace.SlotSeconds * 1e9)) }
	if v.Calls == 0 {
		v.Headline = fmt.Sprintf("There is nothing to score: no call falls in the last %s, after the training.", strings.TrimPrefix(span(trace.ScoredSlots), "1 "))
		v.Caveats = []string{"Give a longer trace, or score more of this one with a lower --train-days."}
		return
	}
	chosen := v.advised()
	switch {
	case v.PredictionHelps:
		v.Advice = "To use it, write in /etc/spes/config.toml:"
	case v.Best == v.KeepAlive:
		v.Advice = "To use the keep-alive, write in /etc/spes/config.toml:"
	default:
		v.Advice = "Prediction does no better than a keep-alive on this traffic. Write in /etc/spes/config.toml:"
	}
	saving := "no saving"
	if percent := math.Floor(100 * (1 - ratio(chosen.MemoryBytes, v.AlwaysOn.MemoryBytes))); percent >= 1 {
		saving = fmt.Sprintf("%.0f%% less", percent)
	}
	v.Headline = fmt.Sprintf("SPES would hold %s where always-on holds %s (%s), and %s of %s would wait for a wake.",
		megabytes(chosen.MemoryBytes), megabytes(v.AlwaysOn.MemoryBytes), saving, words.Number(chosen.Waits), words.Count(v.Calls, "call"))
	v.Config = fmt.Sprintf("policy = %q", chosen.Policy)
	if chosen.Setting != "" {
		table, _, _ := strings.Cut(chosen.Policy, "-")
		v.Config += "\n[" + table + "]\n" + strings.NewReplacer(" ", "\n", "=", " = ").Replace(chosen.Setting)
	}
	v.Caveats = []string{fmt.Sprintf("This scores the last %s of %s; the policies learn from all that comes before.",
		strings.TrimPrefix(span(trace.ScoredSlots), "1 "), span(trace.TrainingSlots+trace.ScoredSlots)), basis}
	if trace.TrainingSlots == 0 {
		v.Caveats[0] = "This scores the whole " + span(trace.ScoredSlots) + ", with no time set aside to learn."
	}
	if slots := trace.TrainingSlots + trace.ScoredSlots; slots < 2*minutesPerDay && float64(slots)*trace.SlotSeconds < 2*day.Seconds() {
		v.Caveats[0] += " The trace is too short to learn from: daily patterns need two days or more, and a week is better."
	}
}

func (v Verdict) choices() []Choice {
	return slices.Compact([]Choice{v.AlwaysOn, v.PlainSwap, v.KeepAlive, v.Best})
}

func (v Verdict) waits(c Choice) string {
	if c.Waits == 0 {
		return "0"
	}
	share := percent(ratio(float64(c.Waits), float64(v.Calls)))
	if 1000*c.Waits < v.Calls {
		share = "<0.1%"
	}
	return words.Number(c.Waits) + " (" + share + ")"
}

func (v Verdict) print(text *bytes.Buffer) {
	text.WriteString(v.Headline + "\n\n")
	if v.Calls > 0 {
		g := grid{Labels: 1, Head: []string{"", "Memory", "Calls that wait"}}
		for _, c := range v.choices() {
			g.Rows = append(g.Rows, []string{c.Name, megabytes(c.MemoryBytes), v.waits(c)})
		}
		g.print(text)
		fmt.Fprintf(text, "\n%s\n\n    %s\n\n", v.Advice, strings.ReplaceAll(v.Config, "\n", "\n    "))
	}
	text.WriteString(strings.Join(v.Caveats, "\n") + "\n")
}

func megabytes(bytes float64) string { return words.Number(int64(math.Round(bytes/(1<<20)))) + " MB" }
