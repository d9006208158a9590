package rig

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/spes/spes/agent/api"
)

// Agent is the spes binary, run on a node as an operator would run it.
type Agent struct {
	*api.Client
	Socket, StateDir, ConfigFile string
	// Args are further flags of `spes agent`. Wrapper is a command that runs it.
	Args, Wrapper []string

	node    *Node
	process *exec.Cmd
	exited  chan error
}

// Binary is the path of spes.
func Binary() string { return filepath.Join(Dir(), "spes") }

// NewAgent prepares an agent with the given TOML settings and flags. HTTP is off unless a flag
// turns it on.
func (n *Node) NewAgent(settings string, args ...string) (*Agent, error) {
	a := &Agent{
		Socket: filepath.Join(n.runDir(), "spes.sock"), StateDir: filepath.Join(n.Dir, "state"),
		ConfigFile: filepath.Join(n.Dir, "spes.toml"), Args: args, node: n,
	}
	a.Client = api.NewClient(a.Socket)
	return a, a.Configure(settings)
}

// Rename gives it files of its own, so that a node can have several. Configure must follow.
func (a *Agent) Rename(suffix string) {
	a.Socket, a.StateDir, a.ConfigFile = a.Socket+suffix, a.StateDir+suffix, a.ConfigFile+suffix
	a.Client = api.NewClient(a.Socket)
}

// Configure writes the config file.
func (a *Agent) Configure(settings string) error {
	return os.WriteFile(a.ConfigFile, fmt.Appendf(nil, "containerd = %q\nstate_dir = %q\nsocket = %q\nlisten = \"\"\nfaasd.cni_config = %q\n%s\n",
		a.node.Socket, a.StateDir, a.Socket, a.node.FaasdConfig(), settings), 0o600)
}

// Spawn starts the process, and does not wait for it.
func (a *Agent) Spawn() error {
	words := slices.Concat(a.Wrapper, []string{a.node.agentBinary(), "agent", "--config", a.ConfigFile}, a.Args)
	process, exited := a.node.command(agentPart, words...), make(chan error, 1)
	if err := a.node.start(process, "spes.log"); err != nil {
		return err
	}
	a.process, a.exited = process, exited
	go func() { exited <- process.Wait() }()
	return nil
}

// Start returns once the agent answers.
func (a *Agent) Start() error {
	if err := a.Spawn(); err != nil {
		return err
	}
	return Await(a.node.patience(), func() error {
		if _, err := a.Status(context.Background()); err != nil {
			return fmt.Errorf("%w\n%s", err, a.Log())
		}
		return nil
	})
}

// PID is the process's id.
func (a *Agent) PID() int { return a.process.Process.Pid }

// Signal sends a signal, and does not wait.
func (a *Agent) Signal(signal syscall.Signal) error { return a.process.Process.Signal(signal) }

// Stop sends a signal and returns how the process ended. A stopped agent stays so.
func (a *Agent) Stop(signal syscall.Signal) error {
	if a.exited == nil {
		return nil
	}
	defer func() { a.exited = nil }()
	_ = a.Signal(signal)
	select {
	case err := <-a.exited:
		return err
	case <-time.After(2 * time.Minute):
		_ = a.Signal(syscall.SIGQUIT)
		return errors.Join(errors.New("the agent would not stop"), <-a.exited)
	}
}

// Log returns all that the node's agents have logged.
func (a *Agent) Log() string {
	log, _ := os.ReadFile(filepath.Join(a.node.Dir, "spes.log"))
	return string(log)
}

// Command runs a subcommand of spes against this agent, and returns what it printed.
func (a *Agent) Command(args ...string) (string, error) {
	command := exec.Command(Binary(), append(args, "--config", a.ConfigFile)...)
	// The race detector's second of sleep at exit would add up.
	command.Env = append(os.Environ(), "GORACE=atexit_sleep_ms=0")
	var stdout, stderr strings.Builder
	command.Stdout, command.Stderr = &stdout, &stderr
	if err := a.node.Enter(command.Run); err != nil {
		return stdout.String(), fmt.Errorf("spes %s: %w: %s", strings.Join(args, " "), err, &stderr)
	}
	return stdout.String(), nil
}

// Function returns the status of one function.
func (a *Agent) Function(id string) (api.Function, error) {
	status, err := a.Status(context.Background())
	if err != nil {
		return api.Function{}, err
	}
	at := slices.IndexFunc(status.Functions, func(f api.Function) bool { return f.ID == id })
	if at < 0 {
		return api.Function{}, fmt.Errorf("status does not list %s", id)
	}
	return status.Functions[at], nil
}

// Resident returns the bytes that the process has in RAM.
func (a *Agent) Resident() int64 {
	var size, pages int64
	statm, _ := os.ReadFile(fmt.Sprintf("/proc/%d/statm", a.PID()))
	_, _ = fmt.Sscan(string(statm), &size, &pages)
	return pages * int64(os.Getpagesize())
}
