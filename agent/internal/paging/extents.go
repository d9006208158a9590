package paging

import (
	"cmp"
	"math/bits"
	"slices"
	"time"
)

// extents returns what to read for those of the pages that are not mapped, and in how many requests.
// The kernel merges reads within one range of addresses and no further, so it includes each gap
// of up to so many pages that lies in line on the disk.
func (p process) extents(pages pageSet, bridged int) (read pageSet, requests int) {
	pagemap := openTable(procPath(p.pid, "pagemap"))
	defer pagemap.close()
	read = pages.transform(func(c chunk) uint64 {
		var entries [chunkPages]uint64
		if !pagemap.read(c.firstPage(), entries[:]) {
			return 0
		}
		extents, count := extentsIn(c, &entries, bridged)
		requests += count
		return extents
	})
	return read, requests
}

func extentsIn(c chunk, entries *[chunkPages]uint64, bridged int) (pages uint64, requests int) {
	// Pages that are neither mapped nor in swap are a file's, which mostly lies in one piece.
	inLine := func(a, b uint64) bool { return !isPresent(a|b) && (!isSwapped(a|b) || adjoinInSwap(a, b)) }
	// open is the end of the extent that the next page could join, or negative.
	open := -1
	for at, entry := range entries {
		if open >= 0 && (at-open > bridged || !inLine(entries[at-1], entry)) {
			open = -1
		}
		if c.pages>>at&1 == 0 || isPresent(entry) {
			continue
		}
		if open < 0 {
			open, requests = at, requests+1
		}
		pages, open = pages|(2<<at-1<<open), at+1
	}
	return pages, requests
}

func adjoinInSwap(a, b uint64) bool {
	const swapSlot = 1 << 5
	return isSwapped(a&b) && max(a&pageFrame, b&pageFrame)-min(a&pageFrame, b&pageFrame) == swapSlot
}

// traffic is what reading the pages takes if each run of them lies in one piece.
func (s pageSet) traffic() (t traffic) {
	for _, c := range s {
		t.requests += float64(bits.OnesCount64(c.pages &^ (c.pages << 1)))
		t.pages += float64(bits.OnesCount64(c.pages))
	}
	return t
}

// dearest returns the fewest bytes of the candidates whose reading takes at least so long.
func (c diskCost) dearest(candidates pageSet, toSave time.Duration) pageSet {
	requestsPerPage := func(of chunk) float64 {
		t := pageSet{of}.traffic()
		return t.requests / t.pages
	}
	var picked unsorted
	for _, next := range slices.SortedStableFunc(slices.Values(candidates), func(a, b chunk) int { return cmp.Compare(requestsPerPage(b), requestsPerPage(a)) }) {
		if toSave <= 0 {
			break
		}
		picked.pageSet, toSave = append(picked.pageSet, next), toSave-c.of(pageSet{next}.traffic())
	}
	return picked.sorted()
}

// spare returns the part of the working set that must stay for the rest to be read within WakeWithin.
// One wake cannot tell the pages that every call needs from those that it happened to.
func (p *Pager) spare() (spared pageSet) {
	cost, wake := p.node.disk.state(time.Now()).diskCost, time.Duration(0)
	if cost.request *= max(1, p.scatter); p.workingSet.observations > 1 && swapsToDisk() {
		if wake = cost.of(p.workingSet.wanted().traffic()); p.WakeWithin > 0 && wake > p.WakeWithin {
			spared = cost.dearest(p.workingSet.certain(), wake-p.WakeWithin)
		}
	}
	p.note(func(f *figures) { f.spared, f.wake = spared.bytes(), wake-cost.of(spared.traffic()) })
	return spared
}
