// Package metric turns the samples of Prometheus and Grafana into calls.
package metric

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/spes/spes/agent/replay/internal/sheet"
)

// Kind says what values mean. Its zero value is not known yet.
type Kind string

// The kinds: calls in each step, a running total, and calls per second.
const (
	Calls   Kind = "calls"
	Counter Kind = "counter"
	Rate    Kind = "rate"
)

// MaxSamples keeps a mistaken input from exhausting memory.
const MaxSamples = 50_000_000

type sample struct {
	at    int64 // Unix nanoseconds
	value float64
}

// Series is the samples of one counter or query. A function may have several.
type Series struct {
	Function, App, Owner, Trigger string
	// Labels is nil unless the Function is still to be taken from them.
	Labels  Labels
	samples []sample
}

// Set is the series of one file, which are all of one kind.
type Set struct {
	Kind Kind
	// Queried is set for Prometheus's own answers, which are seldom counted by the step.
	Queried bool
	Series  []*Series

	byKey   map[string]*Series
	samples int
}

// Find returns the series that has a key, and adds it when it is new.
func (s *Set) Find(key string) (series *Series, isNew bool) {
	if series = s.byKey[key]; series != nil {
		return series, false
	}
	if s.byKey == nil {
		s.byKey = map[string]*Series{}
	}
	series = &Series{}
	s.byKey[key], s.Series = series, append(s.Series, series)
	return series, true
}

// Add takes a sample, in any order. A value that is not finite stands for no data.
func (s *Set) Add(series *Series, at time.Time, value float64) error {
	switch {
	case math.IsNaN(value) || math.IsInf(value, 0):
		return nil
	case value < 0:
		return fmt.Errorf("%v is below zero, so it does not count calls", value)
	case s.samples == MaxSamples:
		return fmt.Errorf("more than the limit of %d samples in one file: split it", MaxSamples)
	}
	series.samples, s.samples = append(series.samples, sample{at.UnixNano(), value}), s.samples+1
	return nil
}

// Settle puts the samples in order, and guesses their kind unless it is known. It returns the usual
// time between two, or zero when no series has two.
func (s *Set) Settle() (step time.Duration) {
	steps := map[time.Duration]int{}
	for _, series := range s.Series {
		slices.SortStableFunc(series.samples, func(a, b sample) int { return cmp.Compare(a.at, b.at) })
		for i := 1; i < len(series.samples); i++ {
			if gap := time.Duration(series.samples[i].at - series.samples[i-1].at).Round(time.Millisecond); gap > 0 {
				if steps[gap]++; steps[gap] > steps[step] || steps[gap] == steps[step] && gap < step {
					step = gap
				}
			}
		}
	}
	if s.Kind == "" {
		s.Kind = s.guess()
	}
	return step
}

func (s *Set) guess() Kind {
	var zeros, belowHalf, belowOne, fractions, rises, falls int
	count := func(n *int, when bool) {
		if when {
			*n++
		}
	}
	for _, series := range s.Series {
		for i, now := range series.samples {
			before := series.samples[max(i-1, 0)]
			count(&zeros, now.value == 0)
			count(&belowHalf, now.value > 0 && now.value < 0.5)
			count(&belowOne, now.value > 0 && now.value < 1)
			count(&fractions, now.value != math.Trunc(now.value))
			count(&rises, now.value > before.value)
			count(&falls, now.value < before.value)
		}
	}
	switch {
	// Counts by the step fall as often as they rise, and a counter only at a restart.
	case fractions == 0 && OnlyRises(rises, falls),
		fractions == 0 && s.Queried && (4*falls <= rises || falls <= len(s.Series) && 4*zeros <= s.samples):
		return Counter
	// increase() gives a call as 1 or a little more, and rate() as a small fraction.
	case 2*belowHalf > s.samples-zeros, s.Queried && fractions > 0 && (belowOne > 0 || zeros == 0):
		return Rate
	}
	return Calls
}

// OnlyRises tells whether whole numbers that changed so often can hardly be anything but a counter.
func OnlyRises(rises, falls int) bool { return rises >= 20 && 20*falls <= rises }

// Each visits every sample of a settled set as a number of calls, which may be zero. A counter's
// calls came before the sample that shows them.
func (s *Set) Each(step time.Duration, visit func(series *Series, at time.Time, calls uint32) error) error {
	began := int64(math.MaxInt64)
	for _, series := range s.Series {
		if len(series.samples) > 0 {
			began = min(began, series.samples[0].at)
		}
	}
	for _, series := range s.Series {
		for i, now := range series.samples {
			before := series.samples[max(i-1, 0)]
			switch {
			case i > 0 && now == before && s.Queried: // Two queries shared an end.
				continue
			case s.Kind == Rate:
				now.value *= step.Seconds()
			case s.Kind != Counter:
			case i == 0 && now.at < began+int64(step)/2+1:
				now.value = 0
			// A counter that appears later was made by its first call, and one that falls began again.
			case i == 0 || now.value < before.value:
				now.at--
			default:
				now.at, now.value = now.at-1, now.value-before.value
			}
			if err := visit(series, time.Unix(0, now.at), sheet.RoundCalls(now.value)); err != nil {
				return err
			}
		}
	}
	return nil
}
