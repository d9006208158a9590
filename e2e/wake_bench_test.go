package e2e

import (
	"errors"
	"flag"
	"math"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/spes/spes/internal/rig"
)

var (
	wakeRounds   = flag.Int("rounds", 7, "how many first requests of each kind a function gets")
	wakeSettings = flag.String("settings", "", "more of the agent's config file for the first requests; its log is then shown")
	slowness     = flag.Int("slowness", 1, "how many times slower than its host this machine is")
)

// learningWakes come before the measured ones.
const learningWakes = 4

// settle lets one step's work end before the next is timed.
func settle() time.Duration { return time.Duration(*slowness) * 200 * time.Millisecond }

// median sorts its samples.
func median(samples []time.Duration) time.Duration {
	slices.Sort(samples)
	return samples[len(samples)/2]
}

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1000 }

func megabytes(bytes int64) float64 { return float64(bytes) / 1e6 }

func report(b *testing.B, metrics map[string]float64) {
	b.ReportMetric(0, "ns/op")
	for unit, value := range metrics {
		b.ReportMetric(value, unit)
	}
}

// meteredWorld is a world whose memory and CPU the kernel counts as a whole. Its agent logs no
// more than by default, and is not started.
func meteredWorld(t testing.TB, settings string) *world {
	t.Helper()
	rig.NeedRoot(t)
	w := &world{TB: t}
	var err error
	w.node, err = rig.StartMeteredNode()
	w.must(err)
	w.agent, err = w.node.NewAgent(settings)
	w.must(err)
	t.Cleanup(func() {
		if err := errors.Join(w.agent.Stop(syscall.SIGTERM), w.node.Close()); err != nil || t.Failed() {
			log := w.agent.Log()
			t.Errorf("clean up: %v; the agent's log ends:\n%s", err, log[max(0, len(log)-*logBytes):])
		}
	})
	return w
}

// in returns the same world for a sub-benchmark.
func (w *world) in(t testing.TB) *world { return &world{TB: t, node: w.node, agent: w.agent} }

// createWorkload returns once the function has answered.
func (w *world) createWorkload(name string, workload rig.Workload) *rig.Function {
	w.Helper()
	spec, err := workload.Spec(name)
	w.must(err)
	f := w.create(spec)
	if _, err := f.Get("/"); err != nil {
		w.Fatalf("%s: %v\n%s", name, err, f.Log())
	}
	return f
}

func (w *world) timed(f *rig.Function, path string) time.Duration {
	w.Helper()
	began := time.Now()
	w.get(f, path)
	return time.Since(began)
}

// timedStart is a task's start and its first answer, with its files cached and no agent in the way.
func (w *world) timedStart(f *rig.Function) time.Duration {
	w.Helper()
	w.must(f.Stop(syscall.SIGKILL))
	began := time.Now()
	w.must(f.Start())
	w.get(f, "/")
	return time.Since(began)
}

// timedStarts returns the median of a few starts, and leaves the function running as after a boot,
// so that its code is charged to it and can be paged out too. The agent sees that last start.
func (w *world) timedStarts(f *rig.Function) time.Duration {
	w.Helper()
	start := median([]time.Duration{w.timedStart(f), w.timedStart(f), w.timedStart(f)})
	w.must(f.Stop(syscall.SIGKILL))
	w.must(errors.Join(w.node.DropCaches(), w.agent.Start()))
	w.timedStart(f)
	return start
}

func (w *world) warmUp(f *rig.Function) {
	w.Helper()
	for range 20 {
		w.get(f, "/")
	}
}

func (w *world) pageOut(f *rig.Function) {
	w.Helper()
	w.must(rig.Await(time.Duration(*slowness)*patience, func() error { _, err := w.agent.Evict(w.Context(), f.String(), false); return err }))
	time.Sleep(settle())
}

func (w *world) preloadNow(f *rig.Function) {
	w.Helper()
	_, err := w.agent.Preload(w.Context(), f.String())
	w.must(err)
	time.Sleep(settle())
}

// learnWakes lets the agent see what a request needs.
func (w *world) learnWakes(f *rig.Function) (took []time.Duration) {
	w.Helper()
	for range learningWakes {
		w.pageOut(f)
		took = append(took, w.timed(f, "/"))
		time.Sleep(settle())
	}
	return took
}

