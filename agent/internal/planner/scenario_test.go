package planner

import (
	"math/rand/v2"
	"testing"
	"time"
)

func many(count int, make func(at int) *modelled) (all []*modelled) {
	for at := range count {
		all = append(all, make(at))
	}
	return all
}

func fixed(limit int64) func(time.Duration) int64 {
	return func(time.Duration) int64 { return limit * mib }
}

// mixed has 3 busy functions, 6 timers and 9 that are called at random. Their working sets take 360 MiB.
func mixed() []*modelled {
	return many(18, func(at int) *modelled {
		switch {
		case at < 3:
			return function(60, 20, 0, modelled{period: 2 * tick})
		case at < 9:
			return function(60, 20, 0, modelled{period: 30 * time.Second, timer: true, phase: time.Duration(at) * 5 * time.Second})
		}
		return function(60, 20, 0, modelled{period: 40 * time.Second})
	})
}

// Each scenario runs for 20 minutes, in which whatever changes does, and is then judged for 20 more
// beside the kernel's LRU alone.
func TestScenariosSettle(t *testing.T) {
	const lead, judged, unlimited = 20 * time.Minute, 20 * time.Minute, 1 << 20
	for name, c := range map[string]struct {
		functions func() []*modelled
		limit     func(time.Duration) int64
		disk      disk
		keepWarm  bool
		// wait is the most that callers may wait, as a share of LRU's. moves is the most for each
		// function and minute, held the most MiB on average, and checkFaults the most for one check.
		wait, moves       float64
		held, checkFaults int64
	}{
		"room for everything":        {functions: mixed, limit: fixed(unlimited), keepWarm: true, wait: 1, moves: 0, held: 18 * 80},
		"room for every working set": {functions: mixed, limit: fixed(450), keepWarm: true, wait: 1, moves: 0.1, held: 450},
		"room for half of them":      {functions: mixed, limit: fixed(200), keepWarm: true, wait: 0.5, moves: 6, held: 200},
		"a step in load": {functions: func() []*modelled {
			return many(12, func(at int) *modelled {
				return function(60, 20, 0, modelled{period: time.Second, from: time.Duration(at/4) * 5 * time.Minute})
			})
		}, limit: fixed(300), keepWarm: true, wait: 1, moves: 0.1, held: 300},
		"a burst of wakes": {functions: func() []*modelled {
			return many(16, func(at int) *modelled {
				return function(60, 20, 0, modelled{period: time.Minute, timer: true, phase: time.Duration(at/8) * 30 * time.Second})
			})
		}, limit: fixed(240), keepWarm: true, wait: 0.5, moves: 4, held: 240},
		"a shrinking limit": {functions: mixed, limit: func(at time.Duration) int64 {
			return max(200, 1400-int64(at/time.Second)*2) * mib
		}, keepWarm: true, wait: 0.5, moves: 6, held: 200},
		"slow swap": {functions: mixed, limit: fixed(200), disk: cloudDisk, keepWarm: true, wait: 0.5, moves: 6, held: 200},
		"room for half of the rests that calls miss": {functions: func() []*modelled {
			return many(8, func(int) *modelled { return function(60, 10, 0, modelled{period: 2 * time.Second, strays: 20}) })
		}, limit: fixed(400), keepWarm: true, wait: 1.1, moves: 1, held: 400},
		"a busy function's rest": {functions: func() []*modelled {
			return []*modelled{function(60, 20, 0, modelled{period: 2 * tick})}
		}, limit: fixed(unlimited), wait: 1.05, moves: 0.5, held: 25},
		"the rest of a function that is called each minute": {functions: func() []*modelled {
			return []*modelled{function(20, 20, 0, modelled{period: time.Minute, keptFor: time.Hour})}
		}, limit: fixed(unlimited), wait: 2, moves: 0.1, held: 25},
		"the same with a health check": {functions: func() []*modelled {
			return []*modelled{function(20, 12, 8, modelled{period: time.Minute, keptFor: time.Hour, checkEvery: 2 * time.Second})}
		}, limit: fixed(unlimited), wait: 2, moves: 0.5, held: 25, checkFaults: 400},
		"a collector": {functions: func() []*modelled {
			return []*modelled{function(60, 20, 0, modelled{collectEvery: 2 * time.Minute})}
		}, limit: fixed(unlimited), wait: 1, moves: 1.5, held: 20},
		"a checked sleeper": {functions: func() []*modelled {
			return []*modelled{function(60, 12, 8, modelled{checkEvery: 2 * time.Second})}
		}, limit: fixed(unlimited), wait: 1, moves: 0.5, held: 10, checkFaults: 400},
		"a checked sleeper on slow swap, woken at times": {functions: func() []*modelled {
			return []*modelled{function(60, 12, 8, modelled{checkEvery: 2 * time.Second, period: 5 * time.Minute, timer: true})}
		}, limit: fixed(unlimited), disk: cloudDisk, wait: 1, moves: 3, held: 12, checkFaults: 400},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			if c.disk == (disk{}) {
				c.disk = fastDisk
			}
			run := func(planned bool) (*world, score) {
				w := &world{functions: c.functions(), limit: c.limit, disk: c.disk, keepWarm: c.keepWarm, planned: planned, random: rand.New(rand.NewPCG(1, 2))}
				w.run(lead)
				return w, w.run(judged)
			}
			_, rival := run(false)
			w, got := run(true)
			moves := float64(got.moves) / float64(len(w.functions)) / judged.Minutes()
			t.Logf("waits %v against %v, holds %d MiB against %d, writes %d MiB against %d; %.2f moves; worst check %d", got.meanWait(), rival.meanWait(),
				got.meanHeld()/mib, rival.meanHeld()/mib, got.written/mib, rival.written/mib, moves, w.functions[0].worstCheck)
			if float64(got.meanWait()) > c.wait*float64(rival.meanWait()) || moves > c.moves || got.meanHeld() > c.held*mib || w.functions[0].worstCheck > c.checkFaults {
				t.Errorf("want at most %.2f of the wait, %.1f moves, %d MiB and %d faults in a check", c.wait, c.moves, c.held, c.checkFaults)
			}
		})
	}
}
