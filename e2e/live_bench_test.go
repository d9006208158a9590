package e2e

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/agent/policy/catalog"
	"github.com/spes/spes/agent/replay"
	"github.com/spes/spes/internal/rig"
	"github.com/spes/spes/state/history"
)

var (
	plotFile      = flag.String("plot", "", "SVG file for the live replay's memory")
	liveFunctions = flag.Int("functions", 40, "how many functions the live replay has; a multiple of 8 gives equal shares")
	livePolicy    = flag.String("policy", "spes", "the agent's policy in the live replay")
	liveScored    = flag.Int("minutes", 120, "how many minutes of the trace the live replay scores")
	liveLimit     = flag.Int("limit", 55, "the memory limit of the live replay's limited runs, in percent of what always-on holds")
)

// The replay: every 17th function of the trace, from the start of day 11, a minute to a slot.
const (
	liveEvery, liveTrainSlots = 17, 10 * 1440
	liveSlot                  = time.Second
	// The last slots before the scored ones are sent live too, so that the import leaves no gap.
	liveLeadIn = 30
	// keepAliveSlots is the default of the policy fixed.
	keepAliveSlots = 10
)

// liveRun is one way to run the node. Without a policy there is no agent.
type liveRun struct {
	name, policy string
	swap         rig.Swap
	// keepAlive stops an idle task and starts it for a request, as a plain platform does.
	keepAlive bool
	// limited puts the whole node under one memory limit. An agent then has keep_warm.
	limited bool
}

// The runs that others are compared with.
const alwaysOnRun, plainSwapRun = "always-on", "plain-swap"

func liveRuns() []liveRun {
	return []liveRun{
		{name: alwaysOnRun, swap: rig.NoSwap},
		{name: *livePolicy + "-disk", policy: *livePolicy, swap: rig.Disk},
		{name: *livePolicy + "-zram", policy: *livePolicy, swap: rig.Zram},
		{name: "keep-alive", swap: rig.NoSwap, keepAlive: true},
		{name: plainSwapRun, swap: rig.Disk, limited: true},
		{name: *livePolicy + "-limited", policy: *livePolicy, swap: rig.Disk, limited: true},
	}
}

type liveResult struct {
	liveRun
	// usage has the samples of each scored slot.
	usage [][]rig.Usage
	// held has each function's mean.
	held    map[*rig.Function]int64
	written int64
	// shift moves the trace's slots to the clock's.
	shift history.Slot

	mu        sync.Mutex // guards the rest
	latencies map[*rig.Function][]time.Duration
	failures  []error
	cold      uint64
}

// liveNode has the same containers for every run.
type liveNode struct {
	*world
	functions []*rig.Function
	described []history.Function
	frames    []history.Frame
}

func (n *liveNode) readTrace() {
	if os.Getenv("SPES_TRACES") == "" {
		n.Fatal("SPES_TRACES must name a folder that holds azure2019-12d; see docs/reference/evaluation.md")
	}
	trace, err := replay.Read([]string{filepath.Join(os.Getenv("SPES_TRACES"), "azure2019-12d")}, replay.ReadOptions{})
	n.must(err)
	for at := 0; at < len(trace.Functions) && len(n.described) < *liveFunctions; at += liveEvery {
		n.described = append(n.described, history.Function{Name: fmt.Sprint("fn/f", len(n.described)), Owner: "fn", Trigger: "http", Since: trace.Functions[at].Since})
	}
	for frame := range trace.Frames() {
		var calls []history.Call
		for _, call := range frame.Calls {
			if call.ID%liveEvery == 0 && int(call.ID/liveEvery) < len(n.described) {
				calls = append(calls, history.Call{ID: call.ID / liveEvery, Count: 1})
			}
		}
		n.frames = append(n.frames, history.Frame{Slot: frame.Slot, Calls: calls})
	}
	n.frames = n.frames[:liveTrainSlots+*liveScored]
}

