package replay

import (
	"cmp"
	"fmt"

	"github.com/spes/spes/agent/policy"
	"github.com/spes/spes/internal/words"
	"github.com/spes/spes/state/history"
)

// The model's defaults. docs/simulate.md says where they come from.
const (
	assumedFullBytes = 80 << 20
	warmShare        = 0.55
	asleepShare      = 0.1
	// zramShare is what zram still holds of the pages that it takes.
	zramShare  = 0.39
	agentBytes = 40 << 20
)

// Footprint is what a function holds with nothing paged out, while warm, and while hibernated. The
// last two include its share of swap in RAM. Zero is not measured.
type Footprint struct{ FullBytes, WarmBytes, AsleepBytes int64 }

// Assumed returns the footprint of a function of which only the full size is known.
func Assumed(fullBytes int64, zram bool) Footprint {
	part := func(resident float64) int64 {
		if zram {
			resident += zramShare * (1 - resident)
		}
		return int64(resident * float64(fullBytes))
	}
	return Footprint{fullBytes, part(warmShare), part(asleepShare)}
}

func (f *Footprint) figures() [3]*int64 { return [3]*int64{&f.FullBytes, &f.WarmBytes, &f.AsleepBytes} }

func (f Footprint) full() int64 { return cmp.Or(f.FullBytes, f.WarmBytes, assumedFullBytes) }

func (f Footprint) larger(other Footprint) Footprint {
	return Footprint{max(f.FullBytes, other.FullBytes), max(f.WarmBytes, other.WarmBytes), max(f.AsleepBytes, other.AsleepBytes)}
}

// model turns the slots in which functions are warm into the memory of a node.
type model struct {
	footprints []Footprint
	// present holds the scored slots in which each function is deployed: all, unless an export says otherwise.
	present []int
	slots   float64
	// basis says where the footprints come from.
	basis string
}

func (o Options) model(trace *Trace, scoreFrom history.Slot) *model {
	slots := trace.observed.before(never)
	m := &model{slots: float64(max(slots-trace.observed.before(scoreFrom), 1))}
	var listed []policy.Cost
	if o.sizes != nil {
		listed, _, _ = o.sizes.match(trace)
	}
	var measured, sized int
	for id, f := range trace.Functions {
		seen := trace.measured[id]
		if listed != nil && listed[id].Bytes != seen.FullBytes {
			seen = Footprint{FullBytes: listed[id].Bytes}
		}
		if seen.WarmBytes+seen.AsleepBytes > 0 {
			measured++
		} else if seen.FullBytes > 0 {
			sized++
		}
		assumed := Assumed(seen.full(), o.Zram)
		warm := cmp.Or(seen.WarmBytes, max(assumed.WarmBytes, seen.AsleepBytes))
		m.footprints = append(m.footprints, Footprint{assumed.FullBytes, warm, min(cmp.Or(seen.AsleepBytes, assumed.AsleepBytes), warm)})
		if trace.pinned[id] {
			m.footprints[id] = Footprint{assumed.FullBytes, assumed.FullBytes, assumed.FullBytes}
		}
		since := scoreFrom
		if trace.exported {
			since = max(f.Since, scoreFrom)
		}
		m.present = append(m.present, slots-trace.observed.before(since))
	}
	m.basis = o.basis(measured, sized, len(trace.Functions))
	return m
}

func (o Options) basis(measured, sized, functions int) string {
	each, swap := Assumed(assumedFullBytes, o.Zram), "swap on disk (see --swap and --sizes)"
	if o.Zram {
		swap = "swap on zram"
	}
	assumed := fmt.Sprintf("holds %s always on, %s warm and %s asleep, with %s", mebibytes(float64(each.FullBytes)),
		mebibytes(float64(each.WarmBytes)), mebibytes(float64(each.AsleepBytes)), swap)
	if sized > 0 {
		assumed = fmt.Sprintf("holds %.0f%% of its size warm and %.0f%% asleep, with %s", 100*ratio(float64(each.WarmBytes), assumedFullBytes),
			100*ratio(float64(each.AsleepBytes), assumedFullBytes), swap)
		if measured+sized < functions {
			assumed += "; an unknown size is " + mebibytes(assumedFullBytes)
		}
	}
	agent := ". The agent's own " + mebibytes(agentBytes) + " are counted."
	switch measured {
	case 0:
		return "Memory is an estimate: each function " + assumed + agent
	case functions:
		return "Memory is estimated from what the node measured for each function" + agent
	}
	return "Memory is estimated from what the node measured for " + words.Count(measured, "function") + ". Each other " + assumed + agent
}

func (m *model) alwaysOn() (bytes float64) {
	for id, f := range m.footprints {
		bytes += float64(f.FullBytes) * float64(m.present[id]) / m.slots
	}
	return bytes
}

func (m *model) held(warmSlots func(history.ID) int) float64 {
	bytes := float64(agentBytes)
	for id, f := range m.footprints {
		warm := warmSlots(history.ID(id))
		bytes += (float64(f.WarmBytes)*float64(warm) + float64(f.AsleepBytes)*float64(m.present[id]-warm)) / m.slots
	}
	return bytes
}

// longestKeepAlive is in slots.
const longestKeepAlive = 1440

// keepAlives scores a keep-alive of every length at once, from the times between calls. It knows no
// budget, and takes no time to pass while the trace is unobserved.
func (m *model) keepAlives(trace *Trace, scoreFrom history.Slot) []Choice {
	// What changes from one length to the next: the calls that no longer wait, and the rise in memory.
	var (
		spared [longestKeepAlive + 2]int64
		rise   [longestKeepAlive + 2]float64
		waits  int64
	)
	last, called := make([]int, len(m.footprints)), make([]int, len(m.footprints))
	now, firstScored := 0, trace.observed.before(scoreFrom)+1
	idleUntil := func(id history.ID, end int) {
		if from, until := max(firstScored-last[id], 1), min(end-last[id], longestKeepAlive+1); last[id] > 0 && from < until {
			bytes := float64(m.footprints[id].WarmBytes-m.footprints[id].AsleepBytes) / m.slots
			rise[from], rise[until] = rise[from]+bytes, rise[until]-bytes
		}
	}
	for frame := range trace.Frames() {
		now++
		for _, call := range frame.Calls {
			if now >= firstScored && !trace.pinned[call.ID] {
				idleUntil(call.ID, now)
				if waits, called[call.ID] = waits+1, called[call.ID]+1; last[call.ID] > 0 {
					spared[min(now-last[call.ID], longestKeepAlive+1)]++
				}
			}
			last[call.ID] = now
		}
	}
	for id := range last {
		idleUntil(history.ID(id), now+1)
	}
	choices := make([]Choice, longestKeepAlive+1)
	bytes, step := m.held(func(id history.ID) int { return called[id] }), 0.0
	for length := range choices {
		step += rise[length]
		bytes, waits = bytes+step, waits-spared[length]
		choices[length] = Choice{MemoryBytes: bytes, Waits: waits}
	}
	return choices
}
