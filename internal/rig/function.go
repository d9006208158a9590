package rig

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/containerd/containerd/api/types/runc/options"
	containerd "github.com/containerd/containerd/v2/client"
	"github.com/containerd/containerd/v2/pkg/cio"
	"github.com/containerd/containerd/v2/pkg/oci"
	"github.com/containerd/errdefs"
	gocni "github.com/containerd/go-cni"
	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/spes/spes/probes"
)

// Spec describes a function to deploy. Only Name is needed.
type Spec struct {
	Name string
	// Namespace is "fn" by default, where spes.enable=true is added unless Unlabelled is set.
	// On the Faasd network the default is openfaas-fn.
	Namespace  string
	Unlabelled bool
	Labels     map[string]string
	Network    Network
	// Port is where the function answers, 8080 by default. A negative one is not waited for.
	Port int
	// Args are flags of the test function, or of Image's entry point.
	Args  []string
	Image Image
	OCI   []oci.SpecOpts
	// IO is the log file by default.
	IO cio.Creator
	// Unstarted leaves the first Start to the caller.
	Unstarted bool
}

// Function is a deployed container. Its /shared is the directory Dir.
type Function struct {
	Spec
	probes.Ref
	Container  containerd.Container
	Dir, Netns string
	node       *Node
	address    netip.Addr
}

// Deploy creates a container, starts it, and waits until it listens. That makes no request.
func (n *Node) Deploy(spec Spec) (*Function, error) {
	f := &Function{Spec: spec, node: n, address: netip.MustParseAddr("127.0.0.1")}
	namespace := cmp.Or(spec.Namespace, "fn")
	if spec.Network == Faasd {
		namespace = cmp.Or(spec.Namespace, "openfaas-fn")
	}
	f.Ref, f.Port = probes.Ref{Namespace: namespace, ID: spec.Name}, cmp.Or(spec.Port, 8080)
	var err error
	if f.Dir, err = os.MkdirTemp(n.Dir, spec.Name+"-"); err != nil {
		return nil, err
	}
	if spec.Network == Bridged {
		id := filepath.Base(f.Dir)
		f.Netns = filepath.Join(n.runDir(), id)
		if err := NewNetns(f.Netns); err != nil {
			return nil, err
		}
		if f.address, err = n.connect(n.bridgeConfig(), id, f.Netns); err != nil {
			return nil, err
		}
	}
	n.mu.Lock()
	n.functions = append(n.functions, f)
	n.mu.Unlock()
	if err := f.Create(); err != nil || spec.Unstarted {
		return f, err
	}
	return f, f.Start()
}

// Context scopes containerd's requests to the function's namespace.
func (f *Function) Context() context.Context { return f.Ref.Context(context.Background()) }

func (f *Function) cgroup() string {
	return filepath.Join(f.node.cgroup(), f.Ref.Namespace+"-"+f.ID)
}

// Create makes the container, on the network that Deploy prepared.
func (f *Function) Create() error {
	source := f.Image
	if source.Name == "" {
		source = functionImage()
	}
	image, err := f.node.image(f.Context(), f.Ref, source)
	if err != nil {
		return fmt.Errorf("import the image: %w", err)
	}
	labels := map[string]string{}
	if !f.Unlabelled && f.Network != Faasd {
		labels["spes.enable"] = "true"
	}
	maps.Copy(labels, f.Labels)
	network := oci.WithLinuxNamespace(specs.LinuxNamespace{Type: specs.NetworkNamespace, Path: f.Netns})
	if f.Network == Host {
		network = oci.WithHostNamespace(specs.NetworkNamespace)
	}
	f.Container, err = f.node.Client.NewContainer(f.Context(), f.ID,
		containerd.WithSnapshotter("overlayfs"), containerd.WithNewSnapshot(f.ID, image), containerd.WithContainerLabels(labels),
		containerd.WithRuntime("io.containerd.runc.v2", &options.Options{Root: filepath.Join(f.node.runDir(), "runc")}),
		containerd.WithNewSpec(append([]oci.SpecOpts{
			oci.WithProcessArgs(slices.Concat(source.Entrypoint, f.Args)...), oci.WithCgroup(f.cgroup()), network,
			oci.WithMounts([]specs.Mount{{Type: "bind", Source: f.Dir, Destination: "/shared", Options: []string{"rbind"}}}),
		}, f.OCI...)...))
	return err
}

