package spes

import (
	"math"
	"slices"

	"github.com/spes/spes/state/history"
)

// review is the paper's adjusting, for a function whose calls keep missing its plan.
func (t *trainer) review(now history.Slot) lesson {
	l := lesson{t.k.model, t.k.links}
	t.waits = t.f.series.RecentWaits(t.waits, t.timeline, t.settings.RecentWaits)
	if t.shift(&l, t.waits) {
		l.keepUsefulLinks()
		return l
	}
	if missed, _ := t.misses(&l, t.waits); l.Pattern.Category == correlated && t.mostly(missed) {
		return t.train(now)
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
	if c := l.Pattern.Category; c == unknown || c == alwaysWarm {
		return false
	}
	missed, streak := t.misses(l, recent)
	fit := func(n int) pattern {
		t.histogram.fill(recent[len(recent)-n:])
		return t.byWaits(recent[len(recent)-n:])
	}
	var found pattern
	if held := t.held(recent); held >= s.MinWaits {
		found = fit(held)
	} else if streak >= s.MinWaits {
		// So few waits can show a strict timer, and nothing looser.
		if t.histogram.fill(recent[len(recent)-s.MinWaits:]); s.isRegular(&t.histogram) {
			found = s.patternOf(regular, &t.histogram)
		}
	}
	if found.Category == unknown && len(recent) == s.RecentWaits && 2*missed >= len(recent) {
		found = fit(len(recent))
	}
	if found.Category == unknown && l.Pattern.Category.timer() && t.mostly(missed) {
		found = t.assign(recent[len(recent)-missed:], nil, recent[0].End)
	}
	if found.Category == unknown || found.Category == l.Pattern.Category && slices.Equal(found.Values, l.Pattern.Values) {
		return false
	}
	l.Pattern, l.Basis = found, afterShift
	return true
}

// held counts the last waits that an earlier shift has predicted without a miss. Such a shift stays
// until the whole history says the same.
func (t *trainer) held(waits []history.Wait) (n int) {
	if t.k.Basis == afterShift && t.k.Pattern.Category.timer() {
		for n < len(waits) && t.f.plan.covers(waits[len(waits)-1-n].Slots) {
			n++
		}
	}
	return n
}

// misses counts the waits that a lesson would have ended cold: in all, and in a row at the end.
func (t *trainer) misses(l *lesson, waits []history.Wait) (missed, streak int) {
	plan := t.settings.compile(l.Pattern)
	for _, w := range waits {
		if plan.covers(w.Slots) || l.Pattern.Category == correlated && t.announced(l.links, w.End)&1 == 1 {
			streak = 0
		} else {
			missed, streak = missed+1, streak+1
		}
	}
	return missed, streak
}

// mostly reports whether so many misses among the recent waits leave a pattern no credit.
func (t *trainer) mostly(missed int) bool { return 4*missed >= 3*t.settings.RecentWaits }
