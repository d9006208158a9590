package generate

import (
	"slices"
	"testing"
)

func TestAppsHaveThePublishedSizes(t *testing.T) {
	sizes := map[string]int{}
	for _, f := range New(1, 30_000).Functions {
		sizes[f.App]++
	}
	var single, small float64
	for _, size := range sizes {
		if size == 1 {
			single++
		}
		if size <= 10 {
			small++
		}
	}
	if single, small = single/float64(len(sizes)), small/float64(len(sizes)); single < 0.52 || single > 0.56 || small < 0.94 || small > 0.96 {
		t.Errorf("%.3f of apps have one function and %.3f at most ten, want 0.54 and 0.95", single, small)
	}
}

func TestTheSeedDecidesAndTheLoadIsLikeTheRealOne(t *testing.T) {
	const functions = 1500
	busy := func(seed uint64) (perSlot []int, share float64) {
		for frame := range New(seed, functions).Frames(1) {
			perSlot, share = append(perSlot, len(frame.Calls)), share+float64(len(frame.Calls))/functions/SlotsPerDay
		}
		return perSlot, share
	}
	first, share := busy(1)
	again, _ := busy(1)
	other, _ := busy(2)
	if !slices.Equal(first, again) || slices.Equal(first, other) {
		t.Error("the calls do not follow the seed")
	}
	if share < 0.26 || share > 0.36 {
		t.Errorf("functions are called in %.3f of their slots, and the real ones in 0.31", share)
	}
}