// Start starts a task as the platform would, and waits until it listens.
func (f *Function) Start() error {
	streams := f.IO
	if streams == nil {
		streams = cio.LogFile(filepath.Join(f.Dir, "log"))
	}
	task, err := f.Container.NewTask(f.Context(), streams)
	if err != nil {
		return err
	}
	if f.Network == Faasd {
		if _, err := f.node.connect(f.node.FaasdConfig(), fmt.Sprint(f.ID, "-", task.Pid()), fmt.Sprintf("/proc/%d/ns/net", task.Pid())); err != nil {
			return err
		}
	}
	if err := task.Start(f.Context()); err != nil || f.Port < 0 {
		return err
	}
	// The looks grow rarer, or under emulation they would take the processor from the start.
	for began := time.Now(); time.Since(began) < f.node.patience(); time.Sleep(max(time.Millisecond, time.Since(began)/200)) {
		if ready, err := probes.Listening(int(task.Pid()), []uint16{uint16(f.Port)}); err != nil {
			return fmt.Errorf("%s: %w: %s", f.Ref, err, f.Log())
		} else if len(ready) > 0 {
			return nil
		}
	}
	return fmt.Errorf("%s does not listen: %s", f.Ref, f.Log())
}

// Stop signals the task as the platform would, waits for its end, and deletes it.
func (f *Function) Stop(signal syscall.Signal) error {
	ctx, cancel := context.WithTimeout(f.Context(), time.Minute)
	defer cancel()
	task, err := f.Container.Task(ctx, nil)
	if errdefs.IsNotFound(err) {
		return nil
	} else if err != nil {
		return err
	}
	if f.Network == Faasd {
		_ = f.node.withCNI(f.node.FaasdConfig(), func(network gocni.CNI) error {
			return network.Remove(ctx, fmt.Sprint(f.ID, "-", task.Pid()), fmt.Sprintf("/proc/%d/ns/net", task.Pid()))
		})
	}
	exited, err := task.Wait(ctx)
	if err != nil {
		return err
	}
	if status, _ := task.Status(ctx); status.Status == containerd.Paused {
		_ = task.Resume(ctx)
	}
	_ = task.Kill(ctx, signal)
	<-exited
	_, err = task.Delete(ctx)
	return err
}

// Delete removes the task and the container, and keeps the network for Create.
func (f *Function) Delete() error {
	if f.Container == nil {
		return nil
	}
	// The restart monitor must not bring it back meanwhile.
	_, _ = f.Container.SetLabels(f.Context(), map[string]string{"containerd.io/restart.status": ""})
	err := errors.Join(f.Stop(syscall.SIGKILL), f.Container.Delete(f.Context(), containerd.WithSnapshotCleanup))
	f.Container = nil
	return err
}

// Remove removes all that Deploy made.
func (f *Function) Remove() error {
	err := f.Delete()
	_ = unix.Unmount(f.Netns, unix.MNT_DETACH)
	return err
}

// Inspect asks containerd about the function.
func (f *Function) Inspect() (probes.Container, error) {
	return f.node.Client.Inspect(context.Background(), f.Ref)
}

// Log returns what its tasks have printed.
func (f *Function) Log() string {
	log, _ := os.ReadFile(filepath.Join(f.Dir, "log"))
	return string(log)
}

// Cgroup returns its cgroup v2 directory.
func (f *Function) Cgroup() string { return unifiedDir(f.cgroup()) }

// Frozen asks the kernel, not the agent.
func (f *Function) Frozen() bool {
	events, _ := os.ReadFile(filepath.Join(f.Cgroup(), "cgroup.events"))
	return strings.Contains(string(events), "frozen 1")
}

// Memory asks the kernel what its cgroup holds.
func (f *Function) Memory() int64 { return charged(f.cgroup()) }