// BenchmarkLive replays a slice of the real trace against real runtimes, in each way in turn.
func BenchmarkLive(b *testing.B) {
	node, workloads := liveNode{world: meteredWorld(b, "")}, rig.Workloads()
	node.readTrace()
	var starts []time.Duration
	for at := range node.described {
		node.functions = append(node.functions, node.createWorkload(fmt.Sprint("f", at), workloads[at%len(workloads)]))
		if at < 2*len(workloads) {
			starts = append(starts, node.timedStart(node.functions[at]))
		}
	}
	b.Log("the median start takes", median(starts))
	var results []*liveResult
	for _, run := range liveRuns() {
		b.Run(run.name, func(b *testing.B) {
			n := node
			n.world = node.in(b)
			var limit int64
			if run.name != alwaysOnRun && len(results) == 0 {
				b.Fatalf("every run is measured against %s: select it too, as in -bench 'Live/(%[1]s|%s)'", alwaysOnRun, run.name)
			} else if run.limited {
				limit = int64(results[0].heldMiB()*(1<<20)) * int64(*liveLimit) / 100
			}
			result := n.replay(run, limit)
			results = append(results, result)
			metrics := result.metrics(results[0], median(starts), len(n.functions))
			// The simulator knows no limit.
			if run.policy != "" && !run.limited {
				n.addSimulated(metrics, result)
			}
			if run.limited {
				metrics["limit-MiB"] = float64(limit) / (1 << 20)
			}
			if at := slices.IndexFunc(results, func(r *liveResult) bool { return r.name == plainSwapRun }); at >= 0 && run.limited && run.policy != "" {
				result.addRatios(metrics, results[at])
			}
			report(b, metrics)
			b.Log(result.byWorkload(n.functions, workloads))
			n.must(errors.Join(append(result.failures, n.agent.Stop(syscall.SIGTERM))...))
		})
		if *plotFile != "" && len(results) > 0 {
			node.must(os.WriteFile(*plotFile, []byte(plot(results)), 0o644))
		}
	}
}

// reboot gives a run new tasks, new swap, no history, and nothing in the page cache.
func (n *liveNode) reboot(swap rig.Swap) {
	each := func(do func(*rig.Function) error) {
		var group errgroup.Group
		group.SetLimit(4)
		for _, f := range n.functions {
			group.Go(func() error { return do(f) })
		}
		n.must(group.Wait())
	}
	n.must(errors.Join(n.agent.Stop(syscall.SIGTERM), os.RemoveAll(n.agent.StateDir)))
	each(func(f *rig.Function) error { return f.Stop(syscall.SIGKILL) })
	n.must(rig.UseSwap(swap))
	n.must(n.node.DropCaches())
	each(func(f *rig.Function) error {
		err := f.Start()
		for request := 0; request < 10 && err == nil; request++ {
			_, err = f.Get("/")
		}
		return err
	})
}

func (n *liveNode) coldStarts() (total uint64) {
	status, err := n.agent.Status(n.Context())
	n.must(err)
	for _, f := range status.Functions {
		total += f.ColdStarts
	}
	return total
}

