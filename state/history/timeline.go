package history

import "sort"

// Timeline records which of the retained slots were watched from start to end. All the series of
// a node share one.
type Timeline struct {
	retention Slot
	spans     []span
	end       Slot
	watched   int64
}

// span is the watched slots [from, to), with the number that were watched before them.
type span struct {
	from, to Slot
	before   int64
}

// NewTimeline returns an empty timeline that retains the given number of slots.
func NewTimeline(retention int) *Timeline { return &Timeline{retention: Slot(retention)} }

// Observe records a frame's slot, which must not be before End.
func (t *Timeline) Observe(frame Frame) {
	t.end = frame.Slot + 1
	for len(t.spans) > 0 && t.spans[0].to <= t.Horizon() {
		t.spans = t.spans[1:]
	}
	if frame.Partial {
		return
	}
	if n := len(t.spans); n > 0 && t.spans[n-1].to == frame.Slot {
		t.spans[n-1].to++
	} else {
		t.spans = append(t.spans, span{frame.Slot, t.end, t.watched})
	}
	t.watched++
}

// End returns the slot after the last frame.
func (t *Timeline) End() Slot { return t.end }

// Horizon returns the oldest retained slot.
func (t *Timeline) Horizon() Slot { return t.end - t.retention }

// WatchedSince counts the retained slots that were watched, from the given one on.
func (t *Timeline) WatchedSince(from Slot) int {
	if n := len(t.spans); n > 0 && from >= t.spans[n-1].from && from >= t.Horizon() {
		return int(max(0, t.spans[n-1].to-from))
	}
	from = max(from, t.Horizon())
	i := t.find(from)
	if i == len(t.spans) {
		return 0
	}
	s := t.spans[i]
	return int(t.watched - s.before - int64(max(0, from-s.from)))
}

// Back returns the slot from which the last n watched slots run, or the horizon if there are fewer.
func (t *Timeline) Back(n int) Slot {
	skipped := t.watched - int64(n)
	i := sort.Search(len(t.spans), func(i int) bool { return t.spans[i].before > skipped })
	if i == 0 {
		return t.Horizon()
	}
	s := t.spans[i-1]
	return max(s.from+Slot(skipped-s.before), t.Horizon())
}

// Covers reports whether every slot of [from, to), which is not empty, is watched and retained.
func (t *Timeline) Covers(from, to Slot) bool {
	i := len(t.spans) - 1
	if i < 0 || from < t.Horizon() {
		return false
	}
	if from < t.spans[i].from {
		i = t.find(from)
	}
	return t.spans[i].from <= from && to <= t.spans[i].to
}

// find returns the index of the first span that ends after slot.
func (t *Timeline) find(slot Slot) int {
	return sort.Search(len(t.spans), func(i int) bool { return t.spans[i].to > slot })
}
