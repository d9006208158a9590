package agent

import (
	"strings"
	"time"

	"github.com/spes/spes/state/history"
)

// headStart is how long before its slot a timer is preloaded.
func (a *agent) headStart() time.Duration { return min(a.slotTime/2, 10*time.Second) }

// untilDue is the time to the next thing that the loop must do on time.
func (a *agent) untilDue() time.Duration {
	now := a.wall()
	untilNext := (history.SlotAt(now, a.slotTime) + 1).Start(a.slotTime).Sub(now)
	if untilNext > a.headStart() {
		return untilNext - a.headStart()
	}
	return untilNext
}

// anticipate preloads the timers that are due in the next slot, late in this one. A policy may
// load a function for the slot of its call alone, but timers fire in a slot's first moments, and
// many at once. The next decision confirms the preload or undoes it.
func (a *agent) anticipate(now time.Time) {
	if a.anticipated == a.slot || (a.slot+1).Start(a.slotTime).Sub(now) > a.headStart() {
		return
	}
	a.anticipated = a.slot
	room := a.room.Load()
	for f := range a.functions() {
		if f.wish.Load || len(f.instances) == 0 || f.WarmBytes > room {
			continue
		}
		if belief := a.policy.Describe(f.ID); belief.NextCall == a.slot+1 && strings.HasSuffix(belief.Category, "regular") {
			room -= f.WarmBytes
			f.wish.Load, f.wish.Predicted, f.wish.Lead = true, true, false
			for _, i := range f.instances {
				i.Want(f.wish)
			}
		}
	}
}
