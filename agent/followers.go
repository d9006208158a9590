package agent

import (
	"time"

	"github.com/spes/spes/state/history"
)

// follower is all that the wake path needs to preload a function for its leader.
type follower struct {
	instances []instance
	lag       int
	bytes     int64
}

// publishFollowers hands the policy's links to the wake path, by the leader's name.
func (a *agent) publishFollowers() map[string][]follower {
	followers := map[string][]follower{}
	for _, link := range a.links {
		leader, f := a.byID[link.Leader], a.byID[link.Follower]
		followers[leader.Name] = append(followers[leader.Name], follower{f.instances, link.Lag, f.WarmBytes})
	}
	a.followers.Store(&followers)
	return followers
}

// called runs on the wake path, at a leader's first call of a slot.
func (a *agent) called(leader string) {
	a.gossip.announce(leader)
	for _, f := range (*a.followers.Load())[leader] {
		a.preloadFollower(f, "a call of "+leader)
	}
}

// preloadFollower keeps a follower through its lag, and for at least a slot. It does not block.
func (a *agent) preloadFollower(f follower, why string) {
	until := a.endOfSlot(f.lag)
	if soonest := time.Now().Add(a.slotTime); until.Before(soonest) {
		until = soonest
	}
	for _, i := range f.instances {
		if i.Snapshot().State.Asleep() && a.room.Add(-f.bytes) < 0 {
			a.room.Add(f.bytes)
			continue
		}
		i.Preload(why, until)
	}
}

// endOfSlot returns when the slot that is ahead slots from now ends, on the clock that cannot step.
func (a *agent) endOfSlot(ahead int) time.Time {
	now := a.wall()
	end := (history.SlotAt(now, a.slotTime) + history.Slot(ahead) + 1).Start(a.slotTime)
	return time.Now().Add(end.Sub(now))
}
