package e2e

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/spes/spes/agent/lifecycle"
	"github.com/spes/spes/agent/policy/catalog"
	"github.com/spes/spes/agent/replay"
	"github.com/spes/spes/internal/rig"
	"github.com/spes/spes/state/history"
)

var plotFile = flag.String("plot", "", "SVG file for the live replay's memory")

// The replay: every 17th function of the trace, from the start of day 11, a minute to a slot.
const (
	liveEvery, liveTrainSlots = 17, 10 * 1440
	liveSlot                  = 500 * time.Millisecond
	// The last slots before the scored ones are sent live too, so that the import leaves no gap.
	liveLeadIn, liveScored = 40, 360
)

type liveResult struct {
	policy    string
	latencies []time.Duration
	failed    int
	cold      uint64
	// held is each slot's memory in MiB, with swap's share of RAM; loaded sums the warm functions.
	held      []float64
	loaded    int
	predicted replay.Result
}

func (w *world) liveTrace() (functions []history.Function, frames []history.Frame) {
	if os.Getenv("SPES_TRACES") == "" {
		w.Fatal("SPES_TRACES must name a folder that holds azure2019-12d; see docs/evaluation.md")
	}
	trace, err := replay.Read([]string{filepath.Join(os.Getenv("SPES_TRACES"), "azure2019-12d")}, replay.ReadOptions{})
	w.must(err)
	for at := 0; at < len(trace.Functions); at += liveEvery {
		functions = append(functions, history.Function{Name: fmt.Sprint("fn/f", len(functions)), Owner: "fn", Trigger: "http", Since: trace.Functions[at].Since})
	}
	for frame := range trace.Frames() {
		var calls []history.Call
		for _, call := range frame.Calls {
			if call.ID%liveEvery == 0 {
				calls = append(calls, history.Call{ID: call.ID / liveEvery, Count: 1})
			}
		}
		frames = append(frames, history.Frame{Slot: frame.Slot, Calls: calls})
	}
	return functions, frames[:liveTrainSlots+liveScored]
}

// BenchmarkLive replays a slice of the real trace against real containers, under each policy.
func BenchmarkLive(b *testing.B) {
	var results []*liveResult
	for _, policy := range []string{"always-on", "fixed", "spes", "forecast"} {
		b.Run(policy, func(b *testing.B) {
			result := newWorld(b, "").replayLive(policy)
			results = append(results, result)
			var held float64
			for _, sample := range result.held {
				held += sample / liveScored
			}
			for unit, value := range map[string]float64{
				"requests": float64(len(result.latencies)), "failed": float64(result.failed), "held-MiB": held,
				"P50-ms": milliseconds(quantile(result.latencies, 0.5)), "P99-ms": milliseconds(quantile(result.latencies, 0.99)),
				"cold": float64(result.cold), "cold-simulated": float64(result.predicted.ColdStarts),
				"warm": float64(result.loaded) / liveScored, "warm-simulated": result.predicted.MeanMemory,
			} {
				b.ReportMetric(value, unit)
			}
		})
	}
	if *plotFile != "" {
		if err := os.WriteFile(*plotFile, []byte(plot(results)), 0o644); err != nil {
			b.Fatal(err)
		}
	}
}

