package e2e

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/spes/spes/internal/rig"
)

func TestTwentyFunctionsInABudgetForSix(t *testing.T) {
	for _, policy := range []string{"spes", "forecast"} {
		t.Run(policy, func(t *testing.T) {
			w := newWorld(t, "")
			functions := make([]*rig.Function, 20)
			for at := range functions {
				spec := rig.Spec{Name: fmt.Sprint("f", at), Args: []string{"-heap=24"}}
				if at == 0 {
					spec.Labels = labels("spes.priority", "high")
				}
				functions[at] = w.create(spec)
			}
			budget := functions[0].Memory() * 13 / 2
			w.must(w.agent.Configure(fmt.Sprintf("slot = \"500ms\"\npolicy = %q\nmemory_budget = %d\nkeep_warm = true", policy, budget)))
			w.must(w.agent.Start())
			held := func() (bytes int64) {
				for _, f := range functions {
					bytes += f.Memory()
				}
				return bytes
			}
			w.eventually(func() error { return expect(held() <= budget, "the budget to hold", held()) })
			cold := func() (counts []uint64) {
				for _, f := range functions {
					counts = append(counts, w.status(f).ColdStarts)
				}
				return counts
			}

			// Each is called equally often, and uses all of its heap. Priority is a weight and no
			// pin, so it takes this many rounds to stand clear of luck.
			var samples []int64
			random := rand.New(rand.NewPCG(*seed, 2))
			for range 12 {
				for _, at := range random.Perm(len(functions)) {
					w.get(functions[at], "/heap")
					time.Sleep(200 * time.Millisecond)
					samples = append(samples, held())
				}
			}
			slices.Sort(samples)
			counts := cold()
			t.Logf("budget %d MiB; held %d MiB at the median and %d at most; cold starts %v", budget>>20, samples[len(samples)/2]>>20, slices.Max(samples)>>20, counts)
			// A wake is never refused, so the node is over by those that have just come.
			w.must(expect(samples[len(samples)/2] <= budget*5/4, "little more than the budget under traffic", samples))
			w.eventually(func() error { return expect(held() <= budget, "the budget to hold again", held()) })
			w.must(expect(counts[0] < slices.Min(counts[1:]), "the high-priority function to be cold least often", counts))
		})
	}
}
