package lifecycle

import (
	"errors"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/spes/spes/agent/internal/cgroup"
	"github.com/spes/spes/agent/internal/machine"
	"github.com/spes/spes/agent/internal/paging"
	"github.com/spes/spes/agent/internal/planner"
	"github.com/spes/spes/agent/internal/platform"
	"github.com/spes/spes/agent/internal/stopping"
	"github.com/spes/spes/probes"
)

// reconnectTime is how long a function that has lost an outbound connection still counts as
// connected: a queue's consumer may be waiting to try again.
const reconnectTime = time.Hour

// shutdownTime is how long a function that was told to exit is left alone.
const shutdownTime = time.Minute

// task is what the agent holds of a running group. The methods that only ask take a nil one.
type task struct {
	pid    int
	opened time.Time
	// cgroup and pager are nil when it has no cgroup of its own.
	cgroup *cgroup.Group
	pager  *paging.Pager
	above  []cgroup.Account
	// watch is nil, and unwatched says why, when its requests cannot be seen.
	watch     *probes.Watch
	unwatched error

	// lesson and taking belong to the worker. taking is set while it frees memory.
	lesson lesson
	taking bool
	// storm is set from an alarm until its heap is read, and resized from a change in its size until it is measured.
	storm, resized atomic.Bool
	// reading is the loop's last, taken at readAt after so many faults. At glancedAt the cgroup was
	// still charged for charged.
	reading           planner.Reading
	readAt, glancedAt time.Time
	faults            uint64
	charged           int64
	// chargedBefore is what that was when the loop last had it measured.
	chargedBefore int64

	mu sync.Mutex // guards the rest
	// order is the planner's last, whose move is cleared once it is done, at moved. unfetched follows a wake that lacked room.
	order     planner.Order
	moved     time.Time
	unfetched bool
	// use is what the last survey found.
	use *stopping.Use
	// lastOutbound is when it was last seen with a connection of its own making.
	lastOutbound time.Time
}

func (i *Instance) openTask(pid int, cgroupsPath string, group platform.Group) *task {
	t := &task{pid: pid, opened: time.Now()}
	if t.cgroup, t.unwatched = cgroup.Of(pid, cgroupsPath, group.SharedCgroup); t.unwatched != nil {
		return t
	}
	t.pager, t.unwatched = i.manager.Paging.Pager(t.cgroup), errors.New("eBPF is not available")
	t.pager.WakeWithin = i.manager.WakeWithin
	t.above = t.cgroup.Ancestors()
	t.pager.Awaited = t.awaited
	if i.manager.Probes != nil {
		t.watch, t.unwatched = i.manager.Probes.Watch(t.cgroup.Dir, wakePath{i})
	}
	if t.watched() && group.Probed {
		// The shim is in the node's network namespace, even if the agent is in a pod's.
		t.watch.ExpectProbes(pid, t.cgroup.Parent, group.OwnPorts)
	}
	return t
}

func (t *task) close() {
	if t.watched() {
		t.watch.Close()
	}
	if t.paged() {
		t.pager.Close()
	}
}

func (t *task) watched() bool { return t != nil && t.watch != nil }
func (t *task) paged() bool   { return t != nil && t.pager != nil }

// probeLost is also true once the task's cgroup is gone.
func (t *task) probeLost() bool { return t.watched() && t.watch.Check() != nil }

// frozen also sees a pause that containerd was not asked for, such as OpenWhisk's with runc.
func (t *task) frozen() bool { return t.paged() && t.cgroup.Frozen() }

func (t *task) exiting() bool { return t.watch.TerminatedWithin(shutdownTime) }

func (t *task) runs() bool {
	return t != nil && !errors.Is(unix.Kill(t.pid, 0), unix.ESRCH)
}

func (t *task) sample() machine.Sampled {
	if !t.watched() {
		return machine.Sampled{}
	}
	processes := t.cgroup.Processes()
	return machine.Sampled{
		Traffic: t.watch.Traffic(), Work: t.watch.Work(),
		CPU: t.cgroup.CPUTime(), OwnCPU: stopping.CPUTime(processes), Working: !t.frozen() && stopping.Working(processes),
	}
}

// survey looks at what the task has open.
func (t *task) survey() (*stopping.Use, error) {
	if !t.watched() {
		return nil, machine.Busy("its task has just changed")
	}
	sockets, err := t.watch.Sockets(t.pid)
	use := &stopping.Use{Sockets: sockets, Exec: stopping.HasExec(t.cgroup.Processes(), t.pid)}
	if err == nil {
		use.Listeners, err = probes.Listeners(t.pid)
	}
	if errors.Is(err, os.ErrNotExist) {
		err = machine.Busy("its task is ending")
	}
	if err != nil {
		return nil, err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if sockets.Outbound > 0 {
		t.lastOutbound = time.Now()
	}
	use.Connected = sockets.Inbound > 0 || time.Since(t.lastOutbound) < reconnectTime
	t.use = use
	return use, nil
}

func (t *task) lastUse() *stopping.Use {
	if t == nil {
		return nil
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.use
}
