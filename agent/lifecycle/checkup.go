package lifecycle

import (
	"context"

	"github.com/spes/spes/agent/internal/cgroup"
	"github.com/spes/spes/agent/internal/labels"
	"github.com/spes/spes/agent/internal/paging"
	"github.com/spes/spes/agent/internal/platform"
	"github.com/spes/spes/probes"
)

// UnifiedRoot returns where cgroup v2 is mounted: alone, or beside the v1 controllers.
var UnifiedRoot = cgroup.UnifiedRoot

// NodeMemory is the node's RAM and swap, in bytes.
type NodeMemory paging.NodeMemory

// ReadNodeMemory measures the node now.
func ReadNodeMemory() NodeMemory { return NodeMemory(paging.ReadNodeMemory()) }

// HasSwap is false when too little is free for even a small function.
func (m NodeMemory) HasSwap() bool { return paging.NodeMemory(m).HasSwap() }

// RAMBehind estimates the RAM that holds swapped bytes, at the node's own compression ratio.
func (m NodeMemory) RAMBehind(swapped int64) int64 { return paging.NodeMemory(m).RAMBehind(swapped) }

// Manages tells whether an agent would manage a container for these labels of containerd's.
func Manages(ref probes.Ref, containerLabels map[string]string) bool {
	return labels.Selected(byLabels(ref, containerLabels))
}

func byLabels(ref probes.Ref, containerLabels map[string]string) platform.Group {
	group, _ := platform.ByLabels().Group(context.Background(), platform.Container{Ref: ref, Labels: containerLabels})
	return group
}

// SwapLimited tells whether a limit on a task's cgroup, or on one above it, keeps some of its
// memory out of swap. It fails for a task that has no cgroup of its own.
func SwapLimited(pid int) (bool, error) {
	group, err := cgroup.Of(pid, "", false)
	return err == nil && paging.SwapLimited(group), err
}
