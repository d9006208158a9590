package lifecycle

import (
	"context"
	"path/filepath"

	"github.com/spes/spes/agent/internal/cgroup"
	"github.com/spes/spes/agent/internal/platform"
	"github.com/spes/spes/agent/internal/sizing"
)

// findMembers asks containerd only about the containers that are new to the pod's cgroup.
func (w *worker) findMembers(ctx context.Context) {
	t := w.facts.task
	if w.facts.group.Pod == nil || !t.paged() {
		return
	}
	members := map[cgroup.Account]platform.PodMember{}
	for _, account := range t.cgroup.Children() {
		member, known := w.facts.members[account]
		if id := platform.ContainerID.FindString(filepath.Base(string(account))); !known && id != "" {
			var err error
			member, err = platform.ReadMember(ctx, w.source.client, id, t.cgroup.Parent)
			known = err == nil
		}
		if known {
			members[account] = member
		}
	}
	w.learn(func(f *facts) { f.members = members })
}

// Pod describes the instance's workload and its largest container, on a node with so much RAM, and says how much
// of that pods may have. It is false outside Kubernetes.
func (i *Instance) Pod(ram int64) (_ sizing.Pod, allocatable int64, isPod bool) {
	_, known := i.look()
	if known.group.Pod == nil || !known.task.paged() {
		return sizing.Pod{}, 0, false
	}
	var largest cgroup.Account
	var most, all int64
	for account, member := range known.members {
		whole := account.Resident() + account.Memory().Swapped
		if all += whole; member.Name != "" && whole > most {
			largest, most = account, whole
		}
	}
	pod := known.members[largest].Describe(*known.group.Pod, ram)
	// The sandbox alone is no reason to speak of other containers.
	if pod.Share = float64(most) / float64(max(1, all)); pod.Share > 0.95 {
		pod.Share = 1
	}
	pod.LimitedSwap = largest != "" && largest.HasSwapLimit()
	allocatable = ram
	for _, account := range known.task.above {
		allocatable = min(allocatable, account.Limit())
	}
	return pod, allocatable, true
}
