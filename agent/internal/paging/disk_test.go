package paging

import (
	"math/bits"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func TestADisksCostsAreFoundFromItsReads(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		truth := diskCost{request: rapid.Float64Range(localSSD.request, 1e-2).Draw(t, "request"), page: rapid.Float64Range(localSSD.page, 1e-3).Draw(t, "page")}
		reads, d := []traffic{{400, 20000}, {1200, 1500}, {800, 6000}}, disk{cost: localSSD}
		for at := range 60 {
			read := reads[at%len(reads)]
			d.observe(served{read, truth.of(read), true})
			d.observe(served{read, 10*truth.of(read) + time.Minute, false})
		}
		for _, read := range reads {
			if ratio := float64(d.cost.of(read)) / float64(truth.of(read)); ratio < 2.0/3 || ratio > 1.5 {
				t.Fatalf("%+v is taken for %+v, which is %.2f times as much for %+v", truth, d.cost, ratio, read)
			}
		}
	})
}

func TestWorkThatNobodyAwaitsLeavesTheDiskSomeRest(t *testing.T) {
	for awaited, want := range map[bool]time.Duration{true: 2 * time.Second, false: 3 * time.Second} {
		d, now := disk{cost: diskCost{request: 0.25, page: 1.0 / 1024}}, time.Unix(1e9, 0)
		d.ask(now, traffic{requests: 4}, awaited)
		d.ask(now, traffic{pages: 1024}, awaited)
		if state := d.state(now); state.backlog != want || state.load != 2/loadWindow.Seconds() || d.state(now.Add(10*loadWindow)).load > state.load/1000 {
			t.Errorf("awaited %t: %+v", awaited, state)
		}
	}
}

func TestExtentsCoverWhatIsMissingAndBridgeOnlyShortGapsInLine(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var entries [chunkPages]uint64
		var present uint64
		for at, slot := 0, uint64(1); at < chunkPages; at, slot = at+1, slot+1 {
			switch rapid.IntRange(0, 20).Draw(t, "kind") {
			case 19:
				entries[at], present = pagePresent|slot, present|1<<at
				continue
			case 20:
				slot += 1000
			}
			entries[at] = pageSwapped | slot<<5
		}
		wanted, bridged := rapid.Uint64().Draw(t, "wanted"), rapid.IntRange(0, 12).Draw(t, "bridged")
		pages, requests := extentsIn(chunk{pages: wanted}, &entries, bridged)
		if pages&wanted != wanted&^present || pages&present != 0 {
			t.Fatalf("%064b for %064b", pages, wanted)
		}
		var counted, gap int
		for at := range chunkPages {
			follows := at > 0 && pages>>(at-1)&1 == 1 && entries[at]-entries[at-1] == 1<<5
			switch read, needed := pages>>at&1 == 1, wanted>>at&1 == 1; {
			case read && !follows:
				counted++
			case read && !needed:
				gap++
			}
			if extra := pages &^ wanted; gap > bridged || gap > 0 && (!follows || pages>>at&1 == 0) || extra>>at&1 == 1 && !follows {
				t.Fatalf("page %d of %064b is in a gap that saves no request", at, pages)
			} else if extra>>at&1 == 0 {
				gap = 0
			}
		}
		if requests != counted || requests > bits.OnesCount64(wanted) {
			t.Fatalf("%d requests, and not %d", requests, counted)
		}
	})
}

func TestWhatIsSparedSavesEnoughAndBeginsWithTheScattered(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		cloud, solid := diskCost{request: 333e-6, page: 33e-6}, chunksWith(1, setOf(drawPages(t, "solid")))
		scattered := setOf(drawPages(t, "scattered")).minus(solid).transform(func(c chunk) uint64 { return c.pages & 0x1111111111111111 })
		all := solid.union(scattered)
		toSave := time.Duration(rapid.Float64Range(0, 0.99).Draw(t, "share") * float64(cloud.of(all.traffic())))
		spared := cloud.dearest(all, toSave)
		if saved := cloud.of(spared.traffic()); saved < toSave-time.Microsecond || saved > toSave+cloud.of(traffic{chunkPages / 2, chunkPages}) {
			t.Fatalf("it saves %v, for %v", saved, toSave)
		}
		if len(spared.intersect(solid)) > 0 && len(scattered.minus(spared)) > 0 {
			t.Fatal("whole chunks are spared before scattered pages")
		}
	})
}
