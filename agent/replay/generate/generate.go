// Package generate owns generated workloads for tests and benchmarks. Their mix of patterns follows
// a sample of the Azure Functions Trace 2019, and the sizes of their apps its published figures.
package generate

import (
	"errors"
	"fmt"
	"io"
	"iter"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"strconv"

	"github.com/klauspost/compress/gzip"
	"golang.org/x/sync/errgroup"

	"github.com/spes/spes/state/history"
)

// SlotsPerDay is the number of one-minute slots in a day.
const SlotsPerDay = 1440

// FirstSlot is the midnight on which every workload begins.
const FirstSlot history.Slot = 18092 * SlotsPerDay

// Workload is generated functions with calls on any number of days. The same seed gives the same
// workload, and a smaller one is the start of a larger one.
type Workload struct {
	// Functions is indexed by ID.
	Functions []history.Function
	seed      uint64
	patterns  []pattern
}

// New generates a workload.
func New(seed uint64, functions int) *Workload {
	w := &Workload{seed: seed}
	random := rand.New(rand.NewPCG(seed, 0))
	for app, owner := 0, 0; len(w.Functions) < functions; app++ {
		if random.Float64() < 0.6 {
			owner++
		}
		first := len(w.Functions)
		for range min(appSize(random), functions-first) {
			p := newPattern(random)
			if id := len(w.Functions); id > first && random.Float64() < 0.15 {
				if leader := first + random.IntN(id-first); w.patterns[leader].kind != follower {
					p = pattern{kind: follower, leader: history.ID(leader), phase: random.IntN(4), chance: 0.9, busy: 1}
				}
			}
			w.patterns = append(w.patterns, p)
			w.Functions = append(w.Functions, history.Function{
				Name: fmt.Sprintf("f%06d", len(w.Functions)), App: fmt.Sprintf("a%06d", app), Owner: fmt.Sprintf("o%06d", owner),
				Trigger: triggers[p.kind], Since: FirstSlot,
			})
		}
	}
	return w
}

// appSize gives 54% of apps one function, 95% at most ten, and 0.04% more than a hundred.
func appSize(random *rand.Rand) int {
	switch larger := 1 - random.Float64(); {
	case larger > 0.46:
		return 1
	case larger > 0.05:
		return int(math.Ceil(math.Pow(0.46/larger, 1/0.964)))
	default:
		return int(min(math.Ceil(10*math.Pow(0.05/larger, 1/2.1)), 2000))
	}
}

type kind int

const (
	steady kind = iota
	timer
	scattered
	bursty
	follower
)

var triggers = [...]string{steady: "event", timer: "timer", scattered: "http", bursty: "queue", follower: "orchestration"}

type pattern struct {
	kind kind
	// phase is a timer's offset in its period, or a follower's lag.
	period, phase int
	// chance is that of a call in a slot in which one is due, and jitter that of its being late.
	chance, jitter float64
	leader         history.ID
	// busy is the most calls in one slot.
	busy int
}

func newPattern(random *rand.Rand) pattern {
	between := func(least, most float64) float64 { return least * math.Pow(most/least, random.Float64()) }
	periodic := func(jitter float64, periods ...int) pattern {
		p := pattern{kind: timer, period: periods[random.IntN(len(periods))], chance: 1 - jitter/4, jitter: jitter, busy: 1}
		if p.period > 1 && random.IntN(2) == 0 {
			p.phase = random.IntN(p.period)
		}
		return p
	}
	switch draw := random.IntN(700); {
	case draw < 74:
		return pattern{kind: steady, chance: 1, busy: int(between(1, 30))}
	case draw < 345:
		return periodic(0, 1440, 1440, 1440, 1440, 1440, 360, 60, 60, 15, 10, 5, 5, 5, 5, 5, 5, 3, 2, 2, 1)
	case draw < 440:
		return periodic(0.15, 360, 30, 15, 10, 5, 5, 3, 2)
	case draw < 490:
		return pattern{kind: steady, chance: 1 - between(0.003, 0.5), busy: int(between(1, 10))}
	case draw < 560:
		return pattern{kind: bursty, chance: between(0.001, 0.04), period: 2 + random.IntN(20), busy: 4}
	default:
		return pattern{kind: scattered, chance: between(0.001, 0.6), busy: 2}
	}
}

