//go:build servers

// Package servers runs unmodified third-party servers under the agent, asleep past their own
// timeouts and through stops. No caller ever retries.
package servers

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/e2e/internal/software"
	"github.com/spes/spes/internal/rig"
)

const (
	// patience is how long a test waits for what must come. It is no measure of speed.
	patience = 45 * time.Second
	// workerTimeout is gunicorn's, in seconds.
	workerTimeout = 4
	// nap outlasts every timeout that the servers are given.
	nap = (workerTimeout + 2) * time.Second

	naps, stops = 2, 3
	// callers is how many arrive together.
	callers = 3

	// A gate that opens only at start_timeout outlasts the callers' minute, and so fails the test.
	settings = `log_level = "debug"
policy = "fixed"
fixed.keep_alive = 1
start_timeout = "2m"
stop_timeout = "3s"
`
)

func TestMain(m *testing.M) {
	if err := software.FetchNodeModules(); err != nil {
		fmt.Println("FAIL:", err)
		os.Exit(1)
	}
	rig.TestMain(m, rig.Needs{Containers: true}, "the tests on real servers")
}

// server is one function, on a node and with an agent of its own.
type server struct {
	*testing.T
	function *rig.Function
	node     *rig.Node
	agent    *rig.Agent
	call     caller
	// These are what it held before there was an agent, with its code, and its heap then.
	awake, awakeHeap int64
}

// caller makes one request on a new connection.
type caller func(*rig.Function) error

func post(path string) caller {
	return func(f *rig.Function) error {
		_, err := f.Get(path)
		return err
	}
}

// deploy runs the test in parallel with others, and returns once the server has answered.
func deploy(t *testing.T, spec rig.Spec, call caller) *server {
	t.Helper()
	rig.NeedRoot(t)
	t.Parallel()
	s := &server{T: t, call: call}
	var err error
	s.node, err = rig.StartNode("")
	s.must(err)
	t.Cleanup(func() { s.must(s.node.Close()) })
	s.function, err = s.node.Deploy(spec)
	s.must(err)
	t.Cleanup(func() { s.showIfFailed("the server", s.function.Log()) })
	s.must(rig.Await(patience, func() error { return call(s.function) }))
	return s
}

// manage starts an agent whose policy lets go after one idle slot.
func (s *server) manage(slot time.Duration) *server {
	s.Helper()
	s.awake, s.awakeHeap = s.held()+s.function.Code(), s.function.Counts().Heap
	var err error
	s.agent, err = s.node.NewAgent(fmt.Sprintf("%sslot = %q", settings, slot))
	s.must(err)
	s.Cleanup(func() {
		if err := s.agent.Stop(syscall.SIGTERM); err != nil {
			s.Errorf("the agent ended with: %v", err)
		}
		s.showIfFailed("the agent", s.agent.Log())
	})
	s.must(s.agent.Start())
	s.await("listed", func(api.Function) bool { return true })
	return s
}

func start(t *testing.T, spec rig.Spec, call caller) *server {
	t.Helper()
	return deploy(t, spec, call).manage(500 * time.Millisecond)
}

func (s *server) showIfFailed(whose, log string) {
	if s.Failed() {
		s.Logf("the log of %s ends:\n%s", whose, log[max(0, len(log)-3000):])
	}
}

func (s *server) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s *server) await(what string, holds func(api.Function) bool) (status api.Function) {
	s.Helper()
	s.must(rig.Await(patience, func() (err error) {
		if status, err = s.agent.Function(s.function.String()); err == nil && !holds(status) {
			err = fmt.Errorf("it is not %s: %+v", what, status)
		}
		return err
	}))
	return status
}

// held is all of its charge but mapped files. The servers share their code, which stays while one uses
// it and is charged to whichever read it last. The twins judge that part.
func (s *server) held() int64 { return s.function.Memory() - s.function.Counts().MappedCache }

// awaitSleep waits for the agent's word, and for the kernel's.
func (s *server) awaitSleep() api.Function {
	s.Helper()
	return s.await(fmt.Sprintf("hibernated in under half of %d bytes, and of a heap of %d", s.awake, s.awakeHeap), func(f api.Function) bool {
		return f.State == "hibernated" && s.held() < s.awake/2 && s.function.Counts().Heap < s.awakeHeap/2
	})
}

// sleep leaves the server asleep for a period, in which nothing may count as a call.
func (s *server) sleep(period time.Duration) {
	s.Helper()
	before := s.awaitSleep()
	time.Sleep(period)
	after := s.awaitSleep()
	if after.Invocations != before.Invocations || after.ColdStarts != before.ColdStarts {
		s.Errorf("nobody called, but it went from %+v to %+v", before, after)
	}
	s.Logf("asleep in %d KiB of %d", s.held()>>10, s.awake>>10)
}

var ownPort = regexp.MustCompile(`:\d+->`)

// burst sends callers at once, and fails the test for any that is lost.
func (s *server) burst(when string, callers int) {
	s.Helper()
	var all sync.WaitGroup
	results := make(chan error, callers)
	began := time.Now()
	for range callers {
		all.Go(func() {
			if err := s.call(s.function); err != nil {
				results <- err
			}
		})
	}
	all.Wait()
	close(results)
	if lost := len(results); lost > 0 {
		causes := map[string]int{}
		for err := range results {
			causes[ownPort.ReplaceAllString(err.Error(), "")]++
		}
		s.Errorf("%s: %d of %d requests were lost within %v: %v", when, lost, callers, time.Since(began).Round(time.Second), causes)
	} else {
		s.Logf("%s: %d answers in %v", when, callers, time.Since(began).Round(time.Millisecond))
	}
}

func (s *server) throughNaps(callers int) {
	s.Helper()
	for range naps {
		s.sleep(nap)
		s.burst("after a nap", callers)
	}
}

func (s *server) throughStops(callers int) {
	s.Helper()
	_, err := s.function.Container.SetLabels(s.function.Context(), map[string]string{"spes.evict": "stop"})
	s.must(err)
	for range stops {
		s.await("stopped, with no task", func(f api.Function) bool {
			container, err := s.function.Inspect()
			return f.State == "stopped" && err == nil && container.PID == 0
		})
		s.burst("after a stop", callers)
	}
}

// shared reads a file of the container's /shared. One that is not there yet is empty.
func (s *server) shared(name string) string {
	s.Helper()
	content, err := os.ReadFile(filepath.Join(s.function.Dir, name))
	if !errors.Is(err, os.ErrNotExist) {
		s.must(err)
	}
	return string(content)
}