func (w *world) replayLive(policy string) *liveResult {
	described, frames := w.liveTrace()
	functions := w.createMany("f", len(described), "-heap=32")
	swapBefore := lifecycle.ReadNodeMemory().SwapRAM
	result, managed := &liveResult{policy: policy}, policy != "always-on"
	var background sync.WaitGroup
	if managed {
		w.agent.Args = []string{"--slot", liveSlot.String(), "--policy", policy}
		w.must(w.agent.Start())
		w.awaitState(functions[len(functions)-1], "warm")
	}
	imported, live := frames[:liveTrainSlots-liveLeadIn], frames[liveTrainSlots-liveLeadIn:]
	shift := history.SlotAt(time.Now(), liveSlot) + 2 - live[0].Slot
	coldStarts := func() (total uint64) {
		if status, err := w.agent.Status(w.Context()); managed && err == nil {
			for _, f := range status.Functions {
				total += f.ColdStarts
			}
		}
		return total
	}

	var mu sync.Mutex // guards result's latencies and failures
	var coldBefore uint64
	for at, frame := range live {
		begins, scored := (frame.Slot + shift).Start(liveSlot), at >= liveLeadIn
		time.Sleep(time.Until(begins))
		if at == 1 && managed {
			log := w.eventLog(liveSlot, described, imported, shift)
			background.Go(func() {
				if _, err := w.agent.Import(w.Context(), log); err != nil {
					w.Error(err)
				}
			})
		}
		if at == liveLeadIn {
			coldBefore = coldStarts()
		}
		// A minute-long slot's evictions and preloads are over almost at once. Here they take
		// up the first half, so the calls are spread over the next two fifths.
		for nth, call := range frame.Calls {
			time.Sleep(time.Until(begins.Add(liveSlot/2 + liveSlot*2/5*time.Duration(nth)/time.Duration(len(frame.Calls)))))
			background.Go(func() {
				began := time.Now()
				_, err := functions[call.ID].Get("/")
				mu.Lock()
				defer mu.Unlock()
				if err != nil {
					result.failed++
				}
				if scored {
					result.latencies = append(result.latencies, time.Since(began))
				}
			})
		}
		if time.Sleep(time.Until(begins.Add(liveSlot * 19 / 20))); scored {
			result.sample(functions, swapBefore)
		}
	}
	background.Wait()
	result.cold = coldStarts() - coldBefore
	w.must(w.agent.Stop(syscall.SIGTERM))
	if managed {
		result.predicted = w.simulate(policy, w.eventLog(liveSlot, described, frames, shift).String(), live[liveLeadIn].Slot+shift)
	}
	return result
}

func (r *liveResult) sample(functions []*rig.Function, swapBefore int64) {
	held := lifecycle.ReadNodeMemory().SwapRAM - swapBefore
	for _, f := range functions {
		memory := f.Memory()
		if held += memory; memory > 0 && !f.Frozen() {
			r.loaded++
		}
	}
	r.held = append(r.held, float64(held)/(1<<20))
}

func (w *world) simulate(policy, log string, firstScored history.Slot) replay.Result {
	trace, err := replay.ReadStream("the replay", strings.NewReader(log), replay.ReadOptions{})
	w.must(err)
	first, _ := trace.Bounds()
	days := firstScored.Start(liveSlot).Sub(first.Start(liveSlot).Truncate(24*time.Hour)).Hours() / 24
	outcome, err := replay.Simulate(trace, replay.Options{Policies: []string{policy}, Settings: catalog.Defaults(), TrainDays: &days})
	w.must(err)
	return outcome.Results[0]
}

func plot(results []*liveResult) string {
	const left, top, width, height = 60, 30, 600, 260
	var most float64
	for _, result := range results {
		most = max(most, slices.Max(result.held))
	}
	var svg strings.Builder
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 760 335" font-family="sans-serif" font-size="12">`+"\n"+
		`<rect width="760" height="335" fill="white"/><text x="%d" y="16">Memory of the functions and their zram, MiB</text>`+"\n", left)
	y := func(held float64) float64 { return top + height*(1-held/most) }
	for level := 0.0; level <= most; level += 250 {
		fmt.Fprintf(&svg, `<path d="M%d %.0fh%d" stroke="#ddd"/><text x="%d" y="%.0f" text-anchor="end">%.0f</text>`+"\n", left, y(level), width, left-6, y(level)+4, level)
	}
	for slot := 0; slot <= liveScored; slot += 60 {
		fmt.Fprintf(&svg, `<text x="%d" y="%d" text-anchor="middle">%d</text>`+"\n", left+width*slot/liveScored, top+height+16, slot)
	}
	fmt.Fprintf(&svg, `<text x="%d" y="%d" text-anchor="middle">minute of the trace's day 11</text>`+"\n", left+width/2, top+height+34)
	for at, result := range results {
		colour := []string{"#666666", "#d55e00", "#0072b2", "#009e73"}[at]
		fmt.Fprintf(&svg, `<polyline fill="none" stroke="%s" points="`, colour)
		for slot, held := range result.held {
			fmt.Fprintf(&svg, "%.0f,%.0f ", left+width*float64(slot)/liveScored, y(held))
		}
		fmt.Fprintf(&svg, `"/><text x="%d" y="%d" fill="%s">%s</text>`+"\n", left+width+10, top+10+18*at, colour, result.policy)
	}
	return svg.String() + "</svg>\n"
}