// replay takes the limit of a limited run, in bytes.
func (n *liveNode) replay(run liveRun, limit int64) *liveResult {
	n.reboot(run.swap)
	managed := run.policy != ""
	if managed {
		n.agent.Args = []string{"--slot", liveSlot.String(), "--policy", run.policy}
		n.must(n.agent.Configure(fmt.Sprint("keep_warm = ", run.limited)))
		n.must(n.agent.Start())
		n.await(n.functions[len(n.functions)-1], "a known function", func(api.Function) bool { return true })
	}
	if run.limited {
		defer func() { n.must(n.node.LiftMemoryLimit()) }()
		n.must(n.node.LimitMemory(limit))
	}
	imported, live := n.frames[:liveTrainSlots-liveLeadIn], n.frames[liveTrainSlots-liveLeadIn:]
	result := &liveResult{liveRun: run, shift: history.SlotAt(time.Now(), liveSlot) + 2 - live[0].Slot, usage: make([][]rig.Usage, *liveScored)}
	result.held, result.latencies = map[*rig.Function]int64{}, map[*rig.Function][]time.Duration{}
	tasks := make([]keptAlive, len(n.functions))
	var background sync.WaitGroup
	background.Go(func() { result.sample(n.Context(), n.node, (live[liveLeadIn].Slot + result.shift).Start(liveSlot)) })
	var coldBefore uint64
	for at, frame := range live {
		begins := (frame.Slot + result.shift).Start(liveSlot)
		time.Sleep(time.Until(begins))
		if at == 1 && managed {
			log := n.eventLog(liveSlot, n.described, imported, result.shift)
			background.Go(func() { _, err := n.agent.Import(n.Context(), log); result.fail(err) })
		}
		if at == liveLeadIn {
			if result.written = -rig.SwapWritten(); managed {
				coldBefore = n.coldStarts()
			}
		}
		if at >= liveLeadIn {
			for _, f := range n.functions {
				result.held[f] += f.Memory() / int64(*liveScored)
			}
		}
		if run.keepAlive {
			for id, f := range n.functions {
				background.Go(func() { result.fail(tasks[id].stopIfIdle(f, at)) })
			}
		}
		// A minute-long slot's evictions and preloads are over almost at once. Here they take
		// up the first half, so the calls are spread over the next two fifths.
		for nth, call := range frame.Calls {
			time.Sleep(time.Until(begins.Add(liveSlot/2 + liveSlot*2/5*time.Duration(nth)/time.Duration(len(frame.Calls)))))
			background.Go(func() { result.call(n.functions[call.ID], &tasks[call.ID], at) })
		}
	}
	background.Wait()
	if result.written += rig.SwapWritten(); managed {
		result.cold = n.coldStarts() - coldBefore
	}
	return result
}

// keptAlive is a task under a plain keep-alive.
type keptAlive struct {
	sync.Mutex
	lastCalled int
	stopped    bool
}

func (k *keptAlive) stopIfIdle(f *rig.Function, slot int) error {
	k.Lock()
	defer k.Unlock()
	if k.stopped || slot-k.lastCalled <= keepAliveSlots {
		return nil
	}
	k.stopped = true
	return f.Stop(syscall.SIGKILL)
}

func (k *keptAlive) startIfStopped(f *rig.Function, slot int) (started bool, err error) {
	k.Lock()
	defer k.Unlock()
	if started, k.stopped, k.lastCalled = k.stopped, false, slot; started {
		err = f.Start()
	}
	return started, err
}

func (r *liveResult) fail(err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if err != nil {
		r.failures = append(r.failures, err)
	}
}

func (r *liveResult) call(f *rig.Function, task *keptAlive, slot int) {
	began := time.Now()
	started, startErr := task.startIfStopped(f, slot)
	_, err := f.Get("/")
	took := time.Since(began)
	r.fail(cmp.Or(startErr, err))
	r.mu.Lock()
	defer r.mu.Unlock()
	if slot >= liveLeadIn {
		if r.latencies[f] = append(r.latencies[f], took); started {
			r.cold++
		}
	}
}

// sample reads the kernel's figures all through each scored slot.
func (r *liveResult) sample(ctx context.Context, node *rig.Node, begins time.Time) {
	const perSlot = 8
	for at := 0; at < perSlot*len(r.usage) && ctx.Err() == nil; at++ {
		time.Sleep(time.Until(begins.Add(time.Duration(at) * liveSlot / perSlot)))
		r.usage[at/perSlot] = append(r.usage[at/perSlot], node.Usage())
	}
}

func meanMiB(part func(rig.Usage) int64, slots ...[]rig.Usage) (mean float64) {
	samples := slices.Concat(slots...)
	for _, sample := range samples {
		mean += float64(part(sample)) / (1 << 20) / float64(len(samples))
	}
	return mean
}

func (r *liveResult) heldMiB() float64 { return meanMiB(rig.Usage.Total, r.usage...) }

func (r *liveResult) allLatencies() []time.Duration {
	return slices.Concat(slices.Collect(maps.Values(r.latencies))...)
}

func (r *liveResult) meanLatency() (mean time.Duration) {
	took := r.allLatencies()
	for _, one := range took {
		mean += one / time.Duration(len(took))
	}
	return mean
}

