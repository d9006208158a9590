package cgroup

import (
	"cmp"
	"errors"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// shortestTurn is about the time in which the kernel begins, and perMiB the least that it then
	// takes to free so much. A longer turn would overshoot, into pages that are in use.
	shortestTurn, perMiB = 100 * time.Microsecond, 200 * time.Microsecond
	// A turn that frees nothing doubles the next, so together they take at most 100 ms.
	turns = 10
)

// Reclaim frees about so many bytes of the least recently used memory. It frees less while pages are
// on their way to a disk. It sets no limit, so it can never make an allocation fail. The error is
// fs.ErrNotExist on cgroup v2 before Linux 5.19. heapFirst takes Linux 6.11 there. Two must not
// overlap in one account.
func (a Account) Reclaim(bytes int64, heapFirst bool) error {
	if a.OnV1() {
		dirs := slices.DeleteFunc(Tree(string(a)), func(dir string) bool { return !heapFirst && Account(dir).Swappiness() != "0" })
		return errors.Join(swappiness.Lift(dirs), a.reclaimV1(bytes), swappiness.Restore(dirs))
	}
	request := strconv.FormatInt(bytes, 10)
	if (heapFirst || a.Swappiness() == "0") && takesSwappiness() {
		request += " swappiness=" + mostSwappiness
	}
	if err := Write(string(a), "memory.reclaim", request); !errors.Is(err, unix.EAGAIN) && !errors.Is(err, unix.EINTR) {
		return err
	}
	return nil
}

// At mostSwappiness reclaim takes the heap before any file that is in use, and at 0 it leaves the heap alone.
const mostSwappiness = "200"

var takesSwappiness = sync.OnceValue(func() bool {
	return Write(string(RootAccount()), "memory.reclaim", "0 swappiness="+mostSwappiness) == nil
})

// Swappiness is the cgroup's own on v1, and the node's on v2.
func (a Account) Swappiness() string {
	return cmp.Or(Read(string(a), "memory.swappiness"), Read("/proc/sys/vm", "swappiness"))
}

// ReclaimsHeap is false where swappiness is 0 and cannot be overridden: on v2 before Linux 6.11.
func (a Account) ReclaimsHeap() bool { return a.OnV1() || a.Swappiness() != "0" || takesSwappiness() }

// reclaimV1 runs memory.force_empty in turns. That takes no amount, and only a signal ends it early.
func (a Account) reclaimV1(bytes int64) error {
	fd, err := unix.Open(string(a)+"/memory.force_empty", unix.O_WRONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	timer, err := newThreadTimer()
	if err != nil {
		return err
	}
	defer timer.delete()
	// What is on its way to a disk is as good as freed.
	staying := func() int64 { return a.Resident() - a.Memory().Writeback }
	for target, turn, start := staying()-bytes, 0, shortestTurn; turn < turns && bytes > 0; turn++ {
		if err := timer.every(start + perMiB*time.Duration(bytes)>>20); err != nil {
			return err
		}
		_, err := unix.Write(fd, []byte("1"))
		if _ = timer.every(0); !errors.Is(err, unix.EINTR) {
			return err
		}
		before := bytes
		if bytes, start = staying()-target, 2*start; bytes < before {
			start = shortestTurn
		}
	}
	return nil
}

// threadTimer interrupts the thread that made it, with the signal that the Go runtime sends itself.
type threadTimer int32

func newThreadTimer() (timer threadTimer, err error) {
	const sigevThreadID = 4
	sigevent := struct {
		_                      uint64
		signal, notify, thread int32
		_                      [11]int32
	}{signal: int32(unix.SIGURG), notify: sigevThreadID, thread: int32(unix.Gettid())}
	if _, _, errno := unix.Syscall(unix.SYS_TIMER_CREATE, unix.CLOCK_MONOTONIC, uintptr(unsafe.Pointer(&sigevent)), uintptr(unsafe.Pointer(&timer))); errno != 0 {
		return 0, errno
	}
	return timer, nil
}

// every repeats, since a single signal could come before the call that it is meant for. Zero stops it.
func (t threadTimer) every(period time.Duration) error {
	spec := unix.ItimerSpec{Interval: unix.NsecToTimespec(int64(period)), Value: unix.NsecToTimespec(int64(period))}
	if _, _, errno := unix.Syscall6(unix.SYS_TIMER_SETTIME, uintptr(t), 0, uintptr(unsafe.Pointer(&spec)), 0, 0, 0); errno != 0 {
		return errno
	}
	return nil
}

func (t threadTimer) delete() { _, _, _ = unix.Syscall(unix.SYS_TIMER_DELETE, uintptr(t), 0, 0) }