// fill writes a function's counts for one day, counted from 0.
func (w *Workload) fill(counts *[SlotsPerDay]uint32, id history.ID, day int) {
	p := w.patterns[id]
	random := rand.New(rand.NewPCG(w.seed, uint64(id+1)<<20|uint64(day)))
	*counts = [SlotsPerDay]uint32{}
	call := func(minute int, chance float64) {
		if minute < SlotsPerDay && (chance >= 1 || random.Float64() < chance) {
			counts[minute] = 1 + uint32(random.IntN(p.busy))
		}
	}
	gap := func() int { return int(random.ExpFloat64() / -math.Log1p(-p.chance)) }
	switch p.kind {
	case steady:
		for minute := range SlotsPerDay {
			call(minute, p.chance)
		}
	case timer:
		for minute := p.phase; minute < SlotsPerDay; minute += p.period {
			if random.Float64() < p.jitter {
				call(minute+1, p.chance)
			} else {
				call(minute, p.chance)
			}
		}
	case scattered:
		for minute := gap(); minute < SlotsPerDay; minute += 1 + gap() {
			// People call less at night.
			call(minute, 0.7-0.3*math.Cos(2*math.Pi*float64(minute)/SlotsPerDay))
		}
	case bursty:
		for minute := gap(); minute < SlotsPerDay; minute += 1 + gap() {
			for end := minute + 1 + random.IntN(p.period); minute < end; minute++ {
				call(minute, 0.8)
			}
		}
	case follower:
		var leader [SlotsPerDay]uint32
		w.fill(&leader, p.leader, day)
		for minute, count := range leader {
			if count > 0 {
				call(minute+p.phase, p.chance)
			}
		}
	}
}

// Frames yields the frames of the first days. A frame's calls are valid until the next is yielded.
func (w *Workload) Frames(days int) iter.Seq[history.Frame] {
	return func(yield func(history.Frame) bool) {
		var (
			counts [SlotsPerDay]uint32
			calls  [SlotsPerDay][]history.Call
		)
		for day := range days {
			for id := range history.ID(len(w.Functions)) {
				w.fill(&counts, id, day)
				for minute, count := range &counts {
					if count > 0 {
						calls[minute] = append(calls[minute], history.Call{ID: id, Count: count})
					}
				}
			}
			for minute := range calls {
				if !yield(history.Frame{Slot: FirstSlot + history.Slot(day*SlotsPerDay+minute), Calls: calls[minute]}) {
					return
				}
				calls[minute] = calls[minute][:0]
			}
		}
	}
}

// WriteDays writes the first days into a folder, a gzipped file each, in the Azure 2019 layout.
func (w *Workload) WriteDays(folder string, days int) error {
	var writers errgroup.Group
	writers.SetLimit(runtime.GOMAXPROCS(0))
	for day := range days {
		writers.Go(func() error {
			file, err := os.Create(filepath.Join(folder, fmt.Sprintf("generated.d%02d.csv.gz", day+1)))
			if err != nil {
				return err
			}
			zipped := gzip.NewWriter(file)
			return errors.Join(w.writeDay(zipped, day), zipped.Close(), file.Close())
		})
	}
	return writers.Wait()
}

func (w *Workload) writeDay(out io.Writer, day int) error {
	row := []byte("HashOwner,HashApp,HashFunction,Trigger")
	for minute := range SlotsPerDay {
		row = fmt.Appendf(row, ",%d", minute+1)
	}
	_, err := out.Write(append(row, '\n'))
	var counts [SlotsPerDay]uint32
	for id := 0; id < len(w.Functions) && err == nil; id++ {
		f := w.Functions[id]
		w.fill(&counts, history.ID(id), day)
		row = fmt.Appendf(row[:0], "%s,%s,%s,%s", f.Owner, f.App, f.Name, f.Trigger)
		for _, count := range &counts {
			row = strconv.AppendUint(append(row, ','), uint64(count), 10)
		}
		_, err = out.Write(append(row, '\n'))
	}
	return err
}
