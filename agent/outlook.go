package agent

import (
	"fmt"
	"time"

	"github.com/spes/spes/agent/internal/planner"
	"github.com/spes/spes/agent/lifecycle"
	"github.com/spes/spes/internal/words"
	"github.com/spes/spes/state/history"
)

// situation is all that bears on a function's next step, at one moment.
type situation struct {
	view lifecycle.Snapshot
	// noHibernate and noStop say why it cannot sleep in that way, or are empty.
	noHibernate, noStop       string
	clock                     clock
	slot, nextCall, keepUntil history.Slot
	// called is for the slot under way, and loaded is the policy's decision for it.
	called, loaded bool
	// noRoom is set when the budget or the reserve would not admit a preload of it.
	dryRun, keepWarm, noRoom bool
	stopAfter                int
	// why is set where the planner overrules the policy.
	why planner.Reason
}

func (s situation) stopAsked() bool {
	return s.view.Evict == lifecycle.DepthStop || s.view.Evict == lifecycle.DepthAuto && s.stopAfter > 0
}

func (s situation) timeOfDay(slot history.Slot) string {
	return s.clock.timeOf(slot).Format(time.TimeOnly)
}

func (s situation) prediction() string {
	switch due := s.clock.timeOf(s.nextCall); {
	case s.nextCall == 0:
		return "No call is predicted."
	case s.nextCall > s.slot:
		wait := max(0, due.Sub(s.clock.wall())).Round(min(time.Second, s.clock.slotLength))
		return fmt.Sprintf("The next call is predicted for %s, in %s.", due.Format(time.DateTime), words.Span(wait))
	case s.called:
		return "The call that was predicted has come."
	default:
		return fmt.Sprintf("The next call is predicted for now, before %s.", s.timeOfDay(s.slot+1))
	}
}

// outlook says why the function is in its state, and what happens next. Each case gives both
// answers, so that they cannot disagree.
func (s situation) outlook() (reason, next string) {
	then := "Then it sleeps, unless it is called or the policy keeps it."
	switch {
	case s.dryRun:
		then = "Even then it stays warm, because this is a dry run."
	case s.keepWarm:
		then = "Then keep_warm holds it until its memory is needed."
	}
	staysUntil := func(slot history.Slot) string {
		return fmt.Sprintf("It stays warm until at least %s. %s", s.timeOfDay(slot), then)
	}
	switch view := s.view; {
	case view.State.Asleep() && s.why != "":
		return string(s.why), s.nextAsleep()
	case view.State.Asleep():
		return view.Reason, s.nextAsleep()
	case view.State != lifecycle.Warm:
		return view.Reason, "The agent does not start or resume it."
	case s.noHibernate != "":
		return s.noHibernate, "It stays warm for as long as that holds."
	case !view.Wanted && s.dryRun:
		return "this is a dry run, or it would be put to sleep", "It stays warm."
	case !view.Wanted && view.Leaving:
		return "it is being put to sleep", "A call wakes it."
	case !view.Wanted:
		return view.Reason, "It is due to sleep, and sleeps as soon as nothing stands in the way."
	case s.slot < s.keepUntil && !s.called:
		return "its last call is not known, so it is kept for " + s.clock.span(keepAliveSlots), staysUntil(s.keepUntil)
	case s.called:
		return "it has been called since " + s.timeOfDay(s.slot), staysUntil(s.slot + 1)
	case s.loaded:
		return "the policy keeps it warm", staysUntil(s.slot + 1)
	case s.why != "" && !view.Held:
		return string(s.why), "It stays warm for as long as that holds."
	case view.Held:
		return "it was preloaded", "It stays warm until the preload has run its time. " + then
	default:
		return "it is kept for the policy's next decision", staysUntil(s.slot + 1)
	}
}

func (s situation) nextAsleep() string {
	wake := "A call wakes it."
	switch {
	case s.view.Wanted:
		return "It is about to be woken."
	case s.nextCall > s.slot && s.noRoom:
		wake = "There is no memory to spare for a preload. " + wake
	case s.nextCall > s.slot:
		wake = "The policy may preload it for that, and a call before then wakes it."
	}
	distant := s.nextCall == 0 || s.nextCall-s.slot > history.Slot(s.stopAfter)
	if s.view.State == lifecycle.Hibernated && s.view.Evict == lifecycle.DepthAuto && s.stopAfter > 0 && s.noStop == "" && distant {
		return wake + " After " + s.clock.span(s.stopAfter) + " asleep it is stopped."
	}
	return wake
}
