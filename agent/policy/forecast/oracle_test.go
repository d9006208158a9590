//go:build !race

package forecast_test

import (
	"cmp"
	"math/bits"
	"slices"
	"testing"

	"github.com/spes/spes/agent/policy/forecast/internal/workload"
	"github.com/spes/spes/state/history"
)

// BenchmarkOracle reports how many fewer cold starts than the keep-alive a policy could have at equal
// waste, if it knew in hindsight each function's true rate of calls by its idle age, the time of
// day and the idle age of the functions that it is used with, and cared nothing for Q3.
func BenchmarkOracle(b *testing.B) {
	const nodes, functions, days = 20, 60, 700
	for name, shape := range map[string]workload.Shape{"solo": workload.Solo, "teams": workload.Teams, "cascades": workload.Cascades} {
		b.Run(name, func(b *testing.B) {
			var cold, keepAliveCold int
			for b.Loop() {
				for seed := range uint64(nodes) {
					ours, theirs := oracle(workload.Generate(firstTestSeed+seed, days, functions, shape))
					cold, keepAliveCold = cold+ours, keepAliveCold+theirs
				}
			}
			b.ReportMetric(100*(1-float64(cold)/float64(keepAliveCold)), "%fewer")
		})
	}
}

func oracle(trace workload.Trace) (cold, keepAliveCold int) {
	type cell struct{ called, idle int }
	const ages, partnerAges, dayParts = 18, 6, 6
	active := make([][]history.Slot, len(trace.Functions))
	for _, frame := range trace.Frames {
		for _, call := range frame.Calls {
			active[call.ID] = append(active[call.ID], frame.Slot)
		}
	}
	var cells []cell
	waste := 0
	for id := range active {
		called, partnerCalled := callsWithPartners(active, id, len(trace.Frames))
		var table [ages * partnerAges * dayParts]cell
		age, partnerAge := uint(workload.Day), uint(workload.Day)
		for slot := range called {
			halfOctave := min(bits.Len(age*age)-1, ages-1)
			c := &table[(halfOctave*partnerAges+min(bits.Len(partnerAge), partnerAges)-1)*dayParts+slot%workload.Day*dayParts/workload.Day]
			if called[slot] {
				c.called++
				cold++
				if age > keepAliveSlots {
					keepAliveCold++
				}
				age = 0
			} else if c.idle++; age <= keepAliveSlots {
				waste++
			}
			if partnerCalled[slot] {
				partnerAge = 0
			}
			age, partnerAge = age+1, partnerAge+1
		}
		cells = append(cells, slices.DeleteFunc(table[:], func(c cell) bool { return c.called == 0 })...)
	}
	slices.SortFunc(cells, func(a, b cell) int { return cmp.Compare(b.called*a.idle, a.called*b.idle) })
	for _, c := range cells {
		if c.idle > waste {
			return cold - c.called*waste/c.idle, keepAliveCold
		}
		cold, waste = cold-c.called, waste-c.idle
	}
	return cold, keepAliveCold
}

// callsWithPartners marks a function's active slots, and those of the functions after which it is
// called within five slots far more often than by coincidence.
func callsWithPartners(active [][]history.Slot, id, slots int) (called, partnerCalled []bool) {
	const soon = 5
	called, partnerCalled = make([]bool, slots), make([]bool, slots)
	for _, slot := range active[id] {
		called[slot] = true
	}
	for other, theirs := range active {
		followed := 0
		for _, slot := range theirs {
			if slices.Contains(called[slot+1:min(int(slot)+1+soon, slots)], true) {
				followed++
			}
		}
		if share := float64(followed) / float64(len(theirs)+1); other != id && share > max(0.02, 4*soon*float64(len(active[id]))/float64(slots)) {
			for _, slot := range theirs {
				partnerCalled[slot] = true
			}
		}
	}
	return called, partnerCalled
}
