package stopping

import (
	"slices"
	"strings"
	"time"

	"github.com/prometheus/procfs"

	"github.com/spes/spes/probes"
)

// statOf is empty for a process that is gone.
func statOf(pid int) (stat procfs.ProcStat) {
	if process, err := procfs.NewProc(pid); err == nil {
		stat, _ = process.Stat()
	}
	return stat
}

func parentOf(pid int) int { return statOf(pid).PPID }

func isGone(pid int) bool {
	state := statOf(pid).State
	return state == "" || state == "Z"
}

// CPUTime returns the processor time of the processes, and of the children that they have waited for.
func CPUTime(pids []int) (used time.Duration) {
	const tick = 10 * time.Millisecond
	for _, pid := range pids {
		if process, err := procfs.NewProc(pid); err == nil {
			stat, _ := process.Stat()
			used += time.Duration(int(stat.UTime+stat.STime)+stat.CUTime+stat.CSTime) * tick
		}
	}
	return used
}

// Working tells whether a thread of the processes is running, or waiting for a processor or a disk.
// On cgroup v1 a paused thread looks the same.
func Working(pids []int) bool {
	return slices.ContainsFunc(pids, func(pid int) bool {
		threads, _ := procfs.AllThreads(pid)
		return slices.ContainsFunc(threads, func(thread procfs.Proc) bool {
			stat, _ := thread.Stat()
			return stat.State == "R" || stat.State == "D"
		})
	})
}

// HasExec tells whether a process other than init was started from outside.
func HasExec(pids []int, init int) bool {
	return slices.ContainsFunc(pids, func(pid int) bool {
		parent := parentOf(pid)
		return pid != init && parent != 0 && !slices.Contains(pids, parent)
	})
}

func anyProcess(matches func(procfs.Proc) bool) bool {
	processes, _ := procfs.AllProcs()
	return slices.ContainsFunc(processes, matches)
}

// isShim leaves out processes in containers, which can take any name.
func isShim(process procfs.Proc) bool {
	if name, _ := process.Comm(); !strings.HasPrefix(name, "containerd-shim") {
		return false
	}
	status, err := process.NewStatus()
	return err == nil && len(status.NSpids) <= 1
}

// HasClient tells whether a process other than a shim reads the task's output.
func HasClient(c probes.Container) bool {
	return isFIFO(c.Stdout) && anyProcess(func(process procfs.Proc) bool {
		open, _ := process.FileDescriptorTargets()
		return slices.Contains(open, c.Stdout) && !isShim(process)
	})
}

// isBeingCleanedUp tells whether containerd is running a shim's delete command for the container.
// Its API does not say: it forgets the task as soon as the client that was deleting it dies.
func isBeingCleanedUp(ref probes.Ref) bool {
	return anyProcess(func(process procfs.Proc) bool {
		if !isShim(process) {
			return false
		}
		words, _ := process.CmdLine()
		line := strings.Join(words, " ")
		return strings.HasSuffix(line, " delete") && strings.Contains(line, " -namespace "+ref.Namespace+" ") && strings.Contains(line, " -id "+ref.ID+" ")
	})
}
