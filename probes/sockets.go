package probes

import (
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// The values of enum role that user space reads.
const (
	roleUnknown  = 0
	roleOutbound = 3
)

const (
	// A response that has been silent for streamPauses times its longest pause has ended.
	streamPauses = 3
	// longestRequest ends the wait for an answer, since some protocols give the caller the last
	// word, and the wait for a first request, since some pools connect ahead of need.
	longestRequest = 15 * time.Minute

	liveStates = uint32(1<<unix.BPF_TCP_NEW_SYN_RECV-1) &^ (1<<unix.BPF_TCP_TIME_WAIT | 1<<unix.BPF_TCP_CLOSE)
)

// Sockets sums up what a function has open.
type Sockets struct {
	// Ports holds the TCP ports on which it listens, other than on loopback alone.
	Ports []uint16
	// Reachable tells whether any packet could arrive for it.
	Reachable bool
	ServesUDP bool
	// Inbound and Outbound count its open TCP connections with others.
	Inbound, Outbound int
	// Shared tells whether others have sockets in its network namespace, or have called from there.
	Shared bool
	// Busy names work in progress, or is empty.
	Busy string
	// Unsettled tells of data that may or may not be waiting for the function to act.
	Unsettled bool
	// Expecting tells of a caller that has connected, and not yet sent anything.
	Expecting bool

	idle []socket
}

// Sockets looks at the watched function's sockets, in the network namespace of process pid.
func (w *Watch) Sockets(pid int) (summary Sockets, err error) {
	own := map[uint64]bool{w.cgroup: true}
	_ = filepath.WalkDir(w.path, func(path string, entry fs.DirEntry, err error) error {
		var stat unix.Stat_t
		if err == nil && entry.IsDir() && unix.Stat(path, &stat) == nil {
			own[stat.Ino] = true
		}
		return nil
	})
	err = withSocketTable(pid, func(table socketTable) error {
		tcp, err := table.list(unix.IPPROTO_TCP, liveStates, w.probes.traffic.Connections.FD())
		if err != nil {
			return err
		}
		udp, err := table.list(unix.IPPROTO_UDP, ^uint32(0), w.probes.traffic.Connections.FD())
		// A kernel without udp_diag cannot rule out a UDP server.
		unknown := errors.Is(err, unix.ENOENT)
		if err != nil && !unknown {
			return err
		}
		summary = summarise(tcp, udp, own)
		summary.ServesUDP = summary.ServesUDP || unknown
		summary.Shared = summary.Shared || atomic.LoadUint64(&w.shared.CalledLocally) != 0
		return nil
	})
	return summary, err
}

// HangUp resets the idle inbound connections that Sockets found, so that their callers connect
// anew and do not send a request to a process that is exiting.
func (s Sockets) HangUp(pid int) error {
	if len(s.idle) == 0 {
		return nil
	}
	return withSocketTable(pid, func(table socketTable) (err error) {
		for _, connection := range s.idle {
			err = errors.Join(err, table.reset(connection))
		}
		return err
	})
}

// Listening returns those of ports that listen in the network namespace of process pid.
func Listening(pid int, ports []uint16) (ready []uint16, err error) {
	err = withSocketTable(pid, func(table socketTable) error {
		ready, err = table.listening(ports)
		return err
	})
	return ready, err
}

func (t socketTable) listening(ports []uint16) ([]uint16, error) {
	sockets, err := t.list(unix.IPPROTO_TCP, 1<<unix.BPF_TCP_LISTEN, 0)
	return slices.DeleteFunc(slices.Clone(ports), func(port uint16) bool {
		return !slices.ContainsFunc(sockets, func(s socket) bool { return s.local.Port() == port })
	}), err
}

func withSocketTable(pid int, use func(socketTable) error) error {
	return InNetns(fmt.Sprintf("/proc/%d/ns/net", pid), func() error {
		table, err := openSocketTable()
		if err != nil {
			return err
		}
		defer table.close()
		return use(table)
	})
}

func summarise(tcp, udp []socket, own map[uint64]bool) Sockets {
	var summary Sockets
	listening := map[uint16]bool{}
	ends := map[[2]netip.AddrPort]bool{}
	for _, s := range tcp {
		switch {
		case !own[s.cgroup]:
			summary.Shared = summary.Shared || s.state == unix.BPF_TCP_LISTEN || s.state == unix.BPF_TCP_ESTABLISHED
		case s.state == unix.BPF_TCP_LISTEN:
			listening[s.local.Port()], summary.Reachable = true, true
			if !s.local.Addr().IsLoopback() && !slices.Contains(summary.Ports, s.local.Port()) {
				summary.Ports = append(summary.Ports, s.local.Port())
			}
			if s.unread > 0 {
				summary.Busy = "a connection is waiting to be accepted"
			}
		default:
			ends[[2]netip.AddrPort{s.local, s.peer}] = true
		}
	}
	for _, s := range tcp {
		switch {
		// A half-open connection has no cgroup yet.
		case s.state == unix.BPF_TCP_SYN_RECV && listening[s.local.Port()]:
			summary.Busy = "a connection is being opened"
		case own[s.cgroup] && s.state != unix.BPF_TCP_LISTEN && !ends[[2]netip.AddrPort{s.peer, s.local}]:
			summary.addConnection(s, listening[s.local.Port()])
		}
	}
	for _, s := range udp {
		if own[s.cgroup] {
			summary.Reachable = true
			summary.ServesUDP = summary.ServesUDP || s.state != unix.BPF_TCP_ESTABLISHED && s.probed.Role != roleOutbound
			summary.Unsettled = summary.Unsettled || s.unread > 0
		}
	}
	slices.Sort(summary.Ports)
	return summary
}

func (summary *Sockets) addConnection(s socket, inbound bool) {
	open := s.state == unix.BPF_TCP_ESTABLISHED || s.state == unix.BPF_TCP_CLOSE_WAIT
	// A FIN or a SYN takes up one byte of the queue.
	if inbound && (s.unsent > 1 || open && s.unsent > 0) {
		summary.Busy = "a response is still being sent"
	}
	if !open && s.state != unix.BPF_TCP_SYN_SENT {
		return
	}
	summary.Reachable = true
	if !inbound {
		summary.Outbound++
		summary.Unsettled = summary.Unsettled || s.state != unix.BPF_TCP_CLOSE_WAIT && s.unread+s.unsent > 0
		return
	}
	summary.Inbound++
	unanswered := s.probed.Unanswered != 0
	if s.probed.Role == roleUnknown {
		// Older than the probe, so only the kernel's coarse clock can tell.
		unanswered = s.everReceived && s.received <= s.sent
	}
	switch {
	case unanswered && s.received < longestRequest:
		summary.Busy = "a request is unanswered"
	// What the function has written since is no answer to data that it has not read.
	case unanswered, s.state == unix.BPF_TCP_ESTABLISHED && s.unread > 0:
		summary.Unsettled = true
	case s.sent < streamPauses*time.Duration(s.probed.PauseMs)*time.Millisecond:
		summary.Busy = "a stream is active"
	case s.state == unix.BPF_TCP_ESTABLISHED && !s.everReceived && s.received < longestRequest:
		summary.Expecting = true
	default:
		summary.idle = append(summary.idle, s)
	}
}
