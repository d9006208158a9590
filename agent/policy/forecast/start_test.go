//go:build !race

package forecast

import (
	"encoding/binary"
	"flag"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"testing"

	"github.com/spes/spes/agent/policy/forecast/internal/workload"
	"github.com/spes/spes/state/history"
)

var update = flag.Bool("update", false, "train the starting model anew, and write start.bin")

// trainingNodes is also the first seed that the starting model has not seen.
const trainingNodes = 1000

type example struct {
	inputs inputs
	called bool
	weight float32
}

// examples samples the slots of one generated node. Its seed chooses its kind, size and age.
func examples(seed uint64) (drawn []example) {
	random := rand.New(rand.NewPCG(seed, 1))
	days, functions, keep := 4+random.IntN(18), 10+random.IntN(50), float32(1)
	// Nodes differ widely in manner, so that the network learns to read it from the node's tallies.
	factor := func(most float64) float64 { return math.Pow(most, 2*random.Float64()-1) }
	draw := func() workload.Manner {
		return workload.Manner{Pause: factor(5), Length: factor(4), Calls: max(factor(8), 1)}
	}
	manner, alike := draw(), random.IntN(2) == 0
	var people []workload.Shape
	for _, shape := range []workload.Shape{workload.Solo, workload.Teams, workload.Chores, workload.Cascades, workload.Portal} {
		if !alike {
			manner = draw()
		}
		people = append(people, manner.Of(shape))
	}
	machines := []workload.Shape{workload.Timers, workload.Timers, workload.Streams, people[0]}
	var trace workload.Trace
	switch kind := seed % 10; kind {
	case 0, 1, 2, 3:
		trace, keep = workload.Generate(seed, days, functions, people[kind]), 0.7
	case 8, 9:
		trace, keep = workload.Generate(seed, days, functions/5, people...), 0.4
	case 4:
		trace, keep = workload.Generate(seed, days-2, functions/5, append(machines, workload.Streams)...), 0.07
	default:
		trace = workload.Generate(seed, 1, functions/10, machines...)
		trace.Frames = trace.Frames[:100+random.IntN(500)]
	}
	if random.IntN(2) == 0 {
		trace.WatchFromFirstCalls()
	}

	p := New(Defaults())
	p.restored = span{0, math.MaxInt64} // only the tallies are needed
	for id, f := range trace.Functions {
		p.Add(history.ID(id), f)
	}
	for _, frame := range trace.Frames {
		if random.IntN(3000) == 0 {
			continue // unobserved
		}
		p.missUpTo(frame.Slot - 1)
		now := momentOf(frame.Slot, p.settings.Slot)
		for _, f := range p.functions {
			called := slices.ContainsFunc(frame.Calls, func(c history.Call) bool { return c.ID == f.id })
			if share := f.sampleShare(&now, called, 0.01); f.since < frame.Slot && !f.constant(frame.Slot) && random.Float32() < share*keep {
				drawn = append(drawn, example{called: called, weight: 1 / share})
				p.gather(&drawn[len(drawn)-1].inputs, f, &now)
			}
		}
		p.observe(frame)
	}
	return drawn
}

func trainFromScratch(all []example) *network {
	random := rand.New(rand.NewPCG(1, 2))
	var start network
	for i := range start {
		start[i] = 0.1 * float32(random.NormFloat64())
	}
	// These weights undo the inputs' scaling, so training begins at the odds of the age's band.
	*start.row(linearRow) = inputs{inOne: -4.16, inRate: 5.55, inBand: 2.77}
	l := newLearner(&start)
	for _, l.rate = range []float32{0.007, 0.005, 0.003, 0.0015, 0.0005} {
		for _, i := range random.Perm(len(all)) {
			l.learn(&all[i].inputs, all[i].called, all[i].weight)
		}
	}
	return &l.served
}

func logLoss(n *network, all []example) (loss float64) {
	for _, e := range all {
		loss -= float64(e.weight) * math.Log(math.Abs(float64(indicator(!e.called))-n.chance(&e.inputs)))
	}
	return loss
}

// If the inputs change and start.bin does not, a network trained on a few nodes overtakes it.
func TestTraceStartingModel(t *testing.T) {
	nodes := func(seeds ...uint64) (all []example) {
		for _, seed := range seeds {
			all = append(all, examples(seed)...)
		}
		return all
	}
	if *update {
		var all []example
		for seed := range uint64(trainingNodes) {
			all = append(all, examples(seed)...)
		}
		var err error
		if startingWeights, err = binary.Append(nil, binary.LittleEndian, trainFromScratch(all)); err == nil {
			err = os.WriteFile("start.bin", startingWeights, 0o644)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	if got, want := len(startingWeights), binary.Size(network{}); got != want {
		t.Fatalf("start.bin has %d bytes, want %d: run go generate", got, want)
	}
	unseen := nodes(trainingNodes+1, trainingNodes+5, trainingNodes+6)
	shipped, quick := logLoss(startingNetwork(), unseen), logLoss(trainFromScratch(nodes(1, 5, 6, 7)), unseen)
	if shipped >= quick {
		t.Fatalf("start.bin loses %.0f on unseen nodes, and a quickly trained network %.0f: run go generate", shipped, quick)
	}
}
