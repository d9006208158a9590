package paging

import (
	"cmp"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spes/spes/agent/internal/cgroup"
)

// The columns of a line of /proc/diskstats. The times are milliseconds: busy for the device, and the others summed over requests.
const (
	nameColumn, readsColumn, sectorsColumn, readTimeColumn, busyColumn, allTimeColumn = 2, 3, 5, 6, 12, 13
	sectorBytes                                                                       = 512
)

// diskLook is the devices' counts at one moment, and the pages that the node had read from swap by then. A device's
// own counts hold whoever else uses it, and however long the agent takes between its requests. A clock
// around a read can tell neither from a slow disk.
type diskLook struct {
	at        time.Time
	stats     string
	swappedIn int64
}

func lookAtDisks(now time.Time) diskLook {
	return diskLook{now, cgroup.Read("/proc", "diskstats"), swapCount("pswpin")}
}

// served is the reading that a device has done between two looks.
type served struct {
	traffic
	// took is their share of the time that it was busy. With queued, reads waited for each other, so it could do no more.
	took   time.Duration
	queued bool
}

// swapDiskSince finds the device whose reads come closest to the node's from swap. Swap may lie in a file, on
// any stack of devices. These all read the same, and the lowest has the fewest requests, since they merge on the way.
func (l diskLook) swapDiskSince(earlier diskLook) (device served, found bool) {
	const mostAstray, alike = 4, 1.125
	swappedIn := float64(l.swappedIn - earlier.swappedIn)
	astray := func(s served) float64 { return math.Max(s.pages/swappedIn, swappedIn/s.pages) }
	devices := slices.DeleteFunc(l.servedSince(earlier), func(s served) bool { return astray(s) > mostAstray })
	if swappedIn < leastTimedPages || len(devices) == 0 {
		return device, false
	}
	closest := slices.MinFunc(devices, func(a, b served) int { return cmp.Compare(astray(a), astray(b)) })
	stack := slices.DeleteFunc(devices, func(s served) bool { return astray(s) > alike*astray(closest) })
	return slices.MinFunc(stack, func(a, b served) int { return cmp.Compare(a.requests, b.requests) }), true
}

func (l diskLook) servedSince(earlier diskLook) (devices []served) {
	before := earlier.byName()
	for name, now := range l.byName() {
		then, known := before[name]
		if !known {
			continue
		}
		grown := func(column int) float64 {
			from, _ := strconv.ParseFloat(then[column], 64)
			to, _ := strconv.ParseFloat(now[column], 64)
			return to - from
		}
		read := traffic{requests: grown(readsColumn), pages: grown(sectorsColumn) * sectorBytes / float64(pageSize)}
		readTime, allTime := grown(readTimeColumn), grown(allTimeColumn)
		// The kernel counts busy time in whole ticks. A count that has wrapped around is negative.
		if busy := min(grown(busyColumn), allTime); min(read.requests, read.pages, readTime, busy) > 0 {
			devices = append(devices, served{read, time.Duration(busy * readTime / allTime * float64(time.Millisecond)), readTime >= 2*busy})
		}
	}
	return devices
}

func (l diskLook) byName() map[string][]string {
	devices := map[string][]string{}
	for line := range strings.Lines(l.stats) {
		if columns := strings.Fields(line); len(columns) > allTimeColumn {
			devices[columns[nameColumn]] = columns
		}
	}
	return devices
}
