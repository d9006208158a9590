package paging

import (
	"log/slog"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/spes/spes/agent/internal/cgroup"
)

// Node is what all pagers share. It is safe from any goroutine.
type Node struct {
	settings Settings
	log      *slog.Logger
	// turn is held for each short turn of writing to swap, so that calls have the disk and the other
	// processors, and no function waits for the whole of another's page-out.
	turn chan struct{}
	// room is what reads may still take. mappings counts the views and locks of the page-outs under way.
	room, mappings atomic.Int64
	// faults counts the functions' major faults since the disk was last looked at.
	faults atomic.Int64
	disk   disk
	// Moved gets a value after a Shrink or a Fetch.
	Moved chan struct{}

	// mutex guards the rest.
	mutex  sync.Mutex
	pagers map[*Pager]struct{}
	memory NodeMemory
	writes writeBudget
	looked diskLook
	// promised is what the reads under way have yet to take of each limit.
	promised map[cgroup.Account]int64
}

// NodeReport is the node's side of paging, in bytes.
type NodeReport struct {
	// SwapWritten counts what paging out has written to swap on disk since the agent started.
	SwapWritten int64
	// WriteBudget is what may be written in a day, or zero for no limit. WriteBudgetLeft is what may be written now.
	WriteBudget, WriteBudgetLeft int64
	// Disk tells whether the next page to be swapped goes to one.
	Disk bool
	// Request and MiB are what each adds to a read from that disk. Load is the share of its time that paging and the functions' faults take.
	Request, MiB time.Duration
	Load         float64
	// Agent is the agent's own resident memory.
	Agent int64
}

// NewNode starts with a full write budget, and with the node's available memory as its room.
func NewNode(settings Settings, log *slog.Logger) *Node {
	n := &Node{
		settings: settings, log: log, turn: make(chan struct{}, 1), Moved: make(chan struct{}, 1), disk: disk{cost: localSSD},
		pagers: map[*Pager]struct{}{}, promised: map[cgroup.Account]int64{},
		writes: writeBudget{perDay: int64(settings.SwapWritesPerDay), start: time.Now()},
	}
	n.looked = lookAtDisks(time.Now())
	n.SetRoom(n.Memory().Available)
	return n
}

// SetRoom says how much all reads together may take, until it is called again.
func (n *Node) SetRoom(bytes int64) { n.room.Store(bytes) }

// Memory measures the node now. Usage goes by the last such measurement.
func (n *Node) Memory() NodeMemory {
	memory := ReadNodeMemory()
	n.mutex.Lock()
	defer n.mutex.Unlock()
	n.memory = memory
	return memory
}

// Report measures the node now.
func (n *Node) Report() NodeReport {
	report := NodeReport{Disk: swapsToDisk(), Agent: statusOf(self.pid).bytes("VmRSS")}
	if report.Disk {
		n.watchDisk(time.Now())
		disk := n.disk.state(time.Now())
		report.Request, report.MiB, report.Load = disk.of(traffic{requests: 1}), disk.of(traffic{pages: 1 << 20 / float64(pageSize)}), disk.load
	}
	n.mutex.Lock()
	defer n.mutex.Unlock()
	report.SwapWritten, report.WriteBudget, report.WriteBudgetLeft = n.writes.total, n.writes.perDay, n.writes.left(time.Now())
	return report
}

// watchDisk looks again once there is enough to go by, or the last look is stale.
func (n *Node) watchDisk(now time.Time) {
	n.mutex.Lock()
	earlier := n.looked
	n.mutex.Unlock()
	if age := now.Sub(earlier.at); age < loadWindow && (age < shortestLook || swapCount("pswpin")-earlier.swappedIn < leastTimedPages) {
		return
	}
	look := lookAtDisks(now)
	n.disk.watch(earlier, look, n.faults.Swap(0))
	n.mutex.Lock()
	defer n.mutex.Unlock()
	n.looked = look
}

func (n *Node) allPagers() []*Pager {
	n.mutex.Lock()
	defer n.mutex.Unlock()
	return slices.Collect(maps.Keys(n.pagers))
}

func (n *Node) moved() {
	select {
	case n.Moved <- struct{}{}:
	default:
	}
}

// status is a process's file of that name, and is empty for one that is gone.
type status string

func statusOf(pid int) status { return status(readProc(pid, "status")) }

// bytes returns a size. A name cannot pass for a line of its own, since the kernel escapes its line breaks.
func (s status) bytes(key string) int64 {
	_, rest, _ := strings.Cut(string(s), "\n"+key+":")
	size, _, _ := strings.Cut(rest, "kB")
	kiB, _ := strconv.ParseInt(strings.TrimSpace(size), 10, 64)
	return kiB << 10
}

// writeBudget counts the node's writes to swap on disk over the last day, by the hour.
type writeBudget struct {
	// perDay is zero for no limit.
	perDay int64
	total  int64
	start  time.Time
	// hours is a ring, whose newest entry is for the hour numbered latest since start.
	hours  [25]int64
	latest int
}

func (b *writeBudget) spend(now time.Time, bytes int64) {
	for hour := int(now.Sub(b.start) / time.Hour); b.latest < hour; {
		b.latest++
		b.hours[b.latest%len(b.hours)] = 0
	}
	b.hours[b.latest%len(b.hours)] += bytes
	b.total += bytes
}

func (b *writeBudget) left(now time.Time) int64 {
	b.spend(now, 0)
	left := b.perDay
	for _, written := range b.hours {
		left -= written
	}
	return max(0, left)
}
