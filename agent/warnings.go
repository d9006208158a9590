package agent

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/agent/internal/paging"
	"github.com/spes/spes/internal/words"
)

const noSwapWarning = "there is no free swap, so LITTLE MEMORY CAN BE FREED: a function's heap stays in RAM while it hibernates. " +
	"Add swap on disk with `systemctl enable --now spes-swap`, or compressed in RAM with `systemctl enable --now spes-zram`"

// labelWarnings bounds the warnings of one mistake that was made on many containers.
const labelWarnings = 10

// warnings goes by the functions' last measurement.
func (a *agent) warnings(node paging.NodeMemory, report paging.NodeReport) []api.Warning {
	warnings := []api.Warning{}
	warn := func(kind api.WarningKind, messages ...string) {
		for _, message := range messages {
			warnings = append(warnings, api.Warning{Kind: kind, Message: message})
		}
	}
	if err := a.fleet.Connected(); err != nil {
		warn(api.WarnContainerd, "nothing is evicted while containerd cannot be reached: "+err.Error())
	}
	if a.host.probesErr != nil {
		warn(api.WarnProbes, "without eBPF the agent learns from task starts alone, and evicts nothing: "+a.host.probesErr.Error())
	}
	if node.HasSwap() {
		warn(api.WarnSwap, a.keptFromSwap()...)
	} else {
		warn(api.WarnSwap, noSwapWarning)
	}
	if report.WriteBudget > 0 && report.WriteBudgetLeft < report.WriteBudget/100 {
		warn(api.WarnSwap, fmt.Sprintf("the budget for writes to swap, %s a day, is used up, so functions stay warm for longer; raise swap_writes_per_day, or use zram",
			words.Size(report.WriteBudget)))
	}
	if a.clock.since(a.planning.lastWithin) > time.Minute {
		warn(api.WarnMemory, "for over a minute the budget or the reserve has not been met: what holds the memory is busy, pinned, cannot be paged out, or is no function")
	}
	if damage := a.recorder.store.Damage(); damage != "" {
		warn(api.WarnStore, damage)
	}
	if err := a.recorder.trouble(); err != nil {
		warn(api.WarnStore, "the history is not being saved: "+err.Error())
	}
	if at := a.calendar.steppedAt; !at.IsZero() && a.clock.since(at) < time.Hour {
		warn(api.WarnClock, fmt.Sprintf("the clock stepped by %v; that time counts as unobserved", a.calendar.steppedBy))
	}
	mistakes := a.fleet.Mislabelled()
	if more := len(mistakes) - labelWarnings; more > 0 {
		mistakes = append(mistakes[:labelWarnings], "and "+words.Count(more, "more wrong label"))
	}
	warn(api.WarnLabels, mistakes...)
	return warnings
}

// keptFromSwap has a sentence for each reason why functions cannot use the node's swap.
func (r *roster) keptFromSwap() (sentences []string) {
	names := map[string][]string{}
	for f := range r.functions() {
		if why := f.size.noSwap; why != "" {
			names[why] = append(names[why], f.Name)
		}
	}
	for _, why := range slices.Sorted(maps.Keys(names)) {
		sentences = append(sentences, fmt.Sprintf("almost nothing can be freed from %s: %s", words.Some(names[why]), why))
	}
	return sentences
}
