package lifecycle

import (
	"bytes"
	"debug/buildinfo"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/spes/spes/probes"
)

func procPath(pid int, name string) string { return "/proc/" + strconv.Itoa(pid) + "/" + name }

// parentOf returns zero for a process that is gone.
func parentOf(pid int) int {
	stat, _ := os.ReadFile(procPath(pid, "stat"))
	// The command's name, in parentheses, may hold anything.
	fields := bytes.Fields(stat[bytes.LastIndexByte(stat, ')')+1:])
	if len(fields) < 2 {
		return 0
	}
	parent, _ := strconv.Atoi(string(fields[1]))
	return parent
}

// hasExec tells whether a process other than init was started from outside.
func hasExec(pids []int, init int) bool {
	return slices.ContainsFunc(pids, func(pid int) bool {
		parent := parentOf(pid)
		return pid != init && parent != 0 && !slices.Contains(pids, parent)
	})
}

// timeoutArgument says how to tell, from a blocked system call's arguments, that it has a timeout.
type timeoutArgument struct {
	index int
	// forever is the value that means none: -1 milliseconds, or a null pointer.
	forever int32
}

var timedWaits = map[int64]timeoutArgument{
	unix.SYS_FUTEX:           {3, 0},
	unix.SYS_EPOLL_PWAIT:     {3, -1},
	unix.SYS_EPOLL_PWAIT2:    {3, 0},
	unix.SYS_PPOLL:           {2, 0},
	unix.SYS_PSELECT6:        {4, 0},
	unix.SYS_NANOSLEEP:       {0, 0},
	unix.SYS_CLOCK_NANOSLEEP: {2, 0},
}

// hasTimer tells whether some thread is running, or will run by itself after a while.
func hasTimer(pids []int) bool {
	for _, pid := range pids {
		threads, _ := filepath.Glob(procPath(pid, "task/*/syscall"))
		for _, path := range threads {
			content, err := os.ReadFile(path)
			// Go's timers wait in epoll; its one timed futex is the runtime's own housekeeping.
			if call, timed := blockedIn(string(content)); err == nil && timed && (call != unix.SYS_FUTEX || !isGo(pid)) {
				return true
			}
		}
		if slices.Contains(openFiles(procPath(pid, "fd")), "anon_inode:[timerfd]") {
			return true
		}
	}
	return false
}

// blockedIn reads a line of /proc/PID/syscall. A thread that is in no system call counts as timed.
func blockedIn(line string) (call int64, timed bool) {
	fields := strings.Fields(line)
	if len(fields) < 7 {
		return -1, true
	}
	call, _ = strconv.ParseInt(fields[0], 10, 64)
	timeout, waits := timedWaits[call]
	value, _ := strconv.ParseUint(fields[1+timeout.index], 0, 64)
	return call, waits && int32(value) != timeout.forever
}

func isGo(pid int) bool {
	_, err := buildinfo.ReadFile(procPath(pid, "exe"))
	return err == nil
}

// openFiles returns the targets of the links in a process's fd directory.
func openFiles(dir string) (targets []string) {
	descriptors, _ := os.ReadDir(dir)
	for _, descriptor := range descriptors {
		target, _ := os.Readlink(filepath.Join(dir, descriptor.Name()))
		targets = append(targets, target)
	}
	return targets
}

// anyProcess tells whether matches holds for the directory of some process.
func anyProcess(matches func(dir string) bool) bool {
	processes, _ := filepath.Glob("/proc/[0-9]*")
	return slices.ContainsFunc(processes, matches)
}

func isShim(dir string) bool {
	name, _ := os.ReadFile(dir + "/comm")
	return bytes.HasPrefix(name, []byte("containerd-shim"))
}

// hasClient tells whether a process other than a shim has the FIFO at path open.
func hasClient(path string) bool {
	return anyProcess(func(dir string) bool { return !isShim(dir) && slices.Contains(openFiles(dir+"/fd"), path) })
}

// isBeingCleanedUp tells whether containerd is running a shim's delete command for the container.
// Its API does not say: it forgets the task as soon as the client that was deleting it dies.
func isBeingCleanedUp(ref probes.Ref) bool {
	return anyProcess(func(dir string) bool {
		if !isShim(dir) {
			return false
		}
		raw, _ := os.ReadFile(dir + "/cmdline")
		line := strings.ReplaceAll(string(raw), "\x00", " ")
		return strings.HasSuffix(line, " delete ") && strings.Contains(line, " -namespace "+ref.Namespace+" ") && strings.Contains(line, " -id "+ref.ID+" ")
	})
}

// swappedBytes sums what the processes have in swap.
func swappedBytes(pids []int) (total int64) {
	for _, pid := range pids {
		total += readKeyed(procPath(pid, "status"))["VmSwap"] << 10
	}
	return total
}
