package probes_test

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/spes/spes/internal/rig"
	"github.com/spes/spes/probes"
)

// runUncached runs a program that must be read from the disk.
func runUncached(t *testing.T, cgroup string) {
	program := filepath.Join(rig.Dir(), "uncached")
	must(t, rig.Run("cp", "--remove-destination", "/bin/bash", program))
	file, err := os.Open(program)
	must(t, err)
	must(t, errors.Join(file.Sync(), unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED), file.Close()))
	must(t, startIn(t, cgroup, program, "-c", ":").Wait())
}

func TestMajorFaultsAreCountedAndRingOnlyWhileSomebodyWaits(t *testing.T) {
	rig.NeedRoot(t)
	loaded, err := probes.Load()
	must(t, err)
	defer loaded.Close()
	must(t, loaded.FaultError())
	watch, err := loaded.Watch(newCgroup(t, "faulting"), deaf{})
	must(t, err)
	defer watch.Close()
	var early, late atomic.Int32
	watch.SetAlarm(1, func() { early.Add(1) })

	runUncached(t, "bystander")
	if faults := watch.Faults(); faults != 0 {
		t.Errorf("it is given %d faults of another cgroup's", faults)
	}
	runUncached(t, "faulting/container")
	if watch.Faults() == 0 || watch.Unanswered() {
		t.Errorf("it has %d faults, and unanswered is %t", watch.Faults(), watch.Unanswered())
	}

	receiver := startIn(t, "faulting/container", "sleep", "600")
	must(t, receiver.Process.Signal(syscall.SIGTERM))
	_ = receiver.Wait()
	watch.SetAlarm(1, func() { late.Add(1) })
	runUncached(t, "faulting/container")
	must(t, rig.Await(time.Minute, func() error {
		if late.Load() == 0 {
			return errors.New("no alarm has come")
		}
		return nil
	}))
	if early.Load() != 0 || late.Load() != 1 {
		t.Errorf("it rang %d times with nobody waiting, and %d times after", early.Load(), late.Load())
	}
}

func TestAnAnswerEndsTheWaitHoweverTheCallCame(t *testing.T) {
	rig.NeedRoot(t)
	loaded, err := probes.Load()
	must(t, err)
	defer loaded.Close()
	const answerLine = "c = s.accept()[0]; c.recv(99); input(); c.send(b'an answer'); input()"
	for name, c := range map[string]struct {
		network, server string
		answers         uint64
	}{
		"tcp":      {"tcp", "s = create_server(at); print(); " + answerLine, 1},
		"deferred": {"tcp", "s = create_server(at); s.setsockopt(IPPROTO_TCP, TCP_DEFER_ACCEPT, 30); print(); " + answerLine, 1},
		"udp":      {"udp", "s = socket(type=SOCK_DGRAM); s.bind(at); print(); peer = s.recvfrom(99)[1]; input(); s.sendto(b'an answer', peer); input()", 0},
	} {
		t.Run(name, func(t *testing.T) {
			watch, err := loaded.Watch(newCgroup(t, name), deaf{})
			must(t, err)
			defer watch.Close()
			server := commandIn(t, name, "python3", "-uc", "from socket import *; at = ('127.0.0.1', 7007); "+c.server)
			proceed, _ := server.StdinPipe()
			listening, _ := server.StdoutPipe()
			must(t, server.Start())
			defer func() { _, _ = server.Process.Kill(), server.Wait() }()
			_, err = listening.Read(make([]byte, 1))
			must(t, err)
			caller, err := net.Dial(c.network, "127.0.0.1:7007")
			must(t, err)
			defer caller.Close()
			_, err = fmt.Fprintln(caller, "a request that is too long for a heartbeat")
			must(t, err)
			must(t, rig.Await(time.Minute, func() error { return map[bool]error{false: errors.New("nobody waits")}[watch.Unanswered()] }))
			_, _ = fmt.Fprintln(proceed)
			_, err = caller.Read(make([]byte, 99))
			must(t, err)
			if answers, _ := watch.Waits(); watch.Unanswered() || answers != c.answers {
				t.Errorf("after the answer, unanswered is %t, and %d waits are timed", watch.Unanswered(), answers)
			}
		})
	}
}