// BenchmarkTargetFirstRequest measures each function's first request in each state, in turns.
func BenchmarkTargetFirstRequest(b *testing.B) {
	node := meteredWorld(b, byHand+*wakeSettings)
	node.node.Patience = time.Duration(*slowness) * time.Minute
	var all []map[string]float64
	for _, workload := range rig.Workloads() {
		b.Run(workload.String(), func(b *testing.B) {
			all = append(all, node.in(b).firstRequests(b, workload))
			report(b, all[len(all)-1])
		})
	}
	b.Run("all", func(b *testing.B) {
		means := map[string]float64{}
		for _, ratio := range []string{"start/hibernated", "on-demand/hibernated"} {
			means[ratio+"-geomean"] = 1
			for _, metrics := range all {
				means[ratio+"-geomean"] *= math.Pow(metrics[ratio], 1/float64(len(all)))
			}
		}
		report(b, means)
	})
}

// onDemand times a wake that the agent has no part in.
func (w *world) onDemand(f *rig.Function) time.Duration {
	w.Helper()
	w.must(w.agent.Signal(syscall.SIGSTOP))
	defer func() { w.must(w.agent.Signal(syscall.SIGCONT)) }()
	return w.timed(f, "/")
}

func (w *world) firstRequests(b *testing.B, workload rig.Workload) map[string]float64 {
	f := w.createWorkload(workload.String(), workload)
	defer func() { w.must(errors.Join(w.agent.Stop(syscall.SIGTERM), f.Delete())) }()
	// What the agent reads for the function is charged to the agent, so count the node.
	others := func() int64 { usage := w.node.Usage(); return usage.Agent + usage.Compressed }
	start := w.timedStarts(f)
	w.awaitState(f, "warm")
	w.warmUp(f)
	var alwaysOn, learning, hibernated, preloaded, onDemand []time.Duration
	for range *wakeRounds {
		time.Sleep(settle())
		alwaysOn = append(alwaysOn, w.timed(f, "/"))
	}
	heap, _ := f.Mapped()
	whole, before := f.Memory(), others()
	held := func() int64 { return f.Memory() + others() - before }
	learning = w.learnWakes(f)
	var asleep, ready int64
	for range *wakeRounds {
		w.pageOut(f)
		asleep += held()
		hibernated = append(hibernated, w.timed(f, "/"))
		time.Sleep(settle())

		w.pageOut(f)
		w.preloadNow(f)
		ready += held()
		preloaded = append(preloaded, w.timed(f, "/"))
	}
	for range min(3, *wakeRounds) {
		w.pageOut(f)
		onDemand = append(onDemand, w.onDemand(f))
	}
	b.Log("learning:", learning, "hibernated:", hibernated, "preloaded:", preloaded)
	if *wakeSettings != "" {
		b.Log(w.agent.Log())
	}
	ratio := func(a, b time.Duration) float64 { return float64(a) / float64(b) }
	return map[string]float64{
		"start-ms": milliseconds(start), "always-on-ms": milliseconds(median(alwaysOn)), "first-wake-ms": milliseconds(learning[0]),
		"hibernated-ms": milliseconds(median(hibernated)), "preloaded-ms": milliseconds(median(preloaded)), "on-demand-ms": milliseconds(median(onDemand)),
		"start/hibernated": ratio(start, median(hibernated)), "on-demand/hibernated": ratio(median(onDemand), median(hibernated)),
		"preloaded/always-on": ratio(median(preloaded), median(alwaysOn)), "heap-MB": megabytes(heap), "always-on-MB": megabytes(whole),
		"hibernated-MB": megabytes(asleep / int64(*wakeRounds)), "preloaded-MB": megabytes(ready / int64(*wakeRounds)),
	}
}

// BenchmarkTargetFullCollection wakes a large Java heap with a request that collects all of it,
// after the agent has learned only from requests that do not.
func BenchmarkTargetFullCollection(b *testing.B) {
	w := meteredWorld(b, byHand)
	f := w.createWorkload("java", rig.LargeJava)
	start := w.timedStarts(f)
	w.warmUp(f)
	resident := []time.Duration{w.timed(f, "/collect"), w.timed(f, "/collect"), w.timed(f, "/collect")}
	whole := f.Memory()
	w.awaitState(f, "warm")
	w.learnWakes(f)
	var woken []time.Duration
	var asleep int64
	const rounds = 3
	for range rounds {
		w.pageOut(f)
		asleep += f.Memory() / rounds
		woken = append(woken, w.timed(f, "/collect"))
	}
	b.Log("hibernated:", woken)
	report(b, map[string]float64{
		"start-ms": milliseconds(start), "always-on-ms": milliseconds(median(resident)), "slowest-ms": milliseconds(slices.Max(woken)),
		"slowest/start": float64(slices.Max(woken)) / float64(start), "always-on-MB": megabytes(whole), "hibernated-MB": megabytes(asleep),
	})
}
