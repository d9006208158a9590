package spes

import (
	"math"
	"slices"

	"github.com/spes/spes/state/history"
)

// histogram is a multiset of waiting times. Its statistics cost the number of distinct values, so
// forgetting can take waits out and ask again.
type histogram struct {
	counts []int32 // by value
	values []int   // ascending; a count may have fallen to zero
	size   int
}

func (h *histogram) fill(waits []history.Wait) {
	for _, value := range h.values {
		h.counts[value] = 0
	}
	h.values, h.size = h.values[:0], len(waits)
	for _, w := range waits {
		if w.Slots >= len(h.counts) {
			h.counts = append(h.counts, make([]int32, w.Slots+1-len(h.counts))...)
		}
		if h.counts[w.Slots]++; h.counts[w.Slots] == 1 {
			h.values = append(h.values, w.Slots)
		}
	}
	slices.Sort(h.values)
}

// change takes out (-1) or puts back (+1) waits that fill was given.
func (h *histogram) change(by int, waits ...history.Wait) {
	for _, w := range waits {
		h.counts[w.Slots] += int32(by)
	}
	h.size += by * len(waits)
}

func (h *histogram) count(value int) int { return int(h.counts[value]) }

// ranked returns the value at an index of the sorted waits.
func (h *histogram) ranked(index int) float64 {
	for _, value := range h.values {
		if index -= h.count(value); index < 0 {
			return float64(value)
		}
	}
	return 0
}

// percentile interpolates between the two nearest ranks.
func (h *histogram) percentile(p float64) float64 {
	rank, fraction := math.Modf(p * float64(h.size-1) / 100)
	low := h.ranked(int(rank))
	if fraction == 0 {
		return low
	}
	return low + fraction*(h.ranked(int(rank)+1)-low)
}

func (h *histogram) median() int { return int(math.Round(h.percentile(50))) }

func (h *histogram) moments() (mean, deviation float64) {
	var sum, squares int
	for _, value := range h.values {
		sum += value * h.count(value)
		squares += value * value * h.count(value)
	}
	n := float64(max(1, h.size))
	mean = float64(sum) / n
	return mean, math.Sqrt(max(0, float64(squares)/n-mean*mean))
}

// modes returns the n most frequent values that occur at least atLeast times, the most frequent
// first and, among equals, the shortest.
func (h *histogram) modes(n, atLeast int) []int {
	var modes []int
	for _, value := range h.values {
		if h.count(value) < atLeast {
			continue
		}
		at := len(modes)
		for at > 0 && h.count(modes[at-1]) < h.count(value) {
			at--
		}
		if at < n {
			if modes == nil {
				modes = make([]int, 0, n)
			}
			modes = slices.Insert(modes[:min(len(modes), n-1)], at, value)
		}
	}
	return modes
}
