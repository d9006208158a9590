package agent

import "sync/atomic"

// chains preloads, on the wake path, the functions that are called after another. It is safe
// from any goroutine, and never blocks.
type chains struct {
	clock clock
	room  *room
	// after holds them by the name of the function that is called first.
	after atomic.Pointer[map[string][]preloadTarget]
}

// preloadTarget is all that the wake path needs to preload a function.
type preloadTarget struct {
	instances []instance
	// lag is how many slots ahead its call may be.
	lag int
	// bytes is what one of its instances holds awake.
	bytes int64
}

func newChains(clock clock, room *room) *chains {
	c := &chains{clock: clock, room: room}
	c.after.Store(&map[string][]preloadTarget{})
	return c
}

// publish hands the policy's links to the wake path.
func (c *chains) publish(l *learner) {
	after := map[string][]preloadTarget{}
	for _, link := range l.links {
		first := l.byID[link.Leader].Name
		after[first] = append(after[first], l.byID[link.Follower].asTarget(link.Lag))
	}
	c.after.Store(&after)
}

func (c *chains) startsAt(name string) bool { return len((*c.after.Load())[name]) > 0 }

// called takes a function's first call of a slot.
func (c *chains) called(name string) {
	for _, target := range (*c.after.Load())[name] {
		c.preload(target, "a call of "+name)
	}
}

// preload keeps a function through its lag, and for at least a slot.
func (c *chains) preload(target preloadTarget, why string) {
	until := c.clock.endOfSlot(target.lag)
	if soonest := c.clock.steady().Add(c.clock.slotLength); until.Before(soonest) {
		until = soonest
	}
	for _, i := range target.instances {
		if !i.Snapshot().State.Asleep() || c.room.take(target.bytes) {
			i.Preload(why, until)
		}
	}
}
