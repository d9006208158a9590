package paging

import (
	"fmt"
	"testing"
	"time"
)

// statsLine has a device's reads and the milliseconds that it was busy, that its reads took, and that its writes took.
func statsLine(name string, reads, pages, busy, reading, writing int64) string {
	return fmt.Sprintf(" 254 0 %s %d 0 %d %d 0 0 0 %d 0 %d %d 0 0 0 0 0 0\n", name, reads, pages*pageSize/sectorBytes, reading, writing, busy, reading+writing)
}

func TestADisksOwnCountsTimeARead(t *testing.T) {
	const pages = 1000
	before := statsLine("vda", 10, 10, 10, 10, 0) + statsLine("dm-0", 0, 0, 0, 0, 0) + statsLine("sdb", 0, 0, 0, 0, 0)
	for name, c := range map[string]struct {
		after string
		want  served
	}{
		"alone":                             {statsLine("vda", 110, 1010, 60, 510, 0), served{traffic{100, pages}, 50 * time.Millisecond, true}},
		"beside others' faults":             {statsLine("vda", 910, 1810, 410, 8010, 0), served{traffic{900, 1800}, 400 * time.Millisecond, true}},
		"beside writes":                     {statsLine("vda", 110, 1010, 410, 2010, 6000), served{traffic{100, pages}, 100 * time.Millisecond, true}},
		"for a reader that it has to await": {statsLine("vda", 110, 1010, 410, 30, 0), served{traffic{100, pages}, 20 * time.Millisecond, false}},
		"under a mapper, and beside another disk": {
			statsLine("dm-0", 1000, pages, 70, 9000, 0) + statsLine("vda", 110, 1010, 60, 510, 0) + statsLine("sdb", 20, 700, 200, 900, 0),
			served{traffic{100, pages}, 50 * time.Millisecond, true},
		},
		"with its counts switched off": {after: before},
		"when a count wraps around":    {after: statsLine("vda", 110, 1010, 60, 5, 0)},
		"when it is new":               {after: statsLine("vdb", 100, pages, 50, 500, 0)},
		"with no such file":            {},
	} {
		if got, found := (diskLook{stats: c.after, swappedIn: pages}).swapDiskSince(diskLook{stats: before}); got != c.want || found != (c.want != served{}) {
			t.Errorf("%s: %+v, %t", name, got, found)
		}
	}
}

func TestTheSwapDiskIsFoundByWhatItReads(t *testing.T) {
	s := startSubject(t, Defaults())
	s.sleep()
	const absurd = 1
	s.node.disk.cost.page = absurd
	if s.Fetch(t.Context(), Heap, true); s.node.disk.cost.page > absurd/10.0 {
		t.Errorf("a read of the heap left the cost at %+v", s.node.disk.cost)
	}
}

func TestAFunctionsOwnFaultsLoadTheDisk(t *testing.T) {
	s := startSubject(t, Defaults())
	s.sleep()
	look := func() {
		s.Usage()
		s.node.looked.at = time.Now().Add(-loadWindow)
		s.node.Report()
	}
	look()
	before := s.node.disk.recent.requests
	major, _ := s.do("skim", 0, heapPages)
	look()
	if counted := s.node.disk.recent.requests - before; major == 0 || counted < float64(major)/2 || counted > 2*float64(major) {
		t.Errorf("%d faults count for %.0f requests", major, counted)
	}
}

func TestOnlyADiskThatSwapSaturatesIsTimedByOthersReads(t *testing.T) {
	earlier := diskLook{at: time.Unix(1e9, 0), stats: statsLine("vda", 0, 0, 0, 0, 0)}
	for name, c := range map[string]struct {
		pages, swappedIn, busy int64
		want                   bool
	}{
		"saturated by faults":  {3000, 2500, 1000, true},
		"mostly at rest":       {3000, 2500, 300, false},
		"busy with files":      {30000, 2500, 1000, false},
		"not the swap disk":    {300, 2500, 1000, false},
		"with little to go by": {300, 100, 1000, false},
	} {
		d := disk{cost: localSSD}
		d.watch(earlier, diskLook{earlier.at.Add(time.Second), statsLine("vda", 300, c.pages, c.busy, 8*c.busy, 0), c.swappedIn}, 0)
		if (d.cost != localSSD) != c.want {
			t.Errorf("%s: %+v", name, d.cost)
		}
	}
}

func TestFaultsThatReadNoSwapAreNoLoad(t *testing.T) {
	d, now := disk{cost: diskCost{request: 1e-3, page: 1e-4}}, time.Unix(1e9, 0)
	if d.watch(diskLook{at: now.Add(-time.Second)}, diskLook{at: now}, 5000); d.state(now).load != 0 {
		t.Errorf("%+v", d.state(now))
	}
}
