package lifecycle

import (
	"time"
)

// Snapshot is an instance at one moment. Taking one reads no file.
type Snapshot struct {
	Labels
	State  State
	Wanted bool
	// Held is set until a preload has run its time.
	Held bool
	// Leaving is set while an eviction is under way.
	Leaving bool
	// Blind is set while a running task's requests go unseen.
	Blind   bool
	Reason  string
	WokenBy string
	// WarmBytes is what it held when it was last evicted, and WakeTime what a wake has taken.
	WarmBytes int64
	WakeTime  time.Duration
}

// Snapshot describes the instance.
func (i *Instance) Snapshot() Snapshot {
	i.mu.Lock()
	defer i.mu.Unlock()
	return Snapshot{
		Labels: i.labels, State: i.state.reported(), Wanted: i.wanted(), Held: time.Now().Before(i.holdUntil),
		Leaving: i.state == hibernating || i.state == stopping,
		Blind:   i.task != nil && i.task.blind != nil,
		Reason:  i.reason, WokenBy: i.wokenBy, WarmBytes: i.warmBytes, WakeTime: i.wakeTime,
	}
}

// Memory returns the bytes that the instance has in RAM and in swap.
func (i *Instance) Memory() (resident, swapped int64) {
	i.mu.Lock()
	t := i.task
	i.mu.Unlock()
	if t == nil || t.cgroup == nil {
		return 0, 0
	}
	return t.cgroup.resident(), swappedBytes(t.cgroup.processes())
}
