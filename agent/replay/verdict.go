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

const keepAlivePolicy, defaultPolicy = "fixed", "spes"

// Verdict is what SPES would save, in an operator's terms.
type Verdict struct {
	Headline string `json:"headline"`
	// Calls counts those that were scored.
	Calls     int64  `json:"calls"`
	AlwaysOn  Choice `json:"always_on"`
	KeepAlive Choice `json:"keep_alive"`
	// PlainSwap has no agent, and a limit of as much memory as the advised choice holds.
	PlainSwap Choice `json:"plain_swap"`
	// Default is what the agent does as it is installed.
	Default Choice `json:"default"`
	// Best is the best of the other policies that were replayed, or else the keep-alive.
	Best Choice `json:"best"`
	// PredictionHelps is set when Best beats a keep-alive of any length.
	PredictionHelps bool   `json:"prediction_helps"`
	Advice          string `json:"advice"`
	// Config selects Best where it helps, and else the keep-alive. It and Advice are empty for a trace that is too short.
	Config  string   `json:"config"`
	Caveats []string `json:"caveats"`
	// Functions lists all that were found, the busiest first.
	Functions []Found `json:"functions"`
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
func (o Options) judge(outcome *Outcome, keepAlive, installed Result, m *model, rivals []Choice, plainSwap func(bytes float64) Choice) Verdict {
	v := Verdict{Calls: keepAlive.Invocations, AlwaysOn: Choice{Name: "Always on", MemoryBytes: m.alwaysOn()}, KeepAlive: choiceOf(keepAlive)}
	v.KeepAlive.Name = "Keep-alive of " + words.Span(time.Duration(o.Settings.Fixed.KeepAlive)*o.Settings.Slot)
	v.Default = choiceOf(installed)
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
	chosen := v.KeepAlive
	if outcome.Trace.tooShort() {
		chosen, v.PredictionHelps = v.Default, false
	} else if v.PredictionHelps {
		chosen = v.Best
	}
	v.PlainSwap = plainSwap(chosen.MemoryBytes)
	v.word(chosen, outcome.Trace, m.basis)
	return v
}

func (s Summary) tooShort() bool {
	slots := s.TrainingSlots + s.ScoredSlots
	return slots < 2*minutesPerDay && float64(slots)*s.SlotSeconds < 2*day.Seconds()
}

// advise says how to get the choice that the headline is about.
func (v *Verdict) advise(chosen Choice) {
	switch {
	case chosen == v.Default:
		v.Advice = "That is the default, so /etc/spes/config.toml needs no change. It amounts to:"
	case v.PredictionHelps:
		v.Advice = "To use the policy " + chosen.Policy + ", write in /etc/spes/config.toml:"
	case v.Best == v.KeepAlive:
		v.Advice = "To use the keep-alive, write in /etc/spes/config.toml:"
	default:
		v.Advice = "Prediction does no better than a keep-alive on this traffic. Write in /etc/spes/config.toml:"
	}
	v.Config = fmt.Sprintf("policy = %q", chosen.Policy)
	if chosen.Setting != "" {
		table, _, _ := strings.Cut(chosen.Policy, "-")
		v.Config += "\n[" + table + "]\n" + strings.NewReplacer(" ", "\n", "=", " = ").Replace(chosen.Setting)
	}
	if chosen != v.Default {
		v.Headline += fmt.Sprintf(" As installed, it would hold %s, and %s would wait.", mebibytes(v.Default.MemoryBytes), words.Number(v.Default.Waits))
	}
}

// word puts the figures into sentences.
func (v *Verdict) word(chosen Choice, trace Summary, basis string) {
	span := func(slots int) string { return words.Span(time.Duration(float64(slots) * trace.SlotSeconds * 1e9)) }
	if v.Calls == 0 {
		v.Headline = fmt.Sprintf("There is nothing to score: no call falls in the last %s, after the training.", strings.TrimPrefix(span(trace.ScoredSlots), "1 "))
		v.Caveats = []string{"Give a longer trace, or score more of this one with a lower --train-days."}
		return
	}
	saving := "no saving"
	if percent := math.Floor(100 * (1 - ratio(chosen.MemoryBytes, v.AlwaysOn.MemoryBytes))); percent >= 1 {
		saving = fmt.Sprintf("%.0f%% less", percent)
	}
	v.Headline = fmt.Sprintf("SPES would hold %s where always-on holds %s (%s), and %s of %s would wait for a wake.",
		mebibytes(chosen.MemoryBytes), mebibytes(v.AlwaysOn.MemoryBytes), saving, words.Number(chosen.Waits), words.Count(v.Calls, "call"))
	v.Caveats = []string{fmt.Sprintf("This scores the last %s of %s; the policies learn from all that comes before.",
		strings.TrimPrefix(span(trace.ScoredSlots), "1 "), span(trace.TrainingSlots+trace.ScoredSlots)), basis}
	if trace.TrainingSlots == 0 {
		v.Caveats[0] = "This scores the whole " + span(trace.ScoredSlots) + ", with no time set aside to learn."
	}
	if trace.tooShort() {
		v.Caveats[0] += " The trace is too short to learn from, so no policy is advised: daily patterns need two days or more, and a week is better."
	} else {
		v.advise(chosen)
	}
}

func (v Verdict) choices() []Choice {
	installed := v.Default
	installed.Name = "Default (policy " + defaultPolicy + ")"
	choices := []Choice{v.AlwaysOn, v.PlainSwap, v.KeepAlive, installed}
	if v.Advice != "" && v.Best != v.KeepAlive && v.Best != v.Default {
		choices = append(choices, v.Best)
	}
	return choices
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
			g.Rows = append(g.Rows, []string{c.Name, mebibytes(c.MemoryBytes), v.waits(c)})
		}
		g.print(text)
		text.WriteString("\n")
	}
	if v.Advice != "" {
		fmt.Fprintf(text, "%s\n\n    %s\n\n", v.Advice, strings.ReplaceAll(v.Config, "\n", "\n    "))
	}
	v.found(mostPrinted).print(text)
	text.WriteString("\n")
	text.WriteString(strings.Join(v.Caveats, "\n") + "\n")
}

func mebibytes(bytes float64) string { return words.Number(int64(math.Round(bytes/(1<<20)))) + " MiB" }
