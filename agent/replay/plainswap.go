package replay

import (
	"container/list"

	"github.com/spes/spes/state/history"
)

// plainSwap scores a node with no agent, and a limit of so many bytes. The kernel keeps what functions
// use while idle, and gives the remaining room to the working sets that were called last.
func (m *model) plainSwap(trace *Trace, scoreFrom history.Slot, bytes float64) Choice {
	choice, room := Choice{Name: "Plain swap", MemoryBytes: min(bytes, m.alwaysOn())}, bytes
	for id, f := range m.footprints {
		room -= float64(f.AsleepBytes) * float64(m.present[id]) / m.slots
	}
	size := func(id history.ID) float64 { return float64(m.footprints[id].WarmBytes - m.footprints[id].AsleepBytes) }
	var byRecency list.List
	if m.held(func(id history.ID) int { return m.present[id] })-agentBytes <= bytes {
		return choice
	}
	places := make([]*list.Element, len(m.footprints))
	for frame := range trace.Frames() {
		for _, call := range frame.Calls {
			if place := places[call.ID]; place != nil {
				byRecency.MoveToFront(place)
				continue
			}
			if frame.Slot >= scoreFrom && !trace.pinned[call.ID] {
				choice.Waits++
			}
			places[call.ID] = byRecency.PushFront(call.ID)
			for room -= size(call.ID); room < 0 && byRecency.Len() > 1; {
				oldest := byRecency.Remove(byRecency.Back()).(history.ID)
				places[oldest], room = nil, room+size(oldest)
			}
		}
	}
	return choice
}
