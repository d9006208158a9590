package probes

import (
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// traceFaults runs the program at each major fault, on each processor that is online.
func (p *Probes) traceFaults() error {
	processors, err := ebpf.PossibleCPU()
	if err != nil {
		return err
	}
	event := unix.PerfEventAttr{Type: unix.PERF_TYPE_SOFTWARE, Config: unix.PERF_COUNT_SW_PAGE_FAULTS_MAJ, Sample: 1}
	event.Size = uint32(unsafe.Sizeof(event))
	for processor := range processors {
		fd, err := unix.PerfEventOpen(&event, -1, processor, -1, unix.PERF_FLAG_FD_CLOEXEC)
		if errors.Is(err, unix.ENODEV) {
			continue
		} else if err == nil {
			p.links = append(p.links, os.NewFile(uintptr(fd), "major faults"))
			err = unix.IoctlSetInt(fd, unix.PERF_EVENT_IOC_SET_BPF, p.process.SpesFault.FD())
		}
		if err != nil {
			return fmt.Errorf("trace major faults: %w", err)
		}
	}
	return nil
}

// FaultError says why major faults go unseen, so that Watch.Faults stays at zero and no alarm comes, or is nil.
func (p *Probes) FaultError() error { return p.faultErr }

// Faults counts the function's page faults that waited for a read.
func (w *Watch) Faults() uint64 { return atomic.LoadUint64(&w.shared.Faults) }

// Unanswered tells whether a call, or a signal to exit, has lately come and had no answer.
func (w *Watch) Unanswered() bool {
	// The probes have the same figure.
	const longestWait = 30 * time.Second
	at := atomic.LoadUint64(&w.shared.AskedAt)
	return at != 0 && since(at) < longestWait
}

// SetAlarm has ring called on the wake path whenever the function takes so many major faults between
// a call and the next answer. Those so far are forgotten. Zero asks for no alarm.
func (w *Watch) SetAlarm(faults uint32, ring func()) {
	w.alarm.Store(&ring)
	atomic.StoreUint32(&w.shared.FaultsWaited, 0)
	atomic.StoreUint32(&w.shared.FaultAlarm, faults)
}
