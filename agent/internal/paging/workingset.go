package paging

import (
	"math"
	"math/bits"
)

// tally counts from zero to three for each page: up when it was needed, down when it was not.
type tally struct {
	once, twice, thrice pageSet
}

// count leaves the unknown pages as they were.
func (t *tally) count(needed, unknown pageSet) {
	*t = tally{
		once:   t.once.intersect(unknown).union(needed).union(t.twice).bounded(),
		twice:  t.twice.intersect(unknown).union(t.once.intersect(needed)).union(t.thrice).bounded(),
		thrice: t.thrice.intersect(unknown).union(t.twice.intersect(needed)).bounded(),
	}
}

const (
	// scatteredPages is how many new pages a call must need of a chunk for reading all of it to be
	// cheaper than their faults.
	scatteredPages = 3
	// recheckEvery is the number of wakes in which each page is once left unmapped.
	recheckEvery = 8
)

// workingSet learns which pages a function's calls need. The kernel tells only whether a page is
// mapped, so a page gives evidence only if it was unmapped when the calls began.
type workingSet struct {
	pages tally
	// regions counts whole chunks in which calls need other pages each time.
	regions      tally
	observations int
	// fellShort is set if the whole heap was read for the last wake.
	fellShort bool
}

// observe learns from the pages mapped before and after some calls.
func (w *workingSet) observe(before, after pageSet) {
	needed, unknown := after.minus(before), after.intersect(before)
	// A region is scattered if calls need new pages of it, or some of the doubtful ones and not others.
	unneeded := w.pages.once.minus(after)
	scattered := chunksWith(scatteredPages, needed.minus(w.pages.once)).
		union(chunksWith(scatteredPages, needed.minus(w.pages.twice)).intersect(chunksWith(scatteredPages, unneeded)))
	w.regions.count(scattered, chunksWith(chunkPages*3/4, unknown))
	w.pages.count(needed, unknown)
	w.observations++
}

// chunksWith returns the whole of each chunk of which the set has at least so many pages.
func chunksWith(least int, pages pageSet) pageSet {
	return pages.transform(func(c chunk) uint64 {
		if bits.OnesCount64(c.pages) < least {
			return 0
		}
		return math.MaxUint64
	})
}

// wanted returns the pages to have in RAM for a call. Those seen only once are among them unless
// they outweigh the rest, as after a collection.
func (w *workingSet) wanted() pageSet {
	pages := w.pages.once
	if proven := w.pages.twice.bytes(); proven > 0 && pages.bytes() > 2*proven {
		pages = w.pages.twice
	}
	return pages.union(w.regions.twice)
}

// likely is the same, but after a wake that fell short it gives each region the benefit of the doubt.
func (w *workingSet) likely() pageSet {
	if w.fellShort {
		return w.wanted().union(w.regions.once)
	}
	return w.wanted()
}

// certain returns the pages to map for a call as well. It leaves out a different few each time, so
// that a page that is no longer needed is found out.
func (w *workingSet) certain() pageSet {
	return w.pages.twice.union(w.regions.twice).transform(func(c chunk) uint64 {
		if (c.key+uint64(w.observations))%recheckEvery == 0 {
			return 0
		}
		return c.pages
	})
}
