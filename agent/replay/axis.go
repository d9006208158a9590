package replay

import (
	"cmp"
	"math"
	"slices"
)

// axis maps values to the range 0 to 1.
type axis struct {
	ticks []float64
	place func(float64) float64
	// scale follows the label.
	scale string
}

// margin is the share of an axis that is left free at each end.
const margin = 0.04

func linearAxis(least, most float64) axis {
	if most <= least {
		least, most = min(least, 0), cmp.Or(most, 1)
	}
	step := math.Pow(10, math.Floor(math.Log10((most-least)/6)))
	for _, factor := range []float64{1, 2, 5, 10} {
		if step*factor*6.001 >= most-least {
			step *= factor
			break
		}
	}
	a := axis{place: func(v float64) float64 { return margin + (1-2*margin)*(v-least)/(most-least) }}
	for i := max(0, math.Ceil(least/step-1e-9)); i*step <= most+1e-9*step; i++ {
		a.ticks = append(a.ticks, i*step)
	}
	return a
}

// axisFor spans the values and no more. It is logarithmic if that spreads them better.
func axisFor(values []float64) axis {
	values = slices.Compact(slices.Sorted(slices.Values(values)))
	linear := linearAxis(values[0], values[len(values)-1])
	if len(values) > 2 {
		if log := logAxis(values); len(log.ticks) > 2 && log.crowding(values) < linear.crowding(values) {
			return log
		}
	}
	return linear
}

// crowding is how far the sorted values lie from even spacing.
func (a axis) crowding(values []float64) (sum float64) {
	for at, v := range values {
		sum += math.Abs(a.place(v) - float64(at)/float64(len(values)-1))
	}
	return sum
}

// logAxis takes sorted values, and gives zero a place of its own.
func logAxis(values []float64) axis {
	least, most := cmp.Or(values[0], values[1]), values[len(values)-1]
	low, high := math.Log10(least), math.Log10(most)
	a, multiples := axis{scale: " (log)"}, []float64{1, 3}
	if high-low > 3 {
		multiples = multiples[:1]
	}
	if values[0] == 0 {
		low, a.ticks = low-(high-low)/6, []float64{0}
	}
	for e := math.Floor(low); e <= high; e++ {
		for _, multiple := range multiples {
			if tick := multiple * math.Pow(10, e); tick >= least && tick <= most {
				a.ticks = append(a.ticks, tick)
			}
		}
	}
	place := linearAxis(low, high).place
	a.place = func(v float64) float64 { return place(max(math.Log10(v), low)) }
	return a
}
