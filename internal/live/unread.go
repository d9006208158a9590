package live

import (
	"fmt"
	"os"
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"
)

const refuseReads = "refuse-bulk-reads"

// withoutBulkReads returns a wrapper under which the kernel refuses the agent's two ways to read a
// function's pages. So the agent needs no switch that only a benchmark would use.
func withoutBulkReads() ([]string, error) {
	self, err := os.Executable()
	return []string{self, refuseReads}, err
}

func init() {
	if len(os.Args) < 3 || os.Args[1] != refuseReads {
		return
	}
	const load, ifEqual, answer = unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, unix.BPF_RET | unix.BPF_K
	// These are places in struct seccomp_data.
	const number, fourthArgument = 0, 40
	filter := []unix.SockFilter{
		{Code: load, K: number},
		{Code: ifEqual, K: unix.SYS_PROCESS_VM_READV, Jt: 3},
		{Code: ifEqual, K: unix.SYS_PROCESS_MADVISE, Jf: 3},
		{Code: load, K: fourthArgument},
		{Code: ifEqual, K: unix.MADV_WILLNEED, Jf: 1},
		{Code: answer, K: unix.SECCOMP_RET_ERRNO | uint32(unix.EPERM)},
		{Code: answer, K: unix.SECCOMP_RET_ALLOW},
	}
	runtime.LockOSThread()
	program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	_, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, unix.SECCOMP_FILTER_FLAG_SPEC_ALLOW, uintptr(unsafe.Pointer(&program)))
	var err error = errno
	if errno == 0 {
		err = unix.Exec(os.Args[2], os.Args[2:], os.Environ())
	}
	fmt.Fprintln(os.Stderr, refuseReads+":", err)
	os.Exit(1)
}
