package agent

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/agent/lifecycle"
	"github.com/spes/spes/state/history"
)

const noSwapWarning = "there is no free swap, so hibernation frees only page cache: a function's heap stays in RAM, " +
	"and that is usually most of it. Add swap; spes-zram.service is one way"

// Status implements api.Viewer.
func (a *agent) Status() api.Status {
	node := a.nodeMemory()
	a.mu.Lock()
	defer a.mu.Unlock()
	a.collect()
	status := api.Status{
		Version: Version(), Policy: a.config.Policy, SlotSeconds: a.slotTime.Seconds(), DryRun: a.config.DryRun,
		Started: a.started, Warnings: a.warnings(node), Functions: []api.Function{},
		Memory: api.Memory{BudgetBytes: a.config.MemoryBudget.Of(node.Total)},
		Health: api.Health{WakePathAlive: a.wakePathAlive(), DetachedProbes: a.fleet.DetachedProbes(), StoreBytes: a.recorder.store.Size()},
	}
	status.Health.StoreWrites, status.Health.StoreFailures = a.recorder.counts()
	if a.probes != nil {
		status.Health.LostEvents = a.probes.LostEvents()
	}
	a.gossip.report(&status)
	var sleepersSwap int64
	for f := range a.functions() {
		if !f.listed(a.slot) {
			continue
		}
		described, swapped := a.describe(f, false)
		status.Functions = append(status.Functions, described)
		status.Memory.HeldBytes += described.MemoryBytes
		if f.view.State.Asleep() {
			status.Memory.FreedBytes += max(0, described.WarmMemoryBytes-described.MemoryBytes)
			sleepersSwap += swapped
		}
	}
	status.Memory.SwapRAMBytes = node.RAMBehind(sleepersSwap)
	status.Memory.FreedBytes -= status.Memory.SwapRAMBytes
	slices.SortFunc(status.Functions, func(x, y api.Function) int { return strings.Compare(x.ID, y.ID) })
	return status
}

// wakePathAlive is true without probes, since then nothing is put to sleep.
func (a *agent) wakePathAlive() bool { return a.probes == nil || a.probes.Alive() }

func (a *agent) describe(f *function, survey bool) (_ api.Function, swapped int64) {
	belief := a.policy.Describe(f.ID)
	described := api.Function{
		ID: f.Name, State: string(f.view.State), Category: belief.Category, App: f.App, Trigger: f.Trigger,
		Wanted: f.view.Wanted, Invocations: f.Invocations, ColdStarts: f.ColdStarts, KeepAliveColdStarts: f.KeepAliveColdStarts,
		PreloadsUsed: f.PreloadsUsed, PreloadsWasted: f.PreloadsWasted,
		LastCall: a.timeOf(f.LastCall), NextCall: a.timeOf(belief.NextCall),
		WarmMemoryBytes: f.WarmBytes, Reason: f.view.Reason, WokenBy: f.view.WokenBy,
	}
	if f.thisSlot.Calls > 0 {
		described.LastCall = a.timeOf(a.slot)
	}
	described.MemoryBytes, swapped = f.memory()
	if f.view.State == lifecycle.Warm {
		described.WarmMemoryBytes = described.MemoryBytes + swapped
		if f.view.Wanted {
			described.Reason = a.whyWarm(f)
		}
	} else if f.view.WarmBytes > 0 {
		described.WarmMemoryBytes = f.view.WarmBytes * int64(len(f.instances))
	}
	hibernate, stop := "it has no container", "it has no container"
	if len(f.instances) > 0 {
		hibernate, stop = f.instances[0].Depths(survey)
	}
	described.Depths = []api.Depth{
		{Name: string(lifecycle.DepthHibernate), Usable: hibernate == "", Why: hibernate},
		{Name: string(lifecycle.DepthStop), Usable: stop == "", Why: stop},
	}
	return described, swapped
}

func (a *agent) timeOf(slot history.Slot) time.Time {
	if slot == 0 {
		return time.Time{}
	}
	return slot.Start(a.slotTime)
}

func (a *agent) warnings(node lifecycle.NodeMemory) []api.Warning {
	warnings := []api.Warning{}
	warn := func(kind api.WarningKind, message string) {
		warnings = append(warnings, api.Warning{Kind: kind, Message: message})
	}
	if err := a.fleet.Connected(); err != nil {
		warn(api.WarnContainerd, "nothing is evicted while containerd cannot be reached: "+err.Error())
	}
	if a.probesErr != nil {
		warn(api.WarnProbes, "without eBPF the agent learns from task starts alone, and evicts nothing: "+a.probesErr.Error())
	} else if a.probes != nil && a.probes.SignalError() != nil {
		warn(api.WarnProbes, "a signal will not wake a hibernated function: "+a.probes.SignalError().Error())
	}
	if !node.HasSwap() {
		warn(api.WarnSwap, noSwapWarning)
	}
	if time.Since(a.lastWithin) > time.Minute && a.room.Load() < 0 {
		warn(api.WarnMemory, "for over a minute the budget or the reserve has not been met: what holds the memory is busy, pinned, cannot be paged out, or is no function")
	}
	if damage := a.recorder.store.Damage(); damage != "" {
		warn(api.WarnStore, damage)
	}
	if err := a.recorder.trouble(); err != nil {
		warn(api.WarnStore, "the history is not being saved: "+err.Error())
	}
	if step := a.clockStep; !step.at.IsZero() && time.Since(step.at) < time.Hour {
		warn(api.WarnClock, fmt.Sprintf("the clock stepped by %v; that time counts as unobserved", step.by.Round(time.Millisecond)))
	}
	return warnings
}

// Timeline implements api.Viewer.
func (a *agent) Timeline() api.Timeline {
	a.mu.Lock()
	defer a.mu.Unlock()
	timeline := api.Timeline{End: a.timeOf(a.slot), Functions: map[string]string{}}
	for f := range a.functions() {
		if f.listed(a.slot) {
			timeline.Functions[f.Name] = string(f.marks)
		}
	}
	return timeline
}
