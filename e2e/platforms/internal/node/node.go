// Package node runs real Docker and Kubernetes inside the rig's namespaces.
package node

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/spes/spes/internal/rig"
)

// Patience is how long to wait for what must come. It is no measure of speed.
var Patience = 2 * time.Minute

// Tool returns the path of a part that e2e/platforms/tools/provide made, or of a program in it.
func Tool(path ...string) string {
	return filepath.Join(cmp.Or(os.Getenv("SPES_TOOLS"), "/var/cache/spes-test"), filepath.Join(path...))
}

// Cgroup is the one that the rig removes at its end.
func Cgroup() string { return "/" + filepath.Base(rig.Dir()) }

// NewAgent prepares an agent that is told of no containerd.
func NewAgent(dir, settings string) (*rig.Agent, error) {
	return (&rig.Node{Dir: dir}).NewAgent(settings)
}

// Shield keeps the daemons from changing the machine. They write these machine-wide settings unless
// they read as wanted, so each is covered with a plain file. They also make directories of their own,
// where a node must not find what the last one left.
func Shield(dir string) (err error) {
	for name, value := range map[string]string{
		"vm/overcommit_memory": "1", "vm/panic_on_oom": "0", "kernel/panic": "10", "kernel/panic_on_oops": "1",
		"kernel/keys/root_maxkeys": "1000000", "kernel/keys/root_maxbytes": "25000000",
	} {
		cover := filepath.Join(dir, filepath.Base(name))
		err = errors.Join(err, os.WriteFile(cover, []byte(value+"\n"), 0o600), unix.Mount(cover, "/proc/sys/"+name, "", unix.MS_BIND, ""))
	}
	for _, folder := range []string{"/var/lib", "/var/log", "/opt"} {
		err = errors.Join(err, unix.Mount("tmpfs", folder, "tmpfs", 0, ""))
	}
	return err
}

// Daemon is a running program, with its output in a file.
type Daemon struct {
	command *exec.Cmd
	log     string
}

// StartDaemon puts the program's own directory first on its PATH.
func StartDaemon(dir, program string, args ...string) (*Daemon, error) {
	d := &Daemon{exec.Command(program, args...), filepath.Join(dir, filepath.Base(program)+".log")}
	log, err := os.OpenFile(d.log, os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	d.command.Stdout, d.command.Stderr = log, log
	// A daemon that takes itself to be in a container loads no AppArmor profile into the kernel.
	d.command.Env = append(os.Environ(), "PATH="+filepath.Dir(program)+":"+os.Getenv("PATH"), "container=rig")
	return d, d.command.Start()
}

// Stop returns once the program has ended.
func (d *Daemon) Stop() {
	_ = d.command.Process.Signal(syscall.SIGTERM)
	_ = d.command.Wait()
}

// Await waits for check to pass, and otherwise adds the end of the log to its error.
func (d *Daemon) Await(check func() error) error {
	if err := rig.Await(Patience, check); err != nil {
		log, _ := os.ReadFile(d.log)
		return fmt.Errorf("%w\n%s", err, log[max(0, len(log)-3000):])
	}
	return nil
}

// Output runs a command and returns what it printed, without the last newline.
func Output(command *exec.Cmd) (string, error) {
	var complaints strings.Builder
	command.Stderr = &complaints
	output, err := command.Output()
	if err != nil {
		err = fmt.Errorf("%s: %w: %s", strings.Join(command.Args, " "), err, &complaints)
	}
	return strings.TrimSpace(string(output)), err
}
