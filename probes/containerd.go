package probes

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/containerd/containerd/api/services/tasks/v1"
	"github.com/containerd/containerd/api/types/task"
	containerd "github.com/containerd/containerd/v2/client"
	"github.com/containerd/containerd/v2/core/leases"
	"github.com/containerd/containerd/v2/pkg/namespaces"
	"github.com/containerd/errdefs"
	"github.com/containerd/errdefs/pkg/errgrpc"
	"github.com/opencontainers/runtime-spec/specs-go"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
)

// requestTimeout bounds a question to containerd, which waits for ever on a stuck shim.
const requestTimeout = 10 * time.Second

// Containerd is a connection that is made on first use, and made again after any failure.
type Containerd struct {
	*containerd.Client
	Socket string
}

// Connect prepares a connection to the containerd at socket, which need not exist yet.
func Connect(socket string) (*Containerd, error) {
	retry := backoff.Config{BaseDelay: 100 * time.Millisecond, Multiplier: 1.6, Jitter: 0.2, MaxDelay: 2 * time.Second}
	client, err := containerd.New(socket, containerd.WithExtraDialOpts([]grpc.DialOption{
		grpc.WithConnectParams(grpc.ConnectParams{Backoff: retry, MinConnectTimeout: requestTimeout}),
		// containerd's own dialer polls a missing socket every 10 ms.
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", socket)
		}),
	}))
	if err != nil {
		return nil, fmt.Errorf("containerd at %s: %w", socket, err)
	}
	return &Containerd{Client: client, Socket: socket}, nil
}

// Ref names a container.
type Ref struct {
	Namespace, ID string
}

func (r Ref) String() string { return r.Namespace + "/" + r.ID }

// Context scopes requests to the container's namespace.
func (r Ref) Context(ctx context.Context) context.Context {
	return namespaces.WithNamespace(ctx, r.Namespace)
}

// TaskStatus is what containerd says of a container's task.
type TaskStatus int

// The statuses of a task.
const (
	TaskNone TaskStatus = iota
	TaskCreated
	TaskRunning
	TaskPaused
	TaskExited
)

// Container is a container and its task, at one moment.
type Container struct {
	Ref
	Labels  map[string]string
	Runtime string
	Created time.Time
	// HostNetwork is set when it has no network namespace of its own. Otherwise Netns is the
	// path of the one that it joins, or empty when each task gets a new one.
	HostNetwork bool
	Netns       string
	// Binds are the directories and files in it that are the host's.
	Binds []string
	// CgroupsPath is its cgroup as its spec names it: a path, or systemd's SLICE:PREFIX:NAME.
	CgroupsPath string

	Status                TaskStatus
	PID                   int
	Stdin, Stdout, Stderr string
	Terminal              bool
}

// Labels returns a container's labels, without asking its shim anything.
func (c *Containerd) Labels(ctx context.Context, ref Ref) (map[string]string, error) {
	ctx, cancel := context.WithTimeout(ref.Context(ctx), requestTimeout)
	defer cancel()
	record, err := c.ContainerService().Get(ctx, ref.ID)
	return record.Labels, err
}

// Inspect reads a container and its task. errdefs.IsNotFound tells that the container is gone.
func (c *Containerd) Inspect(ctx context.Context, ref Ref) (Container, error) {
	ctx, cancel := context.WithTimeout(ref.Context(ctx), requestTimeout)
	defer cancel()
	record, err := c.ContainerService().Get(ctx, ref.ID)
	if err != nil {
		return Container{}, err
	}
	container := Container{Ref: ref, Labels: record.Labels, Runtime: record.Runtime.Name, Created: record.CreatedAt, HostNetwork: true}
	var spec struct {
		Mounts []specs.Mount
		Linux  struct {
			Namespaces  []specs.LinuxNamespace
			CgroupsPath string
		}
	}
	if record.Spec != nil && json.Unmarshal(record.Spec.GetValue(), &spec) == nil {
		container.CgroupsPath = spec.Linux.CgroupsPath
		for _, mount := range spec.Mounts {
			if mount.Type == "bind" || slices.Contains(mount.Options, "bind") || slices.Contains(mount.Options, "rbind") {
				container.Binds = append(container.Binds, mount.Destination)
			}
		}
		for _, namespace := range spec.Linux.Namespaces {
			if namespace.Type == specs.NetworkNamespace {
				container.HostNetwork, container.Netns = false, namespace.Path
			}
		}
	}
	response, err := c.TaskService().Get(ctx, &tasks.GetRequest{ContainerID: ref.ID})
	if err = errgrpc.ToNative(err); errdefs.IsNotFound(err) {
		return container, nil
	} else if err != nil {
		return Container{}, err
	}
	process := response.Process
	container.PID, container.Terminal = int(process.Pid), process.Terminal
	container.Stdin, container.Stdout, container.Stderr = process.Stdin, process.Stdout, process.Stderr
	switch process.Status {
	case task.Status_CREATED:
		container.Status = TaskCreated
	case task.Status_RUNNING:
		container.Status = TaskRunning
	case task.Status_PAUSED:
		container.Status = TaskPaused
	case task.Status_STOPPED:
		container.Status = TaskExited
	default:
		// Pausing is not paused: runc may yet refuse.
		return Container{}, fmt.Errorf("the task of %s is %s: %w", ref, process.Status, errdefs.ErrUnavailable)
	}
	return container, nil
}

// AwaitWrites returns once the changes that containerd has been asked for can be read, or after
// requestTimeout. Deleting a lease that does not exist takes its write lock, and changes nothing.
// Writers that wait for its garbage collector get that lock in any order, so a wait proves nothing.
func (c *Containerd) AwaitWrites(ctx context.Context) {
	const noWait = 100 * time.Millisecond
	ctx, cancel := context.WithTimeout(namespaces.WithNamespace(ctx, "spes"), requestTimeout)
	defer cancel()
	for ; ctx.Err() == nil; time.Sleep(noWait) {
		began := time.Now()
		if _ = c.LeasesService().Delete(ctx, leases.Lease{ID: "spes-none"}); time.Since(began) < noWait {
			return
		}
	}
}

// List returns the labels of every container in every namespace.
func (c *Containerd) List(ctx context.Context) (map[Ref]map[string]string, error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	names, err := c.NamespaceService().List(ctx)
	if err != nil {
		return nil, fmt.Errorf("containerd at %s: %w", c.Socket, err)
	}
	all := map[Ref]map[string]string{}
	for _, name := range names {
		records, err := c.ContainerService().List(namespaces.WithNamespace(ctx, name))
		if err != nil {
			return nil, fmt.Errorf("containerd at %s: %w", c.Socket, err)
		}
		for _, record := range records {
			all[Ref{name, record.ID}] = record.Labels
		}
	}
	return all, nil
}
