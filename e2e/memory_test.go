package e2e

import (
	"context"
	"fmt"
	"math"
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/spes/spes/internal/rig"
)

const testHeap = 64 << 20

// withHeap is a function whose requests read a sixteenth of its heap, and whose /heap reads all.
func withHeap(name string, args ...string) rig.Spec {
	return rig.Spec{Name: name, Args: append(args, fmt.Sprint("-heap=", testHeap>>20))}
}

// useSwap is for tests that are not parallel, and so have the run's swap to themselves.
func useSwap(t *testing.T, kind rig.Swap) {
	t.Helper()
	rig.NeedRoot(t)
	w, before := &world{TB: t}, rig.SwapInUse()
	t.Cleanup(func() { w.must(rig.UseSwap(before)) })
	w.must(rig.UseSwap(kind))
}

func (w *world) awaitMemoryBelow(f *rig.Function, bytes int64) {
	w.Helper()
	w.eventually(func() error { return expect(f.Memory() < bytes, fmt.Sprint("less memory than ", bytes), f.Memory()) })
}

func TestSavedMemoryAgreesWithTheKernel(t *testing.T) {
	for _, swap := range []rig.Swap{rig.Disk, rig.Zram} {
		t.Run(string(swap), func(t *testing.T) {
			useSwap(t, swap)
			w := meteredWorld(t, byHand)
			var functions []*rig.Function
			for at := range 3 {
				functions = append(functions, w.createWorkload(fmt.Sprint("go", at), rig.Workload{Runtime: rig.Go}),
					w.create(rig.Spec{Name: fmt.Sprint("large", at), Args: []string{"-heap=192"}}))
			}
			alwaysOn := w.node.Usage().Total()
			agrees := func() error {
				status, err := w.agent.Status(t.Context())
				if err != nil {
					return err
				}
				usage := w.node.Usage()
				saved := alwaysOn - usage.Total()
				return expect(saved > alwaysOn/5 && math.Abs(float64(status.Memory.FreedBytes-saved)) < 0.1*float64(saved),
					fmt.Sprintf("the kernel's saving of %d, from %d to %+v", saved, alwaysOn, usage), status.Memory)
			}
			w.must(w.agent.Start())
			for _, f := range functions {
				w.awaitState(f, "warm")
				w.pageOut(f)
			}
			w.eventually(agrees)
			// One is back whole, and one in part.
			w.get(functions[1], "/heap")
			w.get(functions[2], "/")
			w.eventually(agrees)
		})
	}
}

func TestPreloadMapsTheWorkingSetAndNotTheHeap(t *testing.T) {
	w := start(t, byHand)
	f := w.deploy(withHeap("choosy"))
	// One wake that reads all, as a collection would, must not spoil what is learned.
	w.pageOut(f)
	w.get(f, "/heap")
	w.eventually(func() error {
		w.learnWakes(f)
		w.pageOut(f)
		asleep, _ := f.Mapped()
		w.preloadNow(f)
		preloaded, _ := f.Mapped()
		held := f.Memory()
		w.get(f, "/")
		called, _ := f.Mapped()
		return expect(preloaded-asleep > testHeap/20 && called-preloaded < testHeap/64 && held < testHeap/2,
			"the request's pages mapped, and most of the heap out", fmt.Sprintf("%d asleep, %d preloaded (%d held), %d called", asleep, preloaded, held, called))
	})
}

func TestBusyFunctionIsTrimmedUnlessItIsToBeLeftWhole(t *testing.T) {
	w := start(t, byHand)
	var whole []*rig.Function
	for name, settings := range map[string]map[string]string{"pinned": labels("spes.pin", "true"), "never": labels("spes.evict", "never")} {
		spec := withHeap(name)
		spec.Labels = settings
		whole = append(whole, w.deploy(spec))
	}
	busy := w.deploy(withHeap("busy"))
	w.eventually(func() error {
		for _, f := range append(whole, busy) {
			w.get(f, "/")
		}
		return expect(busy.Memory() < testHeap/2, "a trimmed function", busy.Memory())
	})
	status := w.status(busy)
	w.must(expect(status.State == "warm" && status.ColdStarts == 0, "it to have stayed warm", status))
	for _, f := range whole {
		resident, swapped := f.Mapped()
		w.must(expect(resident >= testHeap && swapped == 0, f.ID+" whole", []int64{resident, swapped}))
	}
}

