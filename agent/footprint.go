package agent

import (
	"os"
	"runtime/debug"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

// gcPercent trades a little processor time for memory, since what the agent holds comes out of what it saves.
const gcPercent = 40

// shedStartUp gives back what only the agent's start needed. Most of its program is never run again,
// and the kernel reads the rest back once.
func shedStartUp() {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(gcPercent)
	}
	debug.FreeOSMemory()
	self, err := procfs.Self()
	if err != nil {
		return
	}
	program, _ := self.Executable()
	mappings, _ := self.ProcMaps()
	for _, mapping := range mappings {
		if mapping.Pathname == program && !mapping.Perms.Write {
			for _, advice := range []uintptr{unix.MADV_RANDOM, unix.MADV_PAGEOUT} {
				_, _, _ = unix.Syscall(unix.SYS_MADVISE, mapping.StartAddr, mapping.EndAddr-mapping.StartAddr, advice)
			}
		}
	}
}
