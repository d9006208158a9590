package workload

import (
	"math"
	"math/rand/v2"

	"github.com/spes/spes/state/history"
)

// popularity draws sessions a day, so that about half of all functions get less than a call a day.
func (n *Node) popularity() float64 { return min(n.logNormal(0.25, 1.8), 20) }

// Solo is functions that people use one at a time. Each has its own pace and length of session,
// and none says anything about another.
func Solo(n *Node, functions int) {
	for range functions {
		id := n.function()
		pace, irregularity, length := n.spread(0.5, 10), n.between(0.7, 1.6), n.spread(1.2, 12)
		for _, t := range n.arrivals(n.popularity()) {
			n.call(id, t)
			for stay := n.stamina(length-1, 0.8); n.chance(stay); {
				t += n.pause(pace, irregularity)
				n.call(id, t)
			}
		}
	}
}

// Teams is people who each move among a few functions in a session, some of them far more used
// than others. No label tells which functions belong together.
func Teams(n *Node, functions int) {
	for functions > 0 {
		tools := make([]history.ID, min(2+n.IntN(9), functions))
		functions -= len(tools)
		for i := range tools {
			tools[i] = n.function()
		}
		pick := func() int { return int(float64(len(tools)) * math.Pow(n.Float64(), 3)) }
		pace, length := n.spread(0.7, 6), n.spread(3, 25)
		repeat, proceed := n.between(0.2, 0.8), n.between(0, 0.6)
		for _, t := range n.arrivals(2 * n.popularity()) {
			tool := pick()
			n.call(tools[tool], t)
			for stay := n.stamina(length, 0.8); n.chance(stay); {
				t += n.pause(pace, 1.2)
				switch {
				case n.chance(repeat):
				case n.chance(proceed):
					tool = (tool + 1) % len(tools)
				default:
					tool = pick()
				}
				n.call(tools[tool], t)
			}
		}
	}
}

// Cascades is functions whose every call may set off more, after delays with a power-law tail, and
// now and then in another function. Each is in use for only a part of the time. It has no sessions
// with a beginning and an end.
func Cascades(n *Node, functions int) {
	ids, fertility, pace := make([]history.ID, functions), make([]float64, functions), make([]float64, functions)
	for i := range ids {
		ids[i], fertility[i], pace[i] = n.function(), n.between(0.3, 0.93), n.spread(0.5, 6)
	}
	var cascade func(i int, t float64)
	cascade = func(i int, t float64) {
		n.call(ids[i], t)
		for x := n.ExpFloat64(); x < fertility[i]; x += n.ExpFloat64() {
			next := i
			if n.chance(0.15) {
				next = (i + 1 + n.IntN(2)) % functions
			}
			cascade(next, t+n.manner.Pause*pace[i]*(math.Pow(1-n.Float64(), -1/0.7)-1))
		}
	}
	for i := range ids {
		middle, life := n.between(0, n.end), n.spread(n.end/8, 2*n.end)
		for _, t := range n.arrivals(1.5 * n.popularity()) {
			if math.Abs(t-middle) < life/2 {
				cascade(i, t)
			}
		}
	}
}

// Timers is functions on a schedule. Some are late, drift, skip beats, run for several minutes,
// rest at night, change their period, or are also called by people.
func Timers(n *Node, functions int) {
	cron := []float64{1, 2, 3, 5, 5, 10, 15, 20, 30, 60, 60, 120, 240, 360, 720, Day, Day}
	sometimes := func(p, value float64) float64 {
		if n.chance(p) {
			return value
		}
		return 0
	}
	draw := func() float64 {
		if n.chance(0.3) {
			return math.Round(n.spread(2, 300))
		}
		return cron[n.IntN(len(cron))]
	}
	for range functions {
		id, period := n.function(), draw()
		jitter, drift := sometimes(0.4, n.spread(0.2, 3)), sometimes(0.2, n.spread(0.005, 0.1))
		skip, run := sometimes(0.3, n.spread(0.005, 0.6)), sometimes(0.15, n.spread(1, 8))
		rest, change := sometimes(0.15, n.between(300, 1000)), sometimes(0.2, n.between(0, n.end))
		for t := n.between(0, period); t < n.end; t += period * (1 + drift*n.Float64()) {
			if change > 0 && t > change {
				period, change = draw(), 0
			}
			if n.chance(skip) || math.Mod(t+n.noon, Day) < rest {
				continue
			}
			start := t + jitter*n.Float64()
			for minute := range 1 + int(run*n.between(0.5, 1)) {
				n.call(id, start+float64(minute))
			}
		}
		for _, t := range n.arrivals(sometimes(0.2, n.spread(0.3, 30))) {
			n.call(id, t)
		}
	}
}

// Streams is functions with many independent callers, from a few calls a day to several a minute.
// Some are all but silent outside their opening hours.
func Streams(n *Node, functions int) {
	for range functions {
		id, rate, swing, level := n.function(), n.spread(0.002, 3), n.Float64(), 1.0
		opens, closed := n.between(0, Day), max(n.between(-1200, 1200), 0)
		for t := 0.0; t < n.end; t++ {
			if n.chance(0.005) {
				level = n.logNormal(1, swing)
			}
			now := rate * level * (1 + swing*math.Cos(2*math.Pi*(t-n.noon)/Day))
			if math.Mod(t+opens, Day) < closed {
				now /= 200
			}
			for x := n.ExpFloat64(); x < now; x += n.ExpFloat64() {
				n.call(id, t)
			}
		}
	}
}

// Portal is one service with many visitors. A few of its functions get most of the calls, and each
// has a usual next step.
func Portal(n *Node, functions int) {
	ids, next, pace := make([]history.ID, functions), make([]int, functions), make([]float64, functions)
	popular := rand.NewZipf(n.Rand, n.between(1.5, 2), 1.5, uint64(functions-1))
	for i := range ids {
		ids[i], next[i], pace[i] = n.function(), int(popular.Uint64()), n.spread(0.3, 5)
	}
	for range 3 + n.IntN(15) {
		for _, t := range n.arrivals(n.spread(1, 12)) {
			step := int(popular.Uint64())
			n.call(ids[step], t)
			for stay := n.stamina(4, 1); n.chance(stay); {
				t += n.pause(pace[step], 1.2)
				switch draw := n.Float64(); {
				case draw < 0.3:
					step = next[step]
				case draw < 0.6:
					step = int(popular.Uint64())
				}
				n.call(ids[step], t)
			}
		}
	}
}

// Chores is people who go through the same few functions in order, repeating some steps and
// skipping others. Some do so at about the same time on most working days, the rest at any time.
func Chores(n *Node, functions int) {
	for functions > 0 {
		steps := make([]history.ID, min(1+n.IntN(5), functions))
		pace, repeat := make([]float64, len(steps)), make([]float64, len(steps))
		functions -= len(steps)
		for i := range steps {
			steps[i], pace[i], repeat[i] = n.function(), n.spread(0.5, 8), max(n.between(-0.3, 0.9), 0)
		}
		starts := n.arrivals(n.popularity())
		if n.chance(0.3) {
			usual, punctuality := n.noon+180*n.NormFloat64(), n.spread(5, 60)
			for day := 0; float64(day*Day) < n.end; day++ {
				if day%7 < 5 && n.chance(0.8) {
					starts = append(starts, float64(day*Day)+usual+punctuality*n.NormFloat64())
				}
			}
		}
		for _, t := range starts {
			for i, id := range steps {
				for again := n.chance(0.85); again; again = n.chance(repeat[i]) {
					n.call(id, t)
					t += n.pause(pace[i], 1)
				}
			}
		}
	}
}
