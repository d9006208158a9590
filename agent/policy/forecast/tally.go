package forecast

import "math"

// tally counts the slots seen in some circumstance, and those of them that had a call.
type tally struct{ hits, seen float32 }

// add counts a slot. Once memory slots are counted, each new one pushes out a share of the old.
func (t *tally) add(hit, memory float32) {
	if t.seen >= memory {
		keep := 1 - 1/memory
		t.hits, t.seen = flush(t.hits*keep), t.seen*keep
	}
	t.hits += hit
	t.seen++
}

func (t tally) plus(other tally) tally { return tally{t.hits + other.hits, t.seen + other.seen} }

func (t tally) times(weight float32) tally { return tally{t.hits * weight, t.seen * weight} }

// odds estimates the odds of a call. With little seen it stays near the prior odds, which count
// for about half an outcome of the rarer kind.
func (t tally) odds(prior float32) float32 {
	return prior * (t.hits + 0.5*(1+prior)) / (prior*max(t.seen-t.hits, 0) + 0.5*(1+prior))
}

// lift is the scaled logarithm of how far the tally moves the prior odds.
func (t tally) lift(prior float32) float32 { return scaledLog(t.odds(prior) / prior) }

// scaledLog is about a quarter of the binary logarithm, which keeps inputs near unit size. It reads
// the float's own exponent and interpolates between powers of two, ten times as fast as math.Log.
func scaledLog(x float32) float32 {
	return float32(int32(math.Float32bits(x))-127<<23) / (4 << 23)
}

// flush ends a decay before it reaches the denormal numbers, on which processors are slow.
func flush(x float32) float32 {
	if x < 1e-12 {
		return 0
	}
	return x
}

func indicator(b bool) float32 {
	if b {
		return 1
	}
	return 0
}
