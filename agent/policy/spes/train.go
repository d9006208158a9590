package spes

import (
	"hash/crc32"

	"github.com/spes/spes/state/history"
)

// trainer learns one function at a time. It reads the policy and writes only its own buffers.
type trainer struct {
	policy   *Policy
	settings *Settings
	timeline *history.Timeline

	// The function in hand, and its first retained call.
	id    history.ID
	f     *function
	k     *knowledge
	first history.Slot

	waits            []history.Wait
	histogram, spare histogram
	candidates       []history.ID
	starts           []history.Slot
}

// study trains a function from its whole history or, when only surprises brought it here,
// reviews it on its last waits.
func (t *trainer) study(id history.ID, now history.Slot) lesson {
	t.id, t.f, t.k = id, &t.policy.functions[id], t.policy.knowledge[id]
	k := t.k
	switch c := k.Pattern.Category; {
	case k.TrainAt <= now || !k.Settled || c == alwaysWarm:
		return t.train(now)
	case !t.settings.Adjusting:
		return lesson{k.model, k.links}
	case c == unknown || k.Basis == afterShift || c == successive && min(t.f.shortRun, t.f.smallRun) >= k.TrainedAt:
		return t.train(now)
	}
	return t.review(now)
}

func (t *trainer) train(now history.Slot) lesson {
	s, k := t.settings, t.k
	l := lesson{model: model{Young: t.isNew(k.Since), TrainedAt: now, TrainAt: never, Adopted: k.Adopted}}
	var called bool
	if t.first, called = t.f.series.Next(t.timeline.Horizon()); !called {
		return l
	}
	unseen := t.isNew(t.first)
	t.waits = t.f.series.Waits(t.waits[:0], t.timeline, t.first)
	waits := len(t.waits)
	l.Settled = waits >= 2*s.RecentWaits || !unseen && waits >= s.MinWaits
	l.TrainAt = t.nextTraining(now, l.Young, unseen)

	l.Pattern, l.Basis = t.deterministic(unseen)
	if c := l.Pattern.Category; s.Correlation && c != alwaysWarm && !c.timer() {
		lags := s.LinkLag
		if c.deterministic() {
			lags = 0
		}
		l.links = t.findLinks(lags)
	}
	if l.Pattern.Category == unknown && (!unseen || waits >= s.MinWaits) {
		l.Pattern = t.assign(t.waits, l.links, t.validationStart(unseen))
		// S3: the function has shown repeated waits between two scheduled trainings.
		if was := k.Pattern.Category; l.Pattern.Category == possible && !l.Young && s.Adjusting &&
			k.TrainAt != never && (was == unknown || was == newlyPossible) && (unseen || now < k.TrainAt) {
			l.Pattern.Category = newlyPossible
		}
	}
	if s.Adjusting {
		t.shift(&l, t.waits[max(0, waits-s.RecentWaits):])
	}
	l.keepUsefulLinks()
	if c := l.Pattern.Category; s.OnlineCorrelation && unseen && !c.deterministic() && c != correlated {
		l.links = append(l.links, t.trialLinks()...)
	}
	return l
}

// isNew reports whether fewer than YoungSlots were observed since a slot.
func (t *trainer) isNew(since history.Slot) bool {
	return t.timeline.WatchedSince(since) < min(t.settings.YoungSlots, t.settings.HistorySlots/2)
}

// nextTraining comes soon while the history is short, and then once in RetrainSlots, at a phase
// taken from the name so that the functions take turns.
func (t *trainer) nextTraining(now history.Slot, young, unseen bool) history.Slot {
	s := t.settings
	phase := history.Slot(crc32.ChecksumIEEE([]byte(t.k.Name)))
	every := history.Slot(s.RetrainSlots)
	if unseen {
		every = min(every, history.Slot(max(s.MinWaits, t.timeline.WatchedSince(t.first)/2)))
	}
	wait := every - ((now+phase)%every+every)%every
	if young {
		wait = min(wait, history.Slot(s.YoungSlots-t.timeline.WatchedSince(t.k.Since)))
	}
	return now + wait
}

// deterministic tries the five definitions on the whole history and then, forgetting, on ever less
// of it down to half. It forgets a day at a time, or a tenth at a time of less than two days.
func (t *trainer) deterministic(unseen bool) (pattern, basis) {
	s, waits := t.settings, t.waits
	t.histogram.fill(waits)
	if found := t.define(t.first, waits, unseen); found.Category != unknown || !s.Forgetting {
		return found, wholeHistory
	}
	span, step := t.timeline.WatchedSince(min(t.first, t.k.Since)), day
	if span < 2*day || unseen {
		span = t.timeline.WatchedSince(t.first)
		step = max(1, span/10)
	}
	for kept := (span - 1) / step * step; kept > 0 && 2*kept >= span; kept -= step {
		from, forgotten := t.timeline.Back(kept), 0
		if from <= t.first {
			continue
		}
		for forgotten < len(waits) && waits[forgotten].Start() < from {
			forgotten++
		}
		t.histogram.change(-1, waits[:forgotten]...)
		waits = waits[forgotten:]
		// Less than a day proves little, and many tries invite a fluke.
		if step < day && len(waits) > 0 && len(waits) < s.RecentWaits {
			continue
		}
		if found := t.define(from, waits, step < day); found.Category != unknown {
			return found, afterForgetting
		}
	}
	return pattern{}, wholeHistory
}

// define tries the five definitions on the history from a slot on, whose waits are in the histogram.
func (t *trainer) define(from history.Slot, waits []history.Wait, brief bool) pattern {
	s, series := t.settings, &t.f.series
	watched := t.timeline.WatchedSince(from)
	if idle := watched - series.Active(from); watched >= s.AlwaysWarmSlots && float64(idle) <= s.AlwaysWarmIdle*float64(watched) {
		found := pattern{Category: alwaysWarm, Evidence: watched}
		if plan := s.compile(found); t.timeline.WatchedSince(series.Latest().Last+1) < int(plan.keep) {
			return found
		}
	}
	if brief && len(waits) < s.MinWaits {
		return pattern{}
	}
	if found := t.byWaits(waits); found.Category != unknown {
		return found
	}
	if short, small := t.policy.weakRuns(t.f, series.Latest()); len(waits) > 0 && min(short, small) < from {
		return s.patternOf(successive, &t.histogram)
	}
	return pattern{}
}

// keepUsefulLinks drops the links that the category has no use for. A link within the slot serves
// any function that neither stays loaded nor keeps time.
func (l *lesson) keepUsefulLinks() {
	var kept []link
	for _, link := range l.links {
		if c := l.Pattern.Category; c == correlated || link.lag == 0 && c != alwaysWarm && !c.timer() {
			kept = append(kept, link)
		}
	}
	l.links = kept
}
