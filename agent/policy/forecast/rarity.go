package forecast

import (
	"slices"

	"github.com/spes/spes/state/history"
)

const (
	// A cold start of the rarest functions counts up to 1+rarityBonus times. About half of the bonus
	// is left at rareColdStarts in rateMemory slots, and lateShare of it after a plain keep-alive.
	rarityBonus    = 6
	rareColdStarts = 20
	lateShare      = 0.4
	plainKeepAlive = 10
	// surveySlots is the time between two looks at the exposure of all functions.
	surveySlots = 60
	// outOfUse is the faded number of calls under which a function no longer counts in a survey.
	outOfUse = 0.1
)

// exposure counts a function's recent calls, and those that a plain keep-alive would have left cold.
type exposure struct{ cold, calls float32 }

// rate is the share of cold calls, as if there had been so many more calls, half of them cold.
func (e exposure) rate(doubt float32) float32 { return (e.cold + doubt/2) / (e.calls + doubt) }

// survey fades every exposure, and finds the upper quartile of their rates.
func (p *Policy) survey(slot history.Slot) {
	if slot < p.surveyed+surveySlots {
		return
	}
	const keep = 1 - float32(surveySlots)/rateMemory
	var rates []float32
	for _, f := range p.functions {
		if f == nil {
			continue
		}
		f.exposure = exposure{flush(f.exposure.cold * keep), flush(f.exposure.calls * keep)}
		if f.exposure.calls >= outOfUse {
			rates = append(rates, f.exposure.rate(1))
		}
	}
	p.surveyed, p.highExposure = slot, exposure{}.rate(1)
	if len(rates) > 0 {
		slices.Sort(rates)
		p.highExposure = rates[len(rates)*3/4]
	}
}

// rarityFactor favours the functions for which one cold start is a large share of all calls: those
// that are seldom called, and that a plain keep-alive would serve worse than most on their node.
func (p *Policy) rarityFactor(f *function) float64 {
	exposed := min(f.exposure.rate(4)/p.highExposure, 1)
	frequency := (f.exposure.cold + 0.3*f.exposure.calls*p.highExposure) / rareColdStarts
	bonus := float64(rarityBonus * exposed * exposed * exposed / (1 + frequency*frequency))
	if !f.called || f.age(p.decided.slot) > plainKeepAlive {
		bonus *= lateShare
	}
	return 1 + bonus
}
