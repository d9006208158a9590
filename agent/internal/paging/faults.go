package paging

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// faultsPerSample take a hard disk well under stormGap.
	faultsPerSample = 16
	// sampleBytes is a perf_event_header, a pid and a thread id. Other records are multiples of it.
	sampleBytes = 16
	// samplePause bounds what a node that faults without end costs the agent.
	samplePause = 5 * time.Millisecond
	// maxCPUs is NR_CPUS of the largest kernels.
	maxCPUs = 8192
)

// faultSampler learns from the kernel which processes take major faults. It costs nothing while none does.
type faultSampler struct {
	// stop is an eventfd.
	stop  int
	rings []faultRing
}

// faultRing is one processor's samples. It is mapped read-only, so the kernel overwrites the oldest.
type faultRing struct {
	fd     int
	memory []byte
	read   uint64
}

// sampleFaults calls report from a goroutine of its own, until close.
func sampleFaults(report func(pid int, faults int64)) (*faultSampler, error) {
	stop, err := unix.Eventfd(0, unix.EFD_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("eventfd", err)
	}
	sampler := &faultSampler{stop: stop}
	for cpu := range maxCPUs {
		ring, err := openFaultRing(cpu)
		if errors.Is(err, unix.EINVAL) && cpu > 0 {
			break
		} else if errors.Is(err, unix.ENODEV) {
			continue // The processor is offline.
		} else if err != nil {
			sampler.release()
			return nil, err
		}
		sampler.rings = append(sampler.rings, ring)
	}
	go sampler.run(report)
	return sampler, nil
}

func openFaultRing(cpu int) (faultRing, error) {
	attributes := unix.PerfEventAttr{
		Type: unix.PERF_TYPE_SOFTWARE, Config: unix.PERF_COUNT_SW_PAGE_FAULTS_MAJ,
		Sample: faultsPerSample, Sample_type: unix.PERF_SAMPLE_TID, Wakeup: 1,
	}
	attributes.Size = uint32(unsafe.Sizeof(attributes))
	fd, err := unix.PerfEventOpen(&attributes, -1, cpu, -1, unix.PERF_FLAG_FD_CLOEXEC)
	if err != nil {
		return faultRing{}, os.NewSyscallError("perf_event_open", err)
	}
	memory, err := unix.Mmap(fd, 0, 2*int(pageSize), unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		unix.Close(fd)
		return faultRing{}, fmt.Errorf("map a perf event: %w", err)
	}
	return faultRing{fd: fd, memory: memory}, nil
}

func (s *faultSampler) run(report func(pid int, faults int64)) {
	defer s.release()
	waits := []unix.PollFd{{Fd: int32(s.stop), Events: unix.POLLIN}}
	for _, ring := range s.rings {
		waits = append(waits, unix.PollFd{Fd: int32(ring.fd), Events: unix.POLLIN})
	}
	for ; ; time.Sleep(samplePause) {
		if _, err := unix.Poll(waits, -1); err == nil && waits[0].Revents != 0 {
			return
		}
		faults := map[int]int64{}
		for i := range s.rings {
			s.rings[i].drain(faults)
		}
		for pid, count := range faults {
			report(pid, count)
		}
	}
}

func (r *faultRing) drain(faults map[int]int64) {
	head := atomic.LoadUint64(&(*unix.PerfEventMmapPage)(unsafe.Pointer(&r.memory[0])).Data_head)
	size := uint64(pageSize)
	for r.read = max(r.read, head-min(head, size)); r.read+sampleBytes <= head; r.read += sampleBytes {
		if record := r.memory[size+r.read%size:]; binary.NativeEndian.Uint32(record) == unix.PERF_RECORD_SAMPLE {
			faults[int(binary.NativeEndian.Uint32(record[8:]))] += faultsPerSample
		}
	}
}

func (s *faultSampler) close() { _, _ = unix.Write(s.stop, binary.NativeEndian.AppendUint64(nil, 1)) }

func (s *faultSampler) release() {
	unix.Close(s.stop)
	for _, ring := range s.rings {
		_ = unix.Munmap(ring.memory)
		unix.Close(ring.fd)
	}
}
