// Package paging moves functions' memory out to swap and back, while they keep running. Paging is
// advice: whatever fails costs latency or savings, and the kernel brings back what is touched.
package paging

import (
	"log/slog"
	"runtime"
	"sync"
	"time"

	"github.com/prometheus/procfs"
)

// Node is what all pagers share. It is safe from any goroutine.
type Node struct {
	settings Settings
	log      *slog.Logger
	limits   raisedLimits
	storms   storms
	// These hold a token for each page-out, and each trim or repeat of one, that is under way. They are
	// few, so that calls have the disk and the processors when many functions fall asleep at once.
	pageOuts, upkeep chan struct{}

	// mutex guards the rest.
	mutex  sync.Mutex
	budget writeBudget
	speed  swapSpeed
}

// NodeReport is the node's side of paging, in bytes.
type NodeReport struct {
	// SwapWritten counts what paging out has written to swap on disk since the agent started.
	SwapWritten int64
	// WriteBudget is what may be written in a day, or zero for no limit. WriteBudgetLeft is what may be written now.
	WriteBudget, WriteBudgetLeft int64
	// SwapSpeed is how many bytes a second come back from swap in bulk, or zero until that is measured.
	SwapSpeed int64
	// Agent is the agent's own resident memory.
	Agent int64
}

// NewNode starts with a full write budget.
func NewNode(settings Settings, log *slog.Logger) *Node {
	var once sync.Once
	return &Node{
		settings: settings, log: log,
		limits: raisedLimits{users: map[string]int{}},
		storms: storms{byDir: map[string]*storm{}, failed: func(err error) {
			once.Do(func() {
				log.Warn("cannot watch page faults, so a collection in a paged-out heap will be slow", "error", err)
			})
		}},
		pageOuts: make(chan struct{}, max(1, runtime.NumCPU()/4)),
		upkeep:   make(chan struct{}, 3),
		budget:   writeBudget{perDay: int64(settings.SwapWritesPerDay), start: time.Now()},
	}
}

// Report measures the node now.
func (n *Node) Report() (report NodeReport) {
	if self, err := procfs.Self(); err == nil {
		status, _ := self.NewStatus()
		report.Agent = int64(status.VmRSS)
	}
	n.mutex.Lock()
	defer n.mutex.Unlock()
	report.SwapWritten, report.SwapSpeed = n.budget.total, n.speed.best()
	report.WriteBudget, report.WriteBudgetLeft = n.budget.perDay, n.budget.left(time.Now())
	return report
}

func (n *Node) wrote(bytes int64) {
	n.mutex.Lock()
	defer n.mutex.Unlock()
	n.budget.spend(time.Now(), bytes)
}

func (n *Node) timed(speed int64) {
	n.mutex.Lock()
	defer n.mutex.Unlock()
	n.speed.record(time.Now(), speed)
}

func (n *Node) swapSpeed() (speed int64, stale bool) {
	n.mutex.Lock()
	defer n.mutex.Unlock()
	return n.speed.best(), n.speed.stale(time.Now())
}

// refusal says why a sleep is not worth writing cost bytes. zram does not wear.
func (n *Node) refusal(cost int64, expected time.Duration) string {
	n.mutex.Lock()
	reason := n.budget.refusal(time.Now(), cost, expected)
	n.mutex.Unlock()
	if reason == "" || !swapsToDisk() {
		return ""
	}
	return reason
}

// mayTrim leaves the second half of the budget to sleep, which saves more.
func (n *Node) mayTrim() bool {
	n.mutex.Lock()
	plenty := n.budget.plenty(time.Now())
	n.mutex.Unlock()
	return plenty || !swapsToDisk()
}
