package probes

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

// Cause is why a sleeper is needed.
type Cause uint32

// The values of enum cause.
const (
	CauseRequest Cause = iota
	// CauseIgnored is traffic that the operator said is no call, such as a health check.
	CauseIgnored
	CausePacket
	// Deprecated: a sleeper runs, and handles a signal with no knock.
	CauseSignal
	// Deprecated: a sleeper runs, and takes an exec with no knock.
	CauseExec
	// CauseJob is work that comes on a connection which the function opened.
	CauseJob
)

// Knock is the first sign that a sleeper is needed.
type Knock struct {
	Cause Cause
	At    time.Time
	Peer  netip.Addr
	Port  uint16
	// Deprecated: see CauseSignal.
	Signal syscall.Signal
}

func (k Knock) String() string {
	from := ""
	if k.Peer.IsValid() {
		from = fmt.Sprintf(" from %s to port %d", k.Peer, k.Port)
	}
	switch k.Cause {
	case CauseRequest:
		return "a request" + from
	case CauseJob:
		return "a job from " + netip.AddrPortFrom(k.Peer, k.Port).String()
	case CauseIgnored:
		return "an ignored probe" + from
	case CauseSignal:
		return "the signal " + unix.SignalName(k.Signal)
	case CauseExec:
		return "an exec"
	default:
		return "a packet" + from
	}
}

// Handler receives a function's events on the wake path, so its methods must not block.
type Handler interface {
	Knocked(Knock)
	// Called reports the first call after Lead.
	Called()
}

// Watch observes the sockets of one cgroup and of those below it.
type Watch struct {
	probes  *Probes
	id      uint32
	path    string
	cgroup  uint64
	shared  *trafficWatch
	handler Handler
	alarm   atomic.Pointer[func()]

	linksMu sync.Mutex // guards links, which the wake path never needs
	links   []link.Link

	mu sync.Mutex // guards the rest
	// armed stays set until the knock is delivered; the kernel's copy clears when it happens.
	armed bool
	// A change in counter from baseline is a knock too, since it may have come just before the arming.
	counter  *uint64
	baseline uint64
	// kubeletErr is why the probes that ExpectProbes announced cannot be recognised, or nil.
	kubeletErr error
	samples    []Sample
}

// Watch attaches to the cgroup v2 directory at path.
func (p *Probes) Watch(path string, handler Handler) (_ *Watch, err error) {
	var stat unix.Stat_t
	if err := unix.Stat(path, &stat); err != nil {
		return nil, fmt.Errorf("watch %s: %w", path, err)
	}
	w := &Watch{probes: p, path: path, cgroup: stat.Ino, handler: handler}
	if err := p.register(w); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			w.Close()
			err = fmt.Errorf("watch %s: %w", path, err)
		}
	}()
	for direction, program := range map[ebpf.AttachType]*ebpf.Program{
		ebpf.AttachCGroupInetIngress: p.traffic.SpesIngress, ebpf.AttachCGroupInetEgress: p.traffic.SpesEgress,
	} {
		attached, err := link.AttachCgroup(link.CgroupOptions{Path: path, Attach: direction, Program: program})
		if err != nil {
			return nil, err
		}
		w.links = append(w.links, attached)
	}
	if p.signalErr == nil {
		if err := p.process.CgroupWatches.Put(w.cgroup, w.id); err != nil {
			return nil, err
		}
	}
	if err := p.traffic.WatchIds.Update(w.cgroup, w.id, ebpf.UpdateExist); err != nil {
		return nil, err
	}
	return w, nil
}

// register takes ids in rotation, so that a late event does not reach the next owner of an id.
func (p *Probes) register(w *Watch) (err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if w.id, err = p.freeID(); err != nil {
		return err
	}
	w.shared = &p.shared[w.id]
	atomic.StoreUint64(&w.shared.Cgroup, w.cgroup)
	for _, counter := range []*uint64{
		&w.shared.Calls, &w.shared.Traffic, &w.shared.Work, &w.shared.Ignored, &w.shared.Internal, &w.shared.Execs,
		&w.shared.TerminatedAt, &w.shared.CalledLocally, &w.shared.Answers, &w.shared.WaitedNs, &w.shared.LongestWaitNs,
		&w.shared.Faults, &w.shared.AskedAt, &w.shared.UsedAt,
	} {
		atomic.StoreUint64(counter, 0)
	}
	w.shared.FaultAlarm, w.shared.Probed, w.shared.OwnPorts, w.shared.Disguised = 0, 0, [4]uint16{}, [4]uint32{}
	w.shared.Monitored, w.shared.Sampling, w.shared.CheckDeadlines = 0, 0, [4]uint64{}
	p.watches[w.id] = w
	return nil
}

func (p *Probes) freeID() (uint32, error) {
	limit := uint32(len(p.shared) - 1)
	for range limit {
		p.lastID = p.lastID%limit + 1
		if p.watches[p.lastID] == nil && p.gates[p.lastID] == nil {
			return p.lastID, nil
		}
	}
	return 0, fmt.Errorf("at most %d containers can be watched", limit)
}

