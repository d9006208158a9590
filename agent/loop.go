package agent

import (
	"context"
	"slices"
	"time"

	"github.com/spes/spes/agent/lifecycle"
	"github.com/spes/spes/state/history"
)

// begin loads the stored functions and their history.
func (a *agent) begin() {
	for _, stored := range a.recorder.functions() {
		a.place(stored)
	}
	a.trials.restore(a.recorder.records(trialSpace))
	a.resume(a.clock.slotNow())
}

// resume takes up the work at slot, after a time that was not observed.
func (a *agent) resume(slot history.Slot) {
	a.calendar.slot, a.calendar.partial = slot, true
	// What was learned under a clock that ran ahead is about slots that have yet to come.
	a.relearn(!a.rewind(slot))
}

// relearn starts the policy anew from the stored history, and with restore from what it had learned.
func (a *agent) relearn(restore bool) {
	a.rebuild(a.config, a.calendar.slot, restore)
	a.peak = nil
	// So that status can tell the categories at once. The containers hear at the next slot.
	a.weigh(a.gossip.on())
	a.decide(a.calendar.slot)
}

func (a *agent) loop(ctx context.Context) {
	for pause := shortestTick; ; {
		due := time.After(a.clock.untilDue())
		select {
		case <-ctx.Done():
			return
		case <-due:
		case <-time.After(pause):
		case <-a.host.moved:
			select {
			case <-due:
			case <-time.After(shortestTick):
			}
		}
		pause = a.tick()
	}
}

// tick returns the time until the next.
func (a *agent) tick() time.Duration {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.calendar.noteGaps(a.fleet)
	a.trials.settle(a.clock.steady())
	switch slot, stepped := a.calendar.read(); {
	case stepped:
		a.log.Warn("the clock has stepped; the time between counts as unobserved", "by", a.calendar.steppedBy)
		a.savePartialSlot()
		a.resume(slot)
		for f := range a.functions() {
			// A wrong date is no reason to forget a function.
			if f.seen, f.keepUntil = slot, 0; f.wish.Load {
				f.keepUntil = slot + keepAliveSlots + 1
			}
		}
	case slot > a.calendar.slot:
		a.turnSlot(slot)
	}
	if a.calendar.inHeadStart() {
		a.wishTimers(a.calendar.slot + 1)
	}
	a.plan()
	return a.planning.pause
}

// refresh brings the functions up to date with their containers.
func (a *agent) refresh() { a.collect(a.fleet.instances(), a.calendar.slot, a.clock.steady()) }

// turnSlot ends the slot under way and decides the next.
func (a *agent) turnSlot(next history.Slot) {
	a.refresh()
	node := a.host.memory()
	for f := range a.functions() {
		f.measure()
		f.sample(node)
	}
	if a.halfLearned && a.recorder.trouble() == nil {
		a.relearn(true)
	}
	// After a stall, nobody knows in which of the missed slots a call came.
	frame := a.endSlot(next-1, a.calendar.partial || next > a.calendar.slot+1)
	connected := a.fleet.Connected() == nil
	a.calendar.slot, a.calendar.partial = next, !connected
	a.observe(frame)
	a.fleet.Prune()
	// Without containerd the functions are unknown, not gone.
	if connected {
		a.gossip.share(frame, a.learner, a.room.Load())
		a.forgetGone(next - history.Slot(a.config.History))
	}
	a.weigh(a.gossip.on())
	a.apply(a.decide(next))
	a.save(frame)
}

// apply turns what the policy has decided into wishes.
func (a *agent) apply(preloads []history.ID) {
	a.chains.publish(a.learner)
	slot := a.calendar.slot
	for f := range a.functions() {
		if len(f.instances) == 0 {
			continue
		}
		belief := a.policy.Describe(f.ID)
		next := belief.NextCall
		f.chance, f.newWish, f.wish = belief.Chance, true, lifecycle.Wish{
			Load:      f.loaded || slot < f.keepUntil,
			Predicted: f.loaded && next == slot || slices.Contains(preloads, f.ID),
			Distant:   a.config.StopAfter > 0 && (next == 0 || next-slot > history.Slot(a.config.StopAfter)),
			NextCall:  a.clock.timeOf(next),
			Lead:      a.chains.startsAt(f.Name) || a.gossip.announces(f.Name),
		}
	}
}

// save hands the store frames, with all else that has changed, as one transaction.
func (a *agent) save(frames ...history.Frame) {
	batch := a.unsaved()
	batch.Frames, batch.Records = frames, append(batch.Records, a.gossip.unsaved()...)
	a.recorder.record(batch)
}

// savePartialSlot stores the calls of a slot whose end the agent will not see, and the sizes.
func (a *agent) savePartialSlot() {
	a.refresh()
	for f := range a.functions() {
		f.unsaved = f.unsaved || len(f.instances) > 0
	}
	a.save(a.endSlot(a.calendar.slot, true))
}
