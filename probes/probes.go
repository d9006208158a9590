package probes

//go:generate go tool bpf2go -target amd64,arm64 -output-stem traffic -type connection traffic bpf/traffic.c
//go:generate go tool bpf2go -target amd64,arm64 -output-stem process -no-global-types process bpf/process.c
//go:generate go tool bpf2go -target amd64,arm64 -output-stem gate gate bpf/gate.c

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/cilium/ebpf/ringbuf"
	"github.com/cilium/ebpf/rlimit"
	"golang.org/x/sys/unix"
)

const (
	// sweepEvery bounds how late a wake comes when its event was lost.
	sweepEvery = 250 * time.Millisecond
	// An event is lost to a ring that is full of others, so a silent ring needs few sweeps. Each
	// return to epoll keeps the Go runtime's monitor thread polling for 10 ms.
	sweepSilentEvery = 2 * time.Second
	// stalledAfter is how long the event loop may go without a sweep and still count as alive.
	stalledAfter = 10 * time.Second
)

// The values of enum event_kind.
const (
	eventKnock = iota
	eventCall
	eventSYN
	eventAlarm
	eventSample
)

// Probes is the loaded eBPF programs and the goroutine that delivers their events.
type Probes struct {
	traffic trafficObjects
	process processObjects
	// signalErr and faultErr are why signals and major faults go unseen, or nil.
	signalErr, faultErr error
	// kubeletErr is why the kubelet's probes cannot be recognised, or nil.
	kubeletErr error
	links      []io.Closer
	ring       *ringbuf.Reader
	memory     []byte
	// shared is the watches map, mapped into this process.
	shared    []trafficWatch
	ignored   atomic.Pointer[Ignore]
	started   time.Time
	lastSweep atomic.Int64
	lostSYNs  atomic.Uint64
	done      chan struct{}

	mu      sync.Mutex // guards the rest
	watches map[uint32]*Watch
	gates   map[uint32]*Gate
	lastID  uint32
}

// Load loads the programs and starts delivering events.
func Load() (_ *Probes, err error) {
	// Fails without CAP_SYS_RESOURCE, and is not needed since Linux 5.11.
	_ = rlimit.RemoveMemlock()
	p := &Probes{watches: map[uint32]*Watch{}, gates: map[uint32]*Gate{}, started: time.Now()}
	p.ignored.Store(&Ignore{})
	if err := p.loadTraffic(); err != nil {
		return nil, fmt.Errorf("load eBPF programs: %w", err)
	}
	defer func() {
		if err != nil {
			p.Close()
		}
	}()
	entries := int(p.traffic.Watches.MaxEntries())
	p.memory, err = unix.Mmap(p.traffic.Watches.FD(), 0, entries*int(unsafe.Sizeof(trafficWatch{})),
		unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("map the eBPF counters: %w", err)
	}
	p.shared = unsafe.Slice((*trafficWatch)(unsafe.Pointer(&p.memory[0])), entries)
	if p.ring, err = ringbuf.NewReader(p.traffic.Events); err != nil {
		return nil, fmt.Errorf("open the eBPF event ring: %w", err)
	}
	p.signalErr = p.traceProcesses()
	if p.faultErr = p.signalErr; p.signalErr == nil {
		p.faultErr = p.traceFaults()
	}
	p.done = make(chan struct{})
	go p.deliver()
	return p, nil
}

func (p *Probes) traceProcesses() error {
	shared := map[string]*ebpf.Map{"events": p.traffic.Events, "watches": p.traffic.Watches}
	if err := loadProcessObjects(&p.process, &ebpf.CollectionOptions{MapReplacements: shared}); err != nil {
		return err
	}
	p.links = append(p.links, &p.process)
	for name, program := range map[string]*ebpf.Program{"signal_generate": p.process.SpesSignal, "sched_process_exec": p.process.SpesExec} {
		attached, err := link.AttachRawTracepoint(link.RawTracepointOptions{Name: name, Program: program})
		if err != nil {
			return fmt.Errorf("trace %s: %w", name, err)
		}
		p.links = append(p.links, attached)
	}
	return nil
}

// SignalError says why signals go unseen, so that Watch.TerminatedWithin is always false, or is nil.
func (p *Probes) SignalError() error { return p.signalErr }

// LostEvents counts the events that met a full ring.
func (p *Probes) LostEvents() uint64 {
	return atomic.LoadUint64(&p.shared[0].Traffic) + p.lostSYNs.Load()
}

// Alive tells whether events are being delivered.
func (p *Probes) Alive() bool {
	return time.Since(p.started)-time.Duration(p.lastSweep.Load()) < stalledAfter
}

// Close unloads the programs. Every Watch and Gate must be closed first.
func (p *Probes) Close() {
	if p.ring != nil {
		p.ring.Close()
	}
	if p.done != nil {
		<-p.done
	}
	for _, attached := range p.links {
		attached.Close()
	}
	if p.memory != nil {
		_ = unix.Munmap(p.memory)
	}
	p.traffic.Close()
}

// deliver is the wake path. It has a thread of its own, which outranks the paging threads.
func (p *Probes) deliver() {
	defer close(p.done)
	runtime.LockOSThread()
	_ = unix.Setpriority(unix.PRIO_PROCESS, unix.Gettid(), -20)
	// Since Linux 6.12 it is a short time slice, and not a high weight, that preempts at once.
	_ = unix.SchedSetAttr(0, &unix.SchedAttr{Nice: -20, Runtime: uint64(100 * time.Microsecond)}, 0)
	var record ringbuf.Record
	var lastEvent, lastSweep time.Time
	for {
		next := lastSweep.Add(sweepSilentEvery)
		// It takes a gate two sweeps to tell a loss.
		if lastSweep.Sub(lastEvent) < 2*sweepEvery {
			next = lastSweep.Add(sweepEvery)
		}
		if !time.Now().Before(next) {
			p.sweep()
			lastSweep = time.Now()
			continue
		}
		p.ring.SetDeadline(next)
		switch err := p.ring.ReadInto(&record); {
		case errors.Is(err, os.ErrClosed):
			return
		case err != nil:
			time.Sleep(time.Until(next))
		default:
			p.dispatch(record.RawSample)
			lastEvent = time.Now()
		}
	}
}

func (p *Probes) dispatch(event []byte) {
	kind, id := binary.NativeEndian.Uint32(event), binary.NativeEndian.Uint32(event[4:])
	p.mu.Lock()
	watch, gate := p.watches[id], p.gates[id]
	p.mu.Unlock()
	switch {
	case kind == eventKnock && watch != nil:
		watch.deliverKnock()
	case kind == eventCall && watch != nil:
		watch.handler.Called()
	case kind == eventAlarm && watch != nil:
		if ring := watch.alarm.Load(); ring != nil {
			(*ring)()
		}
	case kind == eventSample && watch != nil:
		watch.keep(parseSample(event[8:]))
	case kind == eventSYN && gate != nil:
		gate.hold(event[8:])
	}
}

// sweep finds the knocks whose events were lost.
func (p *Probes) sweep() {
	p.mu.Lock()
	watches, gates := slices.Collect(maps.Values(p.watches)), slices.Collect(maps.Values(p.gates))
	p.mu.Unlock()
	for _, watch := range watches {
		watch.deliverKnock()
	}
	for _, gate := range gates {
		gate.noticeLoss()
	}
	p.lastSweep.Store(int64(time.Since(p.started)))
}

// since converts a time taken by bpf_ktime_get_ns to an age.
func since(kernelTime uint64) time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now)
	return time.Duration(now.Nano() - int64(kernelTime))
}
