// Package platform answers the few questions on which the systems above containerd differ.
// Nothing else knows their names.
package platform

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/spes/spes/agent/internal/sizing"
	"github.com/spes/spes/probes"
)

// patience bounds a question to a platform.
const patience = 10 * time.Second

// Container is a container as containerd lists it.
type Container struct {
	probes.Ref
	Labels map[string]string
	// Containerd is where to ask for more.
	Containerd *probes.Containerd
	// namespaceLabels are read by Set.Group, if there is a containerd to ask.
	namespaceLabels map[string]string
}

// Group is the containers that sleep and wake as one: a pod, or else a single container.
type Group struct {
	// Anchor is the id of the container that stands for the group. Its task lives as long as the
	// group does, and is in its network namespace. The group's other containers give nothing else.
	Anchor string
	// SharedCgroup says that the group's cgroup is the one above the anchor's.
	SharedCgroup bool

	// The function's id is Scope/Name, unless a label gives another name.
	Scope, Name string
	// OwnName is the name of this very pod or container, where that is not the function's.
	OwnName string
	// Labels are the operator's, wherever the platform keeps them.
	Labels map[string]string
	// Enabled, App and Trigger hold where no label says otherwise.
	Enabled      bool
	App, Trigger string

	// NoStop says why its task must never be stopped, or is empty.
	NoStop string
	// Halted is set once an operator has stopped it, so that it must not be started.
	Halted bool
	// Problem says why it must be left as it is, or is empty.
	Problem string

	// Deployed says that a start is a deployment or a restart, and so no call.
	Deployed bool
	// Probed says that a kubelet probes it, and OwnPorts are those that only its platform calls.
	Probed   bool
	OwnPorts []uint16
	// Pod describes its workload, and is nil outside Kubernetes.
	Pod *sizing.Pod
}

// Platform is one system that makes containers.
type Platform interface {
	// Owns tells whether the platform made the container. It does not block.
	Owns(Container) bool
	// Group describes the group of a container that it owns. It may block until ctx ends.
	Group(context.Context, Container) (Group, error)
}

// Announcer is a platform whose groups can change with no event from containerd.
type Announcer interface {
	// Announce calls changed after each such change. It blocks until ctx ends.
	Announce(ctx context.Context, changed func())
}

// Set is the platforms that a node may run. Whatever none of them owns is plain containerd's.
type Set []Platform

// All returns every platform that the agent knows.
func All() Set { return Set{kubernetes{}, newDocker(dockerSocket), faasd{}, nerdctl{}} }

// ByLabels returns the platforms that need nothing but a container's labels in containerd.
func ByLabels() Set { return Set{faasd{}, nerdctl{}} }

// Announce calls changed after each change that containerd does not see. It blocks until ctx ends.
func (s Set) Announce(ctx context.Context, changed func()) {
	var all sync.WaitGroup
	for _, p := range s {
		if announcer, ok := p.(Announcer); ok {
			all.Go(func() { announcer.Announce(ctx, changed) })
		}
	}
	all.Wait()
}

// Group asks the container's platform. It may block for some seconds.
func (s Set) Group(ctx context.Context, c Container) (_ Group, err error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if c.Containerd != nil {
		if c.namespaceLabels, err = c.Containerd.NamespaceService().Labels(ctx, c.Namespace); err != nil {
			return Group{}, fmt.Errorf("read the labels of the namespace %s: %w", c.Namespace, err)
		}
	}
	for _, p := range s {
		if p.Owns(c) {
			return p.Group(ctx, c)
		}
	}
	return plain(c), nil
}