func TestWhatASleeperBringsBackGoesOutAgain(t *testing.T) {
	w := start(t, byHand+"ignore.ports = [8081]\n")
	f := w.deploy(withHeap("restless", "-listen=:8080,:8081"))
	w.pageOut(f)
	calls := w.status(f).Invocations
	// To the agent, work on an ignored port is the function's own.
	unobserved := *f
	unobserved.Port = 8081
	for range 2 {
		w.awaitMemoryBelow(f, testHeap/4)
		w.get(&unobserved, "/heap")
	}
	w.awaitMemoryBelow(f, testHeap/4)
	status := w.status(f)
	w.must(expect(status.State == "hibernated" && status.Invocations == calls, "it to have slept throughout", status))
}

// pageUnderCalls pages a function out and in while a caller comes at all moments. It runs during
// after each page-out, and returns once both sides have had enough turns.
func (w *world) pageUnderCalls(f *rig.Function, turns int, call func() error, during func()) {
	w.Helper()
	ctx, cancel := context.WithCancel(w.Context())
	var caller sync.WaitGroup
	defer caller.Wait()
	defer cancel()
	for turn := range turns {
		// The call lands before, in or after the page-out.
		caller.Go(func() {
			time.Sleep(time.Duration(turn) * 15 * time.Millisecond)
			if err := call(); err != nil {
				w.Error(err)
			}
		})
		_, _ = w.agent.Evict(ctx, f.String(), false)
		caller.Wait()

		w.pageOut(f)
		caller.Go(during)
		if turn%2 == 0 {
			caller.Go(func() { _, _ = w.agent.Preload(ctx, f.String()) })
		}
		w.must(call())
		caller.Wait()
	}
}

// heapCheck returns a call that fails if the heap has changed.
func (w *world) heapCheck(f *rig.Function) func() error {
	before := w.get(f, "/heap")
	return func() error {
		now, err := f.Get("/heap")
		if err != nil {
			return err
		}
		return expect(now == before, "the heap as it was", now)
	}
}

// On a machine with swap of its own, the rest of the heap goes there.
func TestFullSwapLosesNoRequest(t *testing.T) {
	useSwap(t, rig.Scant)
	w := startAlone(t, byHand)
	f := w.deploy(withHeap("cramped"))
	w.pageUnderCalls(f, 4, w.heapCheck(f), func() {})
}

func TestSwapoffLosesNoRequest(t *testing.T) {
	useSwap(t, rig.Disk)
	w := startAlone(t, byHand)
	f := w.deploy(withHeap("returned"))
	w.pageUnderCalls(f, 4, w.heapCheck(f), func() {
		if err := rig.UseSwap(rig.Disk); err != nil {
			t.Error(err)
		}
	})
	// It goes to the new swap as well.
	w.pageOut(f)
	w.awaitMemoryBelow(f, testHeap/4)
}

func TestSlowDiskLosesNoRequest(t *testing.T) {
	t.Parallel()
	w := meteredWorld(t, byHand)
	w.must(w.agent.Start())
	f := w.deploy(rig.Spec{Name: "patient", Args: []string{"-heap=16"}})
	w.must(f.LimitReads(12 << 20))
	w.pageUnderCalls(f, 3, w.heapCheck(f), func() {})
}

func TestACallThatWaitsForTheDiskKeepsItsFunctionAwake(t *testing.T) {
	t.Parallel()
	// With no room, the agent reads nothing for it, and wants it asleep again at once.
	w := meteredWorld(t, byHand+`memory_budget = "1MiB"`)
	w.must(w.agent.Start())
	f := w.deploy(withHeap("starved"))
	sum := w.get(f, "/heap")
	w.pageOut(f)
	w.must(f.LimitReads(1 << 20))
	connection, reader := w.dial("tcp", f.Address())
	fmt.Fprint(connection, "GET /heap HTTP/1.1\r\nHost: function\r\n\r\n")
	w.awaitState(f, "warm")
	// After 10 s its silent connection no longer shows it at work.
	w.staysAwake(f, 15*time.Second)
	w.refused("waiting for a processor or a disk", "evict", "starved")
	w.must(f.LimitReads(1 << 30))
	w.must(connection.SetDeadline(time.Now().Add(time.Minute)))
	response, err := http.ReadResponse(reader, nil)
	w.must(err)
	w.contains(w.body(response), sum)
}

func TestWorkersThatForkAndExitLoseNoRequest(t *testing.T) {
	w := start(t, byHand)
	spec, err := rig.Workload{Runtime: rig.Python, Heavy: true, Rows: 20_000}.Spec("forking")
	w.must(err)
	// Each worker shares its master's heap, answers once and exits.
	spec.Args = []string{"--preload", "--workers=2", "--max-requests=1"}
	f := w.deploy(spec)
	w.pageUnderCalls(f, 6, func() error { _, err := f.Get("/"); return err }, func() {})
	w.contains(f.Log(), "Autorestarting worker")
}
