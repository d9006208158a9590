//go:build twins

package twins

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/internal/rig"
	"github.com/spes/spes/probes"
)

// pair is one piece of software, deployed twice.
type pair struct {
	*world
	managed, plain *rig.Function
	// before is how they were when the agent started.
	before struct {
		processes map[*rig.Function][]int
		fileBytes int64
	}
}

// caller makes one request on a new connection, with no retry, and returns the answer.
type caller func(*rig.Function) (string, error)

func post(path string, args ...any) caller {
	return func(f *rig.Function) (string, error) {
		client := &http.Client{Timeout: patience(), Transport: &http.Transport{DisableKeepAlives: true}}
		return rig.Get(client, f.URL(fmt.Sprintf(path, args...)))
	}
}

func (w *world) deploy(name string, spec rig.Spec) *pair {
	w.Helper()
	return w.deployEach(name, func(string) rig.Spec { return spec })
}

// deployEach is for twins that need a file each. It hands describe the twin's name.
func (w *world) deployEach(name string, describe func(twin string) rig.Spec) *pair {
	w.Helper()
	// In a namespace of its own, the plain twin shares no page of its image.
	p := &pair{world: w, managed: w.deployOne(name, "fn", describe(name)), plain: w.deployOne(name+"-twin", "plain", describe(name+"-twin"))}
	p.onBoth(func(f *rig.Function) {
		if f.Port > 0 {
			w.awaitListener(f)
		}
	})
	w.pairs = append(w.pairs, p)
	return p
}

// deployOne does not wait for a listener, since the rig's patience is too short for emulation.
func (w *world) deployOne(name, namespace string, spec rig.Spec) *rig.Function {
	w.Helper()
	port := spec.Port
	spec.Name, spec.Namespace, spec.Unlabelled, spec.Port = name, namespace, namespace != "fn", -1
	f, err := w.node.Deploy(spec)
	w.must(err)
	container, err := f.Inspect()
	w.must(err)
	f.Port, w.inits[f] = cmp.Or(port, 8080), container.PID
	w.Cleanup(func() {
		if !spec.Unlabelled {
			w.showIfFailed(name, f.Log())
		}
	})
	return f
}

func (w *world) awaitListener(f *rig.Function) {
	w.Helper()
	w.eventually(f.ID+" listens", func() bool {
		ports, err := probes.Listening(w.inits[f], []uint16{uint16(f.Port)})
		if err != nil {
			w.Fatalf("%s has ended: %v\n%s", f.ID, err, f.Log())
		}
		return len(ports) > 0
	})
}

func pinned(spec rig.Spec) rig.Spec {
	spec.Labels = maps.Clone(spec.Labels)
	spec.Labels["spes.pin"] = "true"
	return spec
}

func (p *pair) onBoth(do func(*rig.Function)) {
	do(p.plain)
	do(p.managed)
}

// ask ends the test if the request is lost.
func (w *world) ask(f *rig.Function, call caller) string {
	w.Helper()
	answer, err := call(f)
	if err != nil {
		w.Fatalf("WRONG: %s lost a request: %v", f.ID, err)
	}
	return answer
}

// call asks both twins, which must answer alike.
func (p *pair) call(call caller) {
	p.Helper()
	if want, got := p.ask(p.plain, call), p.ask(p.managed, call); got != want {
		p.Errorf("WRONG: %s answered %.60q, and its twin %.60q", p.managed.ID, got, want)
	}
}

func (p *pair) await(what string, holds func(api.Function) bool) (status api.Function) {
	p.Helper()
	p.must(rig.Await(patience(), func() (err error) {
		if status, err = p.agent.Function(p.managed.String()); err == nil && !holds(status) {
			err = fmt.Errorf("WRONG: %s is not %s: %+v", p.managed.ID, what, status)
		}
		return err
	}))
	return status
}

func (p *pair) reported() api.Function {
	p.Helper()
	return p.await("listed", func(api.Function) bool { return true })
}

func asleep(f api.Function) bool { return f.State == "hibernated" }

// tryEvict asks until the function is quiet, as an operator would who is told that it is busy.
func (p *pair) tryEvict() error {
	ctx, cancel := context.WithTimeout(p.Context(), patience())
	defer cancel()
	return rig.Await(patience(), func() error {
		_, err := p.agent.Evict(ctx, p.managed.String(), false)
		return err
	})
}

func (p *pair) evict() {
	p.Helper()
	if err := p.tryEvict(); err != nil {
		p.Fatalf("WRONG: %s cannot be evicted: %v", p.managed.ID, err)
	}
}

func (p *pair) tryPreload() error {
	ctx, cancel := context.WithTimeout(p.Context(), 2*patience())
	defer cancel()
	_, err := p.agent.Preload(ctx, p.managed.String())
	return err
}

// sleeps evicts it, and wants three quarters of its heap freed.
func (p *pair) sleeps() {
	p.Helper()
	p.evict()
	p.isShrunk()
}

func (p *pair) isShrunk() {
	p.Helper()
	p.atMost(p.managed.ID+"'s heap asleep", p.managed.Counts().Heap, p.plain.Counts().Heap/4)
}

// teach wakes it with a call three times, which is enough to learn from.
func (p *pair) teach(call caller) {
	p.Helper()
	for range 3 {
		p.evict()
		p.call(call)
		settle()
	}
}

// preloads wants a call that needs so many bytes to find them there. Of the bytes that it does not
// need, half must stay out, since to read everything is not to have learned.
func (p *pair) preloads(call caller, needed, unneeded int64) {
	p.Helper()
	p.teach(call)
	p.sleeps()
	p.isToldTruly("asleep")
	p.must(p.tryPreload())
	before := p.managed.Counts()
	p.atLeast("still out after a preload", before.Out, unneeded/2)
	p.call(call)
	p.atMost("brought back by a preloaded call", before.Out-p.managed.Counts().Out, needed/8)
}

// remember looks twice, to leave out a process that only passes, such as the last caller's backend.
func (p *pair) remember() {
	p.before.processes = map[*rig.Function][]int{}
	p.onBoth(func(f *rig.Function) { p.before.processes[f] = p.processes(f) })
	time.Sleep(scaled(300 * time.Millisecond))
	p.onBoth(func(f *rig.Function) { p.before.processes[f] = p.survivors(f) })
	p.before.fileBytes = p.fileBytes(p.managed)
}

// isUnharmed wants no kill and no restart that its twin was spared.
func (p *pair) isUnharmed() {
	p.Helper()
	if got, twins := p.managed.Counts().OOMKills, p.plain.Counts().OOMKills; got > twins {
		p.Errorf("WRONG: %s had %d OOM kills, and its twin %d", p.managed.ID, got, twins)
	}
	if got, twins := p.ended(p.managed), p.ended(p.plain); got > twins {
		p.Errorf("WRONG: %d processes of %s ended, and %d of its twin", got, p.managed.ID, twins)
	}
}

// ended counts those of its processes from before the agent that are gone.
func (p *pair) ended(f *rig.Function) int { return len(p.before.processes[f]) - len(p.survivors(f)) }

func (p *pair) survivors(f *rig.Function) []int {
	return slices.DeleteFunc(p.processes(f), func(pid int) bool { return !slices.Contains(p.before.processes[f], pid) })
}