// Close detaches the watch.
func (w *Watch) Close() {
	w.Disarm()
	atomic.StoreUint32(&w.shared.Leading, 0)
	w.linksMu.Lock()
	for _, attached := range w.links {
		attached.Close()
	}
	w.linksMu.Unlock()
	if w.probes.signalErr == nil {
		_ = w.probes.process.CgroupWatches.Delete(w.cgroup)
	}
	w.probes.mu.Lock()
	defer w.probes.mu.Unlock()
	delete(w.probes.watches, w.id)
}

// Calls counts the requests and jobs since the watch began.
func (w *Watch) Calls() uint64 { return atomic.LoadUint64(&w.shared.Calls) }

// Traffic grows whenever the function is used. Ignored probes do not move it.
func (w *Watch) Traffic() uint64 { return atomic.LoadUint64(&w.shared.Traffic) }

// Work is Traffic less the short messages that may be heartbeats.
func (w *Watch) Work() uint64 { return atomic.LoadUint64(&w.shared.Work) }

// IgnoredRequests grows with each request that is no call, such as a kubelet's probe.
func (w *Watch) IgnoredRequests() uint64 { return atomic.LoadUint64(&w.shared.Ignored) }

// InternalRequests grows with each request between the function's own processes.
func (w *Watch) InternalRequests() uint64 { return atomic.LoadUint64(&w.shared.Internal) }

// Execs counts the programs started in the cgroup. It stays at zero with a SignalError.
func (w *Watch) Execs() uint64 { return atomic.LoadUint64(&w.shared.Execs) }

// Waits counts the requests over TCP that have been answered, and adds up their times from the last
// byte of the request to the first of the answer.
func (w *Watch) Waits() (answers uint64, waited time.Duration) {
	return atomic.LoadUint64(&w.shared.Answers), time.Duration(atomic.LoadUint64(&w.shared.WaitedNs))
}

// TakeLongestWait returns the longest of those times since it was last called.
func (w *Watch) TakeLongestWait() time.Duration {
	return time.Duration(atomic.SwapUint64(&w.shared.LongestWaitNs, 0))
}

// TerminatedWithin tells whether the function was recently sent a signal to shut down.
func (w *Watch) TerminatedWithin(period time.Duration) bool {
	at := atomic.LoadUint64(&w.shared.TerminatedAt)
	return at != 0 && since(at) < period
}

// Lead asks for one event at the next call.
func (w *Watch) Lead() { atomic.StoreUint32(&w.shared.Leading, 1) }

// Arm asks for one knock, at the next packet or as soon as Traffic differs from baseline.
func (w *Watch) Arm(baseline uint64) { w.arm(^uint32(0), &w.shared.Traffic, baseline) }

// ArmForRequest asks for one knock, at the next request or job, or as soon as Calls differs from baseline.
func (w *Watch) ArmForRequest(baseline uint64) {
	w.arm(1<<CauseRequest|1<<CauseJob, &w.shared.Calls, baseline)
}

func (w *Watch) arm(causes uint32, counter *uint64, baseline uint64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.armed, w.counter, w.baseline = true, counter, baseline
	atomic.StoreUint32(&w.shared.Armed, causes)
}

// Disarm withdraws Arm.
func (w *Watch) Disarm() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.armed = false
	atomic.StoreUint32(&w.shared.Armed, 0)
}

// Undisturbed tells whether the watch is armed and nothing has knocked.
func (w *Watch) Undisturbed() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.armed && atomic.LoadUint32(&w.shared.Armed) != 0 && atomic.LoadUint64(w.counter) == w.baseline
}

func (w *Watch) deliverKnock() {
	if knock, knocked := w.takeKnock(); knocked {
		w.handler.Knocked(knock)
	}
}

func (w *Watch) takeKnock() (Knock, bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.armed {
		return Knock{}, false
	}
	knock := Knock{Cause: CausePacket, At: time.Now()}
	if atomic.LoadUint32(&w.shared.Armed) == 0 {
		knock.Cause, knock.At = Cause(w.shared.Cause), knock.At.Add(-since(w.shared.KnockedAt))
		var peer [16]byte
		_, _ = binary.Encode(peer[:], binary.NativeEndian, w.shared.Peer[:])
		knock.Peer, knock.Port = netip.AddrFrom16(peer).Unmap(), uint16(w.shared.Port)
	} else if atomic.LoadUint64(w.counter) == w.baseline {
		return Knock{}, false
	}
	w.armed = false
	atomic.StoreUint32(&w.shared.Armed, 0)
	return knock, true
}

// ErrDetached says that a watch no longer sees its cgroup.
var ErrDetached = errors.New("its eBPF probe is detached")

// Check returns ErrDetached once the cgroup is gone or someone has detached a program.
func (w *Watch) Check() error {
	w.linksMu.Lock()
	defer w.linksMu.Unlock()
	for _, attached := range w.links {
		if info, err := attached.Info(); err != nil || info.Cgroup() == nil || info.Cgroup().CgroupId != w.cgroup {
			return ErrDetached
		}
	}
	return nil
}
