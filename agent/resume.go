package agent

import (
	"math"
	"runtime/debug"
	"slices"
	"time"

	"github.com/spes/spes/agent/policy"
	"github.com/spes/spes/agent/policy/budget"
	"github.com/spes/spes/agent/policy/catalog"
	"github.com/spes/spes/state/history"
)

// begin loads the stored functions and their history.
func (a *agent) begin() {
	for _, stored := range a.recorder.functions() {
		a.place(stored)
	}
	a.lastTick, a.lastWall = time.Now(), a.wall()
	a.resume(history.SlotAt(a.lastWall, a.slotTime))
}

// resume takes up the work at slot, after a time that was not watched.
func (a *agent) resume(slot history.Slot) {
	a.slot, a.partial = slot, true
	fromTheFuture := false
	_ = a.recorder.flush()
	a.recorder.frames(slot, math.MaxInt64, func(frame history.Frame) {
		if fromTheFuture = frame.Slot > slot; !fromTheFuture {
			// This slot will be written again, so its calls are carried over.
			for _, call := range a.known(frame).Calls {
				a.byID[call.ID].thisSlot.Calls += uint64(call.Count)
			}
		}
	})
	for f := range a.functions() {
		f.Since, f.LastCall, f.seen, f.marks = min(f.Since, slot), min(f.LastCall, slot), min(f.seen, slot), nil
	}
	// What was learned under a clock that ran ahead is about slots that have yet to come.
	a.relearn(!fromTheFuture)
}

// relearn makes a new policy and gives it the stored history, and with restore what the last
// one had learned.
func (a *agent) relearn(restore bool) {
	// The settings have been validated.
	a.inner, _ = catalog.New(a.config.Policy, a.config.Policies())
	a.policy, a.links = budget.New(a.inner, budget.Settings{
		Bytes: a.config.MemoryBudget.Of(a.nodeMemory().Total), KeepWarm: a.config.KeepWarm,
	}), nil
	for f := range a.functions() {
		f.loaded = false
		a.policy.Add(f.ID, f.Function.Function)
	}
	a.halfLearned = a.recorder.flush() != nil
	if keeper, ok := a.inner.(policy.Keeper); ok && restore {
		for _, record := range a.recorder.records(a.config.Policy) {
			if err := keeper.Restore(policy.Record{Key: record.Key, Value: record.Value}); err != nil {
				a.log.Debug("learning a record again", "key", record.Key, "error", err)
			}
		}
	}
	a.recorder.frames(a.slot-history.Slot(a.config.History), a.slot, func(frame history.Frame) { a.observe(a.known(frame)) })
	// So that status can tell the categories at once. The containers hear at the next slot.
	a.weigh()
	a.decide(a.slot)
	debug.FreeOSMemory()
}

// known drops the calls of functions that are forgotten here and not yet in the store.
func (a *agent) known(frame history.Frame) history.Frame {
	frame.Calls = slices.DeleteFunc(frame.Calls, func(call history.Call) bool {
		return int(call.ID) >= len(a.byID) || a.byID[call.ID] == nil
	})
	return frame
}
