package live

import (
	"errors"
	"fmt"
	"net/http"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/containerd/containerd/v2/pkg/oci"
	"golang.org/x/sync/errgroup"

	"github.com/spes/spes/internal/rig"
)

// A caller gives up after timeoutSlots.
const timeoutSlots = 60

// Node has the same containers for every run.
type Node struct {
	*rig.Node
	trace     Trace
	slot      time.Duration
	functions []*function
	client    *http.Client
}

type function struct {
	*rig.Function
	workload rig.Workload
	// calledAt is the start of its last call, in nanoseconds of the Unix clock.
	calledAt atomic.Int64
}

// Deploy gives the trace's functions the workloads in turn. A minute of the trace will take a slot.
func Deploy(trace Trace, workloads []rig.Workload, slot time.Duration) (*Node, error) {
	node, err := rig.StartMeteredNode()
	if err != nil {
		return nil, err
	}
	n := &Node{Node: node, trace: trace, slot: slot, client: node.HTTP(false)}
	n.client.Timeout, node.Patience = timeoutSlots*slot, timeoutSlots*slot
	for at := range trace.functions {
		f := &function{workload: workloads[at%len(workloads)]}
		spec, err := f.workload.Spec(fmt.Sprint("f", at))
		// gunicorn ends a worker that takes 30 seconds, which under emulation a start does.
		spec.OCI = append(spec.OCI, oci.WithEnv([]string{fmt.Sprintf("GUNICORN_CMD_ARGS=--timeout=%.0f", 30*max(1, slot.Seconds()))}))
		if spec.Unlabelled, spec.Unstarted = true, true; err == nil {
			f.Function, err = node.Deploy(spec)
		}
		if err != nil {
			return nil, errors.Join(err, node.Close())
		}
		n.functions = append(n.functions, f)
	}
	return n, nil
}

func (n *Node) each(do func(*function) error) error {
	var group errgroup.Group
	group.SetLimit(4)
	for _, f := range n.functions {
		group.Go(func() error { return do(f) })
	}
	return group.Wait()
}

// reboot gives a run new swap, and nothing in the page cache. No task runs after it.
func (n *Node) reboot(swap rig.Swap) error {
	return errors.Join(n.each(func(f *function) error { return f.Stop(syscall.SIGKILL) }), rig.UseSwap(swap), n.DropCaches())
}

func (n *Node) startFunctions() error {
	return n.each(func(f *function) error {
		err := f.Start()
		for request := 0; request < 10 && err == nil; request++ {
			err = n.call(f)
		}
		return err
	})
}

func (n *Node) call(f *function) error {
	f.calledAt.Store(time.Now().UnixNano())
	_, err := rig.Get(n.client, f.URL("/"))
	return err
}
