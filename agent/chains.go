package agent

import (
	"sync/atomic"
	"time"
)

// chains preloads, on the wake path, the functions that are called after another. It is safe
// from any goroutine, and never blocks.
type chains struct {
	clock  clock
	room   *room
	trials *trials
	// after holds them by the name of the function that is called first.
	after atomic.Pointer[map[string][]preloadTarget]
}

// preloadTarget is all that the wake path needs to preload a function.
type preloadTarget struct {
	name      string
	instances []instance
	// calls is its count as the slot began.
	calls uint64
	// lag is how many slots ahead its call may be.
	lag int
	// bytes is what one of its instances holds awake.
	bytes int64
}

func (t preloadTarget) callsNow() (calls uint64) {
	for _, i := range t.instances {
		calls += i.Snapshot().Calls
	}
	return calls
}

func (t preloadTarget) wasCalled() bool { return t.callsNow() != t.calls }

func newChains(clock clock, room *room, trials *trials) *chains {
	c := &chains{clock: clock, room: room, trials: trials}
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
		c.follow(name, target, "a call of "+name)
	}
}

// follow preloads a function after its leader's call, and is false if that link has been dropped.
func (c *chains) follow(leader string, target preloadTarget, why string) bool {
	held := c.trials.begin(leader, target, c.clock.steady().Add(time.Duration(target.lag+1)*c.clock.slotLength))
	if held {
		c.preload(target, why)
	}
	return held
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
