// Package rig owns what the tests and the demo share: private namespaces, temporary swap, a
// containerd of their own, real function containers, and an agent to run against them.
package rig

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/spes/spes/probes"
)

// The program runs three times over: outside, to prepare and clean up; as the init of new
// network, mount and PID namespaces; and inside them, to do its work. When init ends, the kernel
// ends every process, mount and interface of the run, however the work ended.
const (
	stageVariable = "SPES_RIG_STAGE"
	dirVariable   = "SPES_RIG_DIR"
)

// Needs says what to prepare before the work begins.
type Needs struct {
	// Containers builds spes and the test function, and adds swap: see UseSwap.
	Containers bool
	// Race builds spes with the race detector.
	Race bool
}

// Isolate runs work inside the namespaces, and returns its exit code. It needs root.
func Isolate(needs Needs, work func() int) int {
	var code int
	var err error
	switch os.Getenv(stageVariable) {
	case "work":
		return work()
	case "init":
		code, err = beInit()
	default:
		code, err = supervise(needs)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "rig:", err)
		return 1
	}
	return code
}

// Dir is the run's scratch directory.
func Dir() string { return os.Getenv(dirVariable) }

// cgroupParent holds every container of the run.
func cgroupParent() string { return "/" + filepath.Base(Dir()) }

func again(stage string) *exec.Cmd {
	command := exec.Command("/proc/self/exe", os.Args[1:]...)
	command.Env = append(os.Environ(), stageVariable+"="+stage)
	command.Stdin, command.Stdout, command.Stderr = os.Stdin, os.Stdout, os.Stderr
	return command
}

func supervise(needs Needs) (code int, err error) {
	interrupts := make(chan os.Signal, 1)
	signal.Notify(interrupts, os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGQUIT, syscall.SIGPIPE)
	// Not /tmp, which may be in RAM, where a swap file cannot be.
	dir, err := os.MkdirTemp("/var/tmp", "spes-rig-")
	if err != nil {
		return 0, err
	}
	os.Setenv(dirVariable, dir)
	os.Setenv("PATH", os.Getenv("PATH")+":/usr/sbin:/sbin")
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	if needs.Containers {
		if err := errors.Join(build("spes", "cmd/spes", needs.Race), build("function", "internal/rig/function", false)); err != nil {
			return 0, err
		}
		defer func() { err = errors.Join(err, removeSwap()) }()
		if err := addFirstSwap(); err != nil {
			return 0, err
		}
	}
	defer func() { err = errors.Join(err, removeCgroups()) }()

	// The parent-death signal follows the thread that made the child.
	runtime.LockOSThread()
	init := again("init")
	init.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWNET | unix.CLONE_NEWNS | unix.CLONE_NEWPID, Pdeathsig: syscall.SIGTERM}
	if err := init.Start(); err != nil {
		return 0, fmt.Errorf("make namespaces: %w", err)
	}
	go func() {
		<-interrupts
		_ = init.Process.Signal(syscall.SIGTERM)
	}()
	_ = init.Wait()
	return init.ProcessState.ExitCode(), nil
}

// build compiles a command of this module into Dir. On a machine with no Go, SPES_PREBUILT names a
// directory that has it.
func build(name, source string, race bool) error {
	if prebuilt := os.Getenv("SPES_PREBUILT"); prebuilt != "" {
		return Run("cp", filepath.Join(prebuilt, name), Dir())
	}
	command := exec.Command("go", "build", "-buildvcs=false", "-o", filepath.Join(Dir(), name))
	if race {
		command.Args = append(command.Args, "-race")
	} else {
		command.Env = append(os.Environ(), "CGO_ENABLED=0")
	}
	command.Args = append(command.Args, "github.com/spes/spes/"+source)
	if output, err := command.CombinedOutput(); err != nil {
		return fmt.Errorf("build %s: %w\n%s", name, err, output)
	}
	return nil
}

func beInit() (int, error) {
	interrupts := make(chan os.Signal, 1)
	signal.Notify(interrupts, os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""); err != nil {
		return 0, fmt.Errorf("make mounts private: %w", err)
	}
	// CNI keeps its cache under /var/lib.
	for target, kind := range map[string]string{"/proc": "proc", "/run": "tmpfs", "/var/lib": "tmpfs"} {
		if err := unix.Mount(kind, target, kind, 0, ""); err != nil {
			return 0, fmt.Errorf("mount %s: %w", target, err)
		}
	}
	if err := probes.RaiseLoopback(); err != nil {
		return 0, err
	}
	work := again("work")
	if err := work.Start(); err != nil {
		return 0, err
	}
	go func() {
		<-interrupts
		_ = work.Process.Kill()
	}()
	defer thawPaused()
	for {
		var status unix.WaitStatus
		if pid, _ := unix.Wait4(-1, &status, 0, nil); pid == work.Process.Pid {
			if status.Signaled() {
				return 128 + int(status.Signal()), nil
			}
			return status.ExitStatus(), nil
		}
	}
}

// cgroups lists the run's cgroups in every hierarchy, parents first.
func cgroups() (dirs []string) {
	roots, _ := filepath.Glob("/sys/fs/cgroup/*" + cgroupParent())
	for _, root := range append(roots, "/sys/fs/cgroup"+cgroupParent()) {
		_ = filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
			if err == nil && entry.IsDir() {
				dirs = append(dirs, path)
			}
			return nil
		})
	}
	return dirs
}

// thawPaused lets tasks in the v1 freezer die.
func thawPaused() {
	for _, dir := range cgroups() {
		if state, err := os.OpenFile(filepath.Join(dir, "freezer.state"), os.O_WRONLY, 0); err == nil {
			_, _ = state.WriteString("THAWED")
			state.Close()
		}
	}
}

func removeCgroups() error {
	for deadline := time.Now().Add(10 * time.Second); len(cgroups()) > 0; time.Sleep(20 * time.Millisecond) {
		for _, dir := range slices.Backward(cgroups()) {
			if err := unix.Rmdir(dir); err != nil && time.Now().After(deadline) {
				return fmt.Errorf("remove %s: %w", dir, err)
			}
		}
	}
	return nil
}
