package state

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"testing"

	"github.com/spes/spes/state/history"
)

const (
	day       = 1440
	fortnight = 14 * day
)

// node generates 200 functions, a third of which are called in any slot.
type node struct {
	random    *rand.Rand
	slot      history.Slot
	functions []Function
	deployed  int
}

// next replaces the given number of functions, and lets the given number of slots pass.
func (n *node) next(replaced, slots int) (b Batch) {
	if n.random == nil {
		n.random, n.functions, replaced = rand.New(rand.NewPCG(1, 2)), make([]Function, 200), 200
		n.slot = 30_000_000
	}
	for _, i := range n.random.Perm(len(n.functions))[:replaced] {
		n.deployed++
		b.Forget = append(b.Forget, history.ID(i))
		b.Records = append(b.Records, Record{"spes", n.functions[i].Name, nil})
		n.functions[i] = function(history.ID(i), fmt.Sprintf("openfaas-fn/function-%d", n.deployed))
		b.Records = append(b.Records, Record{"spes", n.functions[i].Name, make([]byte, 100)})
	}
	for range slots {
		frame := history.Frame{Slot: n.slot}
		for id := n.random.IntN(5); id < len(n.functions); id += 1 + n.random.IntN(5) {
			frame.Calls = append(frame.Calls, history.Call{ID: history.ID(id), Count: 1 + n.random.Uint32N(3)})
		}
		b.Frames = append(b.Frames, frame)
		n.slot++
	}
	b.Functions = n.functions
	return b
}

func heap() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestMonthsOfChurnStayBounded(t *testing.T) {
	var n node
	before, dir := heap(), t.TempDir()
	s := open(t, dir, fortnight)
	var settled int64
	for days := range 90 {
		must(t, s.Write(n.next(20, day)))
		if days == 30 {
			settled = s.Size()
		}
	}
	held := heap() - before
	t.Logf("file: %d KiB after a month, %d KiB after three; heap: %d KiB", settled>>10, s.Size()>>10, held>>10)
	if s.Size() > settled*11/10 || s.Size() > 5<<20 || held > 1<<20 {
		t.Error("the store grows, or is too large")
	}
	must(t, s.Close())
	s = open(t, dir, fortnight)
	defer s.Close()
	equal(t, s.Damage(), "")
	equal(t, len(s.index.frames), fortnight)
}

func BenchmarkWriteSlotToFullStore(b *testing.B) {
	var n node
	s := open(b, b.TempDir(), fortnight)
	defer s.Close()
	must(b, s.Write(n.next(0, fortnight)))
	for b.Loop() {
		must(b, s.Write(n.next(0, 1)))
	}
	b.ReportMetric(float64(s.Size()), "file-bytes")
}
