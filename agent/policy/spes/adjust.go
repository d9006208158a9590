package spes

import (
	"math"
	"slices"

	"github.com/spes/spes/state/history"
)

// review is the paper's adjusting, for a function whose calls keep missing its plan.
func (t *trainer) review() lesson {
	l := lesson{t.k.model, t.k.links}
	t.waits = t.f.series.RecentWaits(t.waits, t.timeline, t.settings.RecentWaits)
	if t.shift(&l, t.waits) {
		l.keepUsefulLinks()
		return l
	}
	// S1: only the waits since training count, and only when there are enough.
	online := t.waits
	for len(online) > 0 && online[0].End < l.TrainedAt {
		online = online[1:]
	}
	if len(online) >= t.settings.MinWaits && l.Pattern.Category.predicts() {
		t.histogram.fill(online)
		if values, moved := adjust(l.Pattern, t.settings.patternOf(l.Pattern.Category, &t.histogram).Values); moved {
			l.Pattern.Values, l.Basis = values, afterAdjusting
		}
	}
	return l
}

// adjust is S2. An online value that is further than the trained standard deviation from every
// predictive value moves the nearest one to the mean of the two.
func adjust(trained pattern, online []int) (values []int, moved bool) {
	values = slices.Clone(trained.Values)
	if len(values) == 0 {
		return nil, false
	}
	for _, value := range online {
		distance := func(i int) float64 { return math.Abs(float64(trained.Values[i] - value)) }
		nearest := 0
		for i := range values {
			if distance(i) < distance(nearest) {
				nearest = i
			}
		}
		if distance(nearest) > max(1, trained.Deviation) {
			values[nearest], moved = (trained.Values[nearest]+value+1)/2, true
		}
	}
	slices.Sort(values)
	return values, moved
}

// shift is S3 for a function that has a category: when its last waits miss the pattern and fit a
// definition, they replace it. Days of history would otherwise outvote a changed schedule. The
// first miss of the new pattern brings a full training, which undoes a fluke.
func (t *trainer) shift(l *lesson, recent []history.Wait) bool {
	s := t.settings
	if c := l.Pattern.Category; c == unknown || c == alwaysWarm || c == correlated {
		return false
	}
	plan := s.compile(l.Pattern)
	missed, streak := 0, 0
	for _, w := range recent {
		if streak++; plan.covers(w.Slots) {
			streak = 0
		} else {
			missed++
		}
	}
	var found pattern
	if len(recent) == s.RecentWaits && 2*missed >= len(recent) {
		t.histogram.fill(recent)
		found = t.byWaits(recent)
	}
	if found.Category == unknown && streak >= s.MinWaits {
		// So few waits can show a strict timer, and nothing looser.
		if t.histogram.fill(recent[len(recent)-s.MinWaits:]); s.isRegular(&t.histogram) {
			found = s.patternOf(regular, &t.histogram)
		}
	}
	if found.Category == unknown {
		return false
	}
	l.Pattern, l.Basis = found, afterShift
	return true
}