// byWorkload shows where the memory and the slow requests are. The functions took the workloads in turn.
func (r *liveResult) byWorkload(functions []*rig.Function, workloads []rig.Workload) string {
	var table strings.Builder
	for first, workload := range workloads {
		var held []int64
		var took []time.Duration
		for at := first; at < len(functions); at += len(workloads) {
			held, took = append(held, r.held[functions[at]]>>20), append(took, r.latencies[functions[at]]...)
		}
		fmt.Fprintf(&table, "\n%-12s cgroups %3d MiB, %4d requests", workload, held, len(took))
		if len(took) > 0 {
			fmt.Fprintf(&table, ", P50 %.1f ms, P99 %.1f ms", milliseconds(median(took)), milliseconds(quantile(took, 0.99)))
		}
	}
	return table.String()
}

func (r *liveResult) metrics(alwaysOn *liveResult, start time.Duration, functions int) map[string]float64 {
	took := r.allLatencies()
	return map[string]float64{
		"requests": float64(len(took)), "failed": float64(len(r.failures)), "cold": float64(r.cold),
		"P50-ms": milliseconds(median(took)), "P50/always-on": float64(median(took)) / float64(median(alwaysOn.allLatencies())),
		"P99-ms": milliseconds(quantile(took, 0.99)), "P99/start": float64(quantile(took, 0.99)) / float64(start),
		"mean-ms": milliseconds(r.meanLatency()), "written-MiB": float64(r.written) / (1 << 20),
		"held-MiB": r.heldMiB(), "%-of-always-on": 100 * r.heldMiB() / alwaysOn.heldMiB(), "functions/GiB": float64(functions) * 1024 / r.heldMiB(),
		"agent-MiB":      meanMiB(func(u rig.Usage) int64 { return u.Agent }, r.usage...),
		"containerd-MiB": meanMiB(func(u rig.Usage) int64 { return u.Containerd }, r.usage...),
		"zram-MiB":       meanMiB(func(u rig.Usage) int64 { return u.Compressed }, r.usage...),
		"written-GB/day": float64(r.written) / 1e9 * 1440 / float64(len(r.usage)),
	}
}

// addRatios compares with plain swap under the same limit. Where that wrote nothing, there is no ratio of writes.
func (r *liveResult) addRatios(metrics map[string]float64, plain *liveResult) {
	metrics["mean/plain-swap"] = float64(r.meanLatency()) / float64(plain.meanLatency())
	metrics["P99/plain-swap"] = float64(quantile(r.allLatencies(), 0.99)) / float64(quantile(plain.allLatencies(), 0.99))
	if plain.written > 0 {
		metrics["written/plain-swap"] = float64(r.written) / float64(plain.written)
	}
}

// addSimulated adds what simulate makes of the same calls: from the trace alone, and from the
// agent's export, which has the sizes that it measured.
func (n *liveNode) addSimulated(metrics map[string]float64, result *liveResult) {
	var exported strings.Builder
	n.must(n.agent.Export(n.Context(), &exported))
	byDefault := n.simulate(result, n.eventLog(liveSlot, n.described, n.frames, result.shift).String())
	metrics["cold-simulated"] = float64(byDefault.ColdStarts)
	metrics["model-default-MiB"] = float64(byDefault.HeldBytes) / (1 << 20)
	metrics["model-measured-MiB"] = float64(n.simulate(result, exported.String()).HeldBytes) / (1 << 20)
}

func (n *liveNode) simulate(result *liveResult, log string) replay.Result {
	trace, err := replay.ReadStream("the replay", strings.NewReader(log), replay.ReadOptions{})
	n.must(err)
	first, _ := trace.Bounds()
	firstScored := n.frames[liveTrainSlots].Slot + result.shift
	days := firstScored.Start(liveSlot).Sub(first.Start(liveSlot).Truncate(24*time.Hour)).Hours() / 24
	outcome, err := replay.Simulate(trace, replay.Options{Policies: []string{result.policy}, Settings: catalog.Defaults(), TrainDays: &days, Zram: result.swap == rig.Zram})
	n.must(err)
	return outcome.Results[0]
}
