package paging

import (
	"strconv"
	"strings"
	"time"

	"github.com/spes/spes/agent/internal/cgroup"
)

// diskStats is the text of /proc/diskstats. A device's own counts hold whoever else uses it, and however
// long the agent takes between its requests, which a clock around a read cannot tell from a slow disk.
type diskStats string

func readDiskStats() diskStats { return diskStats(cgroup.Read("/proc", "diskstats")) }

// The columns of a device's line. The times are milliseconds: busy for the device, and the others summed over requests.
const (
	nameColumn, readsColumn, sectorsColumn, readTimeColumn, busyColumn, allTimeColumn = 2, 3, 5, 6, 12, 13
	sectorBytes                                                                       = 512
)

// served is the reading that a device has done between two moments.
type served struct {
	traffic
	// took is their share of the time that it was busy. With queued, reads waited for each other, so it could do no more.
	took   time.Duration
	queued bool
}

// servedSince finds the device that has read about so many pages, or more. Swap may lie in a file, on any
// stack of devices, and the lowest of those has the fewest requests, since they are merged on the way.
func (s diskStats) servedSince(earlier diskStats, pages float64) (lowest served, found bool) {
	before := earlier.byName()
	for name, now := range s.byName() {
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
		busy := min(grown(busyColumn), allTime)
		if read.pages >= pages/2 && min(read.requests, readTime, busy) > 0 && (!found || read.requests < lowest.requests) {
			lowest, found = served{read, time.Duration(busy * readTime / allTime * float64(time.Millisecond)), readTime >= 2*busy}, true
		}
	}
	return lowest, found
}

// diskLook is the devices' counts at one moment, and the pages that the node had read from swap by then.
type diskLook struct {
	at        time.Time
	stats     diskStats
	swappedIn int64
}

func lookAtDisks(now time.Time, swappedIn int64) diskLook {
	return diskLook{now, readDiskStats(), swappedIn}
}

// saturatedSince finds a disk that has had no rest, and has mostly read from swap. That shows its costs
// before any read of the agent's, which is when they matter most.
func (l diskLook) saturatedSince(earlier diskLook) (device served, found bool) {
	pages := float64(l.swappedIn - earlier.swappedIn)
	device, found = l.stats.servedSince(earlier.stats, pages)
	return device, found && pages >= leastTimedPages && device.pages < 4*pages && device.took > l.at.Sub(earlier.at)/2
}

func (s diskStats) byName() map[string][]string {
	devices := map[string][]string{}
	for line := range strings.Lines(string(s)) {
		if columns := strings.Fields(line); len(columns) > allTimeColumn {
			devices[columns[nameColumn]] = columns
		}
	}
	return devices
}
