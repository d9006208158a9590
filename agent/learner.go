package agent

import (
	"log/slog"
	"math"
	"runtime/debug"
	"slices"
	"time"

	"github.com/spes/spes/agent/config"
	"github.com/spes/spes/agent/lifecycle"
	"github.com/spes/spes/agent/policy"
	"github.com/spes/spes/agent/policy/budget"
	"github.com/spes/spes/agent/policy/catalog"
	"github.com/spes/spes/state"
	"github.com/spes/spes/state/history"
)

// learner drives the policy over the roster's functions, as the simulator does.
type learner struct {
	roster
	recorder *recorder
	log      *slog.Logger
	policy   policy.Policy
	costs    budget.MeanCost
	// policyName is also the space of its records in the store.
	policyName string
	// links includes those that trials has dropped.
	links  []policy.Link
	trials *trials
	// halfLearned is set while the policy lacks history that the disk would not give or take.
	halfLearned bool
	// forgotten is what the store has yet to be told.
	forgotten state.Batch
}

func newLearner(recorder *recorder, log *slog.Logger, dryRun bool) *learner {
	return &learner{roster: roster{byName: map[string]*function{}, dryRun: dryRun}, recorder: recorder, log: log, trials: newTrials()}
}

// collect matches containers to functions, and takes their tallies.
func (l *learner) collect(instances []instance, slot history.Slot, now time.Time) {
	for f := range l.functions() {
		f.clearInstances()
	}
	for _, i := range instances {
		view, tally := i.Snapshot(), i.Take()
		if view.State == lifecycle.Absent && tally == (lifecycle.Tally{}) {
			continue
		}
		f := l.enrol(view.Function, slot)
		if f.App != view.App || f.Trigger != view.Trigger {
			f.App, f.Trigger, f.unsaved = view.App, view.Trigger, true
			l.policy.Add(f.ID, f.Function.Function)
		}
		f.seen = slot
		f.addInstance(i, view)
		f.count(tally, now)
		f.rehearsal.count(tally.Calls-min(tally.Calls, tally.Starts), view.Held, slot)
	}
}

// forgetGone forgets the functions that have had no container since before the given slot.
func (l *learner) forgetGone(before history.Slot) {
	for _, f := range l.dropGone(before) {
		l.policy.Remove(f.ID)
		l.trials.forget(f.Name)
		l.costs.Replace(f.weighed, policy.Cost{})
		l.forgotten.Forget = append(l.forgotten.Forget, f.ID)
		l.forgotten.Records = append(l.forgotten.Records, state.Record{Space: l.policyName, Key: f.Name})
	}
}

func (l *learner) observe(frame history.Frame) {
	l.policy.Observe(frame)
	for _, call := range frame.Calls {
		l.byID[call.ID].loaded = true
	}
}

// weigh tells the policy what each function cost when it was last measured.
func (l *learner) weigh(gossiping bool) {
	sharer, shares := l.policy.(policy.Sharer)
	weigher, weighs := l.policy.(policy.Weigher)
	for f := range l.functions() {
		cost := f.cost()
		cost.Borrowed = gossiping && shares && sharer.Profile(f.ID).Borrowed()
		l.costs.Replace(f.weighed, cost)
		if f.weighed = cost; weighs {
			weigher.Weigh(f.ID, cost)
		}
	}
}

// decide returns the functions that the policy has just loaded.
func (l *learner) decide(slot history.Slot) (preloads []history.ID) {
	for _, change := range l.policy.Decide(slot) {
		if l.byID[change.ID].loaded = change.Load; change.Load {
			preloads = append(preloads, change.ID)
		}
	}
	if linker, ok := l.policy.(policy.Linker); ok {
		l.links = linker.Links()
	}
	if overrulable, ok := l.policy.(interface{ Overrule([]policy.Link) }); ok {
		overrulable.Overrule(slices.DeleteFunc(slices.Clone(l.links), func(link policy.Link) bool { return !l.dropped(link) }))
	}
	return preloads
}

func (l *learner) dropped(link policy.Link) bool {
	leader, follower := l.byID[link.Leader], l.byID[link.Follower]
	return leader == nil || follower == nil || l.trials.dropped(leader.Name, follower.Name)
}

func (l *learner) heldLinks() []policy.Link {
	return slices.DeleteFunc(slices.Clone(l.links), l.dropped)
}

// unsaved returns all that the store has yet to be told, but for frames.
func (l *learner) unsaved() state.Batch {
	batch := l.forgotten
	l.forgotten, batch.Records = state.Batch{}, append(batch.Records, l.trials.unsaved()...)
	for f := range l.functions() {
		if f.unsaved {
			batch.Functions, f.unsaved = append(batch.Functions, f.Function), false
		}
	}
	if keeper, ok := l.policy.(policy.Keeper); ok && !l.halfLearned {
		for _, record := range keeper.Save() {
			batch.Records = append(batch.Records, state.Record{Space: l.policyName, Key: record.Key, Value: record.Value})
		}
	}
	return batch
}

// rewind readies the functions for slot, after a time that was not observed. It reports whether
// the store holds later slots, as a clock that ran ahead leaves it.
func (l *learner) rewind(slot history.Slot) (fromTheFuture bool) {
	_ = l.recorder.flush()
	l.recorder.frames(slot, math.MaxInt64, func(frame history.Frame) {
		if fromTheFuture = frame.Slot > slot; !fromTheFuture {
			// This slot will be written again, so its calls are carried over.
			for _, call := range l.known(frame).Calls {
				l.byID[call.ID].thisSlot.Calls += uint64(call.Count)
			}
		}
	})
	for f := range l.functions() {
		f.Since, f.LastCall, f.seen, f.marks = min(f.Since, slot), min(f.LastCall, slot), min(f.seen, slot), nil
	}
	return fromTheFuture
}

// rebuild makes a new policy and gives it the stored history up to slot, and with restore what
// the last one had learned.
func (l *learner) rebuild(settings config.Config, slot history.Slot, restore bool) {
	// The settings have been validated.
	l.policy, _ = catalog.New(settings.Policy, settings.Policies())
	l.policyName, l.links = settings.Policy, nil
	for f := range l.functions() {
		f.loaded = false
		l.policy.Add(f.ID, f.Function.Function)
	}
	l.halfLearned = l.recorder.flush() != nil
	if keeper, ok := l.policy.(policy.Keeper); ok && restore {
		for _, record := range l.recorder.records(l.policyName) {
			if err := keeper.Restore(policy.Record{Key: record.Key, Value: record.Value}); err != nil {
				l.log.Debug("learning a record again", "key", record.Key, "error", err)
			}
		}
	}
	l.recorder.frames(slot-history.Slot(settings.History), slot, func(frame history.Frame) { l.observe(l.known(frame)) })
	debug.FreeOSMemory()
}

// wishTimers wants the timers that are due in the given slot. A policy may load a function for the
// slot of its call alone, but timers fire in a slot's first moments, and many at once. The next
// decision confirms the preload or undoes it.
func (l *learner) wishTimers(due history.Slot) {
	for f := range l.functions() {
		if belief := l.policy.Describe(f.ID); belief.NextCall == due && belief.OnTimer() {
			if f.chance = 1; !f.wish.Load {
				f.wish.Load, f.wish.Predicted, f.wish.Lead, f.newWish = true, true, false, true
			}
		}
	}
}
