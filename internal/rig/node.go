package rig

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/spes/spes/probes"
)

// Node is one invoker: a containerd, a bridge, and the functions deployed on them.
type Node struct {
	// Dir holds its files, and Socket is its containerd's.
	Dir, Socket string
	// Netns is its own network namespace, or empty when it lives in the run's.
	Netns  string
	Client *probes.Containerd
	// Patience is how long a function or an agent may take to start or answer, and the kernel to meet a limit. It is at least a minute.
	Patience time.Duration

	number     int
	metered    bool
	containerd *exec.Cmd

	mu        sync.Mutex // guards the rest
	functions []*Function
	images    map[string]bool
}

func (n *Node) patience() time.Duration { return max(time.Minute, n.Patience) }

var nodes atomic.Int32

// StartNode starts a containerd, in the network namespace at netns unless that is empty.
func StartNode(netns string) (*Node, error) { return startNode(netns, false) }

func startNode(netns string, metered bool) (*Node, error) {
	n := &Node{Netns: netns, metered: metered, number: int(nodes.Add(1)), images: map[string]bool{}}
	n.Dir = filepath.Join(Dir(), fmt.Sprint("node", n.number))
	n.Socket = filepath.Join(n.runDir(), "containerd.sock")
	config := fmt.Sprintf(`version = 2
root = %q
state = %q
disabled_plugins = ["io.containerd.grpc.v1.cri", "io.containerd.internal.v1.opt"]
[grpc]
address = %q
[plugins."io.containerd.internal.v1.restart"]
interval = "300ms"
`, filepath.Join(n.Dir, "containerd"), filepath.Join(n.runDir(), "containerd"), n.Socket)
	err := errors.Join(os.MkdirAll(n.Dir, 0o700), os.MkdirAll(n.runDir(), 0o700),
		os.WriteFile(filepath.Join(n.Dir, "containerd.toml"), []byte(config), 0o600), n.writeNetworks())
	if err == nil && metered {
		err = n.prepareMeter()
	}
	if err != nil {
		return nil, err
	}
	if n.Client, err = probes.Connect(n.Socket); err != nil {
		return nil, err
	}
	return n, n.StartContainerd()
}

func (n *Node) runDir() string { return fmt.Sprint("/run/node", n.number) }

// Enter runs do in the node's network namespace. Sockets and processes that it makes stay there.
func (n *Node) Enter(do func() error) error {
	if n.Netns == "" {
		return do()
	}
	return probes.InNetns(n.Netns, do)
}

// start runs a daemon with its output appended to the named file.
func (n *Node) start(command *exec.Cmd, logName string) error {
	log, err := os.OpenFile(filepath.Join(n.Dir, logName), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()
	command.Stdout, command.Stderr = log, log
	return n.Enter(command.Start)
}

// StartContainerd returns once containerd answers. It looks for runc in Dir first, where a test
// may put a wrapper.
func (n *Node) StartContainerd() error {
	n.containerd = n.command(containerdPart, "containerd", "--config", filepath.Join(n.Dir, "containerd.toml"))
	n.containerd.Env = append(os.Environ(), "PATH="+n.Dir+":"+os.Getenv("PATH"))
	if err := n.start(n.containerd, "containerd.log"); err != nil {
		return err
	}
	return Await(30*time.Second, func() error {
		n.Client.Conn().(interface{ ResetConnectBackoff() }).ResetConnectBackoff()
		_, err := n.Client.List(context.Background())
		return err
	})
}

// SignalContainerd signals containerd alone, and not its shims.
func (n *Node) SignalContainerd(signal syscall.Signal) error {
	return n.containerd.Process.Signal(signal)
}

// StopContainerd leaves the tasks running, as a restart of the service does.
func (n *Node) StopContainerd() {
	_ = n.SignalContainerd(syscall.SIGTERM)
	_ = n.containerd.Wait()
}

// Close removes the node's functions and stops its containerd.
func (n *Node) Close() error {
	var removals sync.WaitGroup
	errs := make([]error, len(n.functions))
	for at, f := range n.functions {
		removals.Go(func() { errs[at] = f.Remove() })
	}
	removals.Wait()
	n.Client.Close()
	n.StopContainerd()
	return errors.Join(errs...)
}

// Await polls until check passes, and returns its last error if that takes longer than limit.
func Await(limit time.Duration, check func() error) error {
	for began := time.Now(); ; time.Sleep(min(100*time.Millisecond, 5*time.Millisecond+time.Since(began)/10)) {
		if err := check(); err == nil || time.Since(began) > limit {
			return err
		}
	}
}
