package agent

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/agent/internal/paging"
	"github.com/spes/spes/agent/internal/planner"
	"github.com/spes/spes/agent/internal/sizing"
	"github.com/spes/spes/agent/lifecycle"
	"github.com/spes/spes/agent/policy"
	"github.com/spes/spes/internal/words"
)

// Status implements api.Viewer.
func (a *agent) Status() api.Status {
	node, report := a.host.memory(), a.host.paging()
	a.mu.Lock()
	defer a.mu.Unlock()
	a.refresh()
	status := api.Status{
		Version: Version(), Policy: a.config.Policy, SlotSeconds: a.clock.slotLength.Seconds(), DryRun: a.config.DryRun,
		Started: a.calendar.started, Functions: []api.Function{},
		Swap: api.Swap{
			WrittenBytes: report.SwapWritten, BudgetBytes: report.WriteBudget, BudgetLeftBytes: report.WriteBudgetLeft,
			RequestSeconds: report.Request.Seconds(), MiBSeconds: report.MiB.Seconds(), Load: report.Load,
		},
		Health: api.Health{
			WakePathAlive: a.host.wakePathAlive(), LostEvents: a.host.lostEvents(),
			DetachedProbes: a.fleet.DetachedProbes(), StoreBytes: a.recorder.store.Size(),
		},
	}
	status.Health.StoreWrites, status.Health.StoreFailures = a.recorder.counts()
	memory := api.Memory{BudgetBytes: a.config.MemoryBudget.Of(node.Total), AgentBytes: report.Agent}
	var swapped int64
	advise := a.adviser(node, sizing.DefaultRatio)
	for f := range a.functions() {
		if f.listed(a.calendar.slot) {
			described, _ := a.describe(f, node, false)
			described.SuggestedRequestBytes = suggestedRequest(advise(f))
			status.Functions = append(status.Functions, described)
			memory.WarmBytes, memory.HeldBytes, swapped = memory.WarmBytes+f.size.warm, memory.HeldBytes+f.size.held, swapped+f.size.swapped
		}
	}
	slices.SortFunc(status.Functions, func(x, y api.Function) int { return strings.Compare(x.ID, y.ID) })
	status.Warnings, memory.SwapRAMBytes = a.warnings(node, report), node.RAMBehind(swapped)
	a.gossip.report(&status)
	if status.Memory = memory; status.DryRun {
		status.Estimate = nodeEstimate(status, node)
	} else {
		status.Memory.FreedBytes = memory.WarmBytes - memory.HeldBytes - memory.SwapRAMBytes - memory.AgentBytes
	}
	status.Verdict = verdict(status)
	return status
}

func verdict(status api.Status) string {
	if len(status.Functions) == 0 {
		return "No function is managed yet. Label a container spes.enable=true, or add a [[select]] rule to the config; faasd's functions need neither."
	}
	sentence := "SPES holds %s where always-on would hold %s (%s), and %s of %s waited for a wake."
	warm, freed := status.Memory.WarmBytes, status.Memory.FreedBytes
	var calls, waits uint64
	for _, f := range status.Functions {
		calls, waits = calls+f.Invocations, waits+f.ColdStarts
	}
	if e := status.Estimate; e != nil {
		sentence = "Estimate: SPES would hold %s where always-on holds %s (%s), and %s of %s would wait for a wake."
		warm, freed, calls, waits = e.WarmBytes, e.FreedBytes, e.Calls, e.ColdStarts
	}
	saving := "no saving"
	if share := 100 * float64(freed) / float64(max(1, warm)); share >= 1 {
		saving = fmt.Sprintf("%.0f%% less", share)
	}
	return fmt.Sprintf(sentence, words.Size(warm-freed), words.Size(warm), saving, words.Number(waits), words.Count(calls, "call"))
}

// describe measures a function, and returns it with what happens to it next. With survey it takes
// a new look at its sockets.
func (a *agent) describe(f *function, node paging.NodeMemory, survey bool) (_ api.Function, next string) {
	size, belief := f.measure(), a.policy.Describe(f.ID)
	hibernate, stop := f.refusals(survey)
	now := situation{
		view: f.view, noHibernate: hibernate, noStop: stop, clock: a.clock, slot: a.calendar.slot, nextCall: belief.NextCall,
		called: f.thisSlot.Calls > 0, loaded: f.wish.Load && f.loaded, keepUntil: f.keepUntil,
		dryRun: a.config.DryRun, keepWarm: a.config.KeepWarm, noRoom: f.why == planner.NoRoom || f.awakeBytes() > a.room.Load(), why: f.why, stopAfter: a.config.StopAfter,
	}
	described := api.Function{
		ID: f.Name, State: string(f.view.State), App: f.App, Trigger: f.Trigger, Replicas: len(f.instances),
		Category: belief.Category, Pattern: policy.Gloss(belief.Category), Wanted: f.view.Wanted, WokenBy: f.view.WokenBy,
		Invocations: f.Invocations, ColdStarts: f.ColdStarts, KeepAliveColdStarts: f.KeepAliveColdStarts,
		PreloadsUsed: f.PreloadsUsed, PreloadsWasted: f.PreloadsWasted,
		LastCall: a.clock.timeOf(f.LastCall), NextCall: a.clock.timeOf(belief.NextCall),
		MemoryBytes: size.held, WarmMemoryBytes: f.WarmBytes, WorkingSetBytes: size.workingSet,
		SparedBytes: size.spared, SwapWrittenBytes: size.written, WakeSeconds: f.Wake.Seconds(), StopAsked: now.stopAsked(), Estimate: f.estimate(a.clock, node),
		Depths: []api.Depth{
			{Name: string(lifecycle.DepthHibernate), Usable: hibernate == "", Why: hibernate},
			{Name: string(lifecycle.DepthStop), Usable: stop == "", Why: stop},
		},
	}
	for _, i := range f.instances {
		reading, _ := i.Reading()
		described.Answers, described.WaitedSeconds = described.Answers+reading.Answers, described.WaitedSeconds+reading.Waited.Seconds()
	}
	if now.called {
		described.LastCall = a.clock.timeOf(a.calendar.slot)
	}
	described.Reason, next = now.outlook()
	return described, now.prediction() + " " + next
}

// Timeline implements api.Viewer.
func (a *agent) Timeline() api.Timeline {
	a.mu.Lock()
	defer a.mu.Unlock()
	timeline := api.Timeline{End: a.clock.timeOf(a.calendar.slot), Functions: map[string]string{}}
	for f := range a.functions() {
		if f.listed(a.calendar.slot) {
			timeline.Functions[f.Name] = string(f.marks)
		}
	}
	return timeline
}
