package forecast_test

import (
	"iter"
	"math"
	"slices"
	"testing"

	"github.com/spes/spes/agent/policy/forecast"
	"github.com/spes/spes/agent/policy/forecast/internal/workload"
	"github.com/spes/spes/state/history"
)

const (
	keepAliveSlots = 10
	// firstTestSeed is beyond the seeds on which the starting model was trained and settings chosen.
	firstTestSeed = 2000
	// Thresholds are scored from 1 down, at so many steps to each halving.
	stepsPerHalving = 32
	steps           = 16 * stepsPerHalving
)

type point struct {
	cold, waste int
	q3          float64 // of the cold-start rates
}

// curve is the policy's score at every threshold, from little memory to much, beside the score of
// the 10-slot keep-alive. One pass gives them all, since nothing learned depends on the threshold.
type curve struct {
	points    []point
	keepAlive point
}

func measure(functions []history.Function, frames iter.Seq[history.Frame], from history.Slot) curve {
	type account struct {
		calls, activeSlots, keepAliveCold int
		keptUntil                         history.Slot
		warmFrom                          [steps + 1]int // active slots, by the first step that loads them
	}
	var (
		c          curve
		wasteFrom  [steps + 1]int
		accounts   = make([]account, len(functions))
		calls      = make([]uint32, len(functions))
		forecaster = forecast.New(forecast.Defaults())
	)
	for id, f := range functions {
		forecaster.Add(history.ID(id), f)
	}
	for frame := range frames {
		clear(calls)
		for _, call := range frame.Calls {
			calls[call.ID] = call.Count
		}
		if frame.Slot >= from {
			forecaster.Decide(frame.Slot)
			for id := range accounts {
				a, step := &accounts[id], steps
				if functions[id].Since < frame.Slot {
					step = min(max(int(math.Ceil(-stepsPerHalving*math.Log2(forecaster.Score(history.ID(id))))), 0), steps)
				}
				kept := frame.Slot < a.keptUntil
				if calls[id] == 0 {
					wasteFrom[step]++
					if kept {
						c.keepAlive.waste++
					}
					continue
				}
				a.calls += int(calls[id])
				a.activeSlots++
				a.warmFrom[step]++
				if !kept {
					a.keepAliveCold++
				}
			}
		}
		forecaster.Observe(frame)
		for _, call := range frame.Calls {
			accounts[call.ID].keptUntil = frame.Slot + 1 + keepAliveSlots
		}
	}

	accounts = slices.DeleteFunc(accounts, func(a account) bool { return a.calls == 0 })
	total := func(waste int, cold func(*account) int) point {
		p, rates := point{waste: waste}, make([]float64, len(accounts))
		for i := range accounts {
			starts := cold(&accounts[i])
			p.cold, rates[i] = p.cold+starts, float64(starts)/float64(accounts[i].calls)
		}
		slices.Sort(rates)
		below, above := math.Modf(0.75 * float64(len(rates)-1))
		p.q3 = rates[int(below)] + above*(rates[min(int(below)+1, len(rates)-1)]-rates[int(below)])
		return p
	}
	c.keepAlive = total(c.keepAlive.waste, func(a *account) int { return a.keepAliveCold })
	waste := 0
	for step := range steps {
		waste += wasteFrom[step]
		c.points = append(c.points, total(waste, func(a *account) int {
			a.activeSlots -= a.warmFrom[step]
			return a.activeSlots
		}))
	}
	return c
}

// withinWaste returns the point with the fewest cold starts that wastes no more than given.
func (c curve) withinWaste(waste int) point {
	for _, p := range slices.Backward(c.points) {
		if p.waste <= waste {
			return p
		}
	}
	return point{cold: math.MaxInt32, q3: 1}
}

func TestFirstHourOfFiveFunctions(t *testing.T) {
	all := curve{points: make([]point, steps)}
	add := func(sum *point, p point) { sum.cold, sum.waste = sum.cold+p.cold, sum.waste+p.waste }
	for seed := range uint64(50) {
		trace := workload.Generate(firstTestSeed+seed, 1, 1, workload.Timers, workload.Timers, workload.Streams, workload.Streams, workload.Portal)
		hour := trace.Frames[:60]
		if !slices.ContainsFunc(hour, func(f history.Frame) bool { return len(f.Calls) > 0 }) {
			continue
		}
		c := measure(trace.Functions, slices.Values(hour), 0)
		add(&all.keepAlive, c.keepAlive)
		for step, p := range c.points {
			add(&all.points[step], p)
		}
	}
	ours := all.withinWaste(all.keepAlive.waste)
	t.Logf("%d cold starts, and the keep-alive %d", ours.cold, all.keepAlive.cold)
	if ours.cold >= all.keepAlive.cold {
		t.Error("no better than the keep-alive at equal waste")
	}
}
