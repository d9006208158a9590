package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/agent/replay"
	"github.com/spes/spes/agent/replay/generate"
	"github.com/spes/spes/internal/rig"
	"github.com/spes/spes/state/history"
)

func (w *world) createMany(prefix string, count int, args ...string) (functions []*rig.Function) {
	for at := range count {
		functions = append(functions, w.create(rig.Spec{Name: fmt.Sprint(prefix, at), Args: args}))
	}
	return functions
}

// BenchmarkTargetWarmThroughput runs with and without the agent in turns, and pairs the turns.
func BenchmarkTargetWarmThroughput(b *testing.B) {
	w := newWorld(b, byHand)
	f := w.create(rig.Spec{Name: "warm"})
	rate := func() float64 {
		var answered atomic.Int64
		var callers sync.WaitGroup
		began := time.Now()
		for range 8 {
			callers.Go(func() {
				client := w.node.HTTP(true)
				defer client.CloseIdleConnections()
				for time.Since(began) < 150*time.Millisecond {
					if _, err := rig.Get(client, f.URL("/")); err != nil {
						b.Error(err)
					}
					answered.Add(1)
				}
			})
		}
		callers.Wait()
		return float64(answered.Load()) / time.Since(began).Seconds()
	}
	watch := func() {
		w.must(w.agent.Start())
		w.awaitState(f, "warm")
		// Its start-up is no part of a request's cost.
		time.Sleep(100 * time.Millisecond)
	}
	var ratios, alone []float64
	// Many short turns, since a shared machine's speed drifts within seconds.
	for before := rate(); len(ratios) < 151; {
		watch()
		watched := rate()
		w.must(w.agent.Stop(syscall.SIGTERM))
		time.Sleep(100 * time.Millisecond)
		after := rate()
		ratios, alone, before = append(ratios, 2*watched/(before+after)), append(alone, after), after
	}
	slices.Sort(ratios)
	slices.Sort(alone)
	b.ReportMetric(alone[len(alone)/2], "no-agent-requests/s")
	b.ReportMetric(100*ratios[len(ratios)/2], "%-of-no-agent")
	b.Logf("quartiles of the pairs: %.1f%% and %.1f%%", 100*ratios[len(ratios)/4], 100*ratios[3*len(ratios)/4])

	// Keeping statistics has a cost of its own, so they get a separate turn.
	watch()
	statistics, err := ebpf.EnableStats(unix.BPF_STATS_RUN_TIME)
	w.must(err)
	defer statistics.Close()
	for range 10 {
		rate()
	}
	for _, attached := range w.linksOn(f) {
		info, err := attached.Info()
		w.must(err)
		program, err := ebpf.NewProgramFromID(info.Program)
		w.must(err)
		stats, err := program.Stats()
		w.must(err)
		described, err := program.Info()
		w.must(err)
		b.ReportMetric(float64(stats.Runtime)/float64(stats.RunCount), strings.TrimPrefix(described.Name, "spes_")+"-ns/packet")
		program.Close()
		attached.Close()
	}
}

// eventLog writes frames, moved by shift.
func (w *world) eventLog(slot time.Duration, functions []history.Function, frames []history.Frame, shift history.Slot) *bytes.Buffer {
	functions = slices.Clone(functions)
	for at := range functions {
		functions[at].Since += shift
	}
	var log bytes.Buffer
	w.must(replay.WriteLog(&log, slot, functions, func(yield func(history.Frame) bool) {
		for _, frame := range frames {
			if frame.Slot += shift; !yield(frame) {
				return
			}
		}
	}))
	return &log
}

// BenchmarkTargetIdleAgent gives an agent 200 containers and 14 generated days, and no traffic.
// When the last of those days is silent it has nothing to do. Otherwise it goes on preloading and
// evicting for the calls that it predicts, and the kernel's paging counts as its own time.
func BenchmarkTargetIdleAgent(b *testing.B) {
	node := newWorld(b, "")
	node.createMany("f", 200)
	node.must(node.agent.Configure(""))
	for _, name := range []string{"idle", "predicting"} {
		b.Run(name, func(b *testing.B) {
			w := &world{TB: b, node: node.node, agent: node.agent}
			w.importFortnight(name == "idle")
			began := time.Now()
			w.must(w.agent.Start())
			b.ReportMetric(time.Since(began).Seconds(), "start-s")
			// The first slots' ends evict the 200, which is not idling.
			if awaitSlot(time.Minute, 1); name == "idle" {
				w.must(rig.Await(15*time.Minute, func() error {
					time.Sleep(10 * time.Second)
					status, err := w.agent.Status(w.Context())
					awake := slices.DeleteFunc(status.Functions, func(f api.Function) bool { return f.State == "hibernated" })
					return errors.Join(err, expect(len(awake) == 0, "none awake", len(awake)))
				}))
			}
			time.Sleep(time.Minute)
			before := cpuTime(w.agent.PID())
			var resident int64
			// Each function and each shim collects its garbage once in this time.
			const measured = 2 * time.Minute
			for range measured / time.Second {
				time.Sleep(time.Second)
				resident = max(resident, w.agent.Resident())
			}
			b.ReportMetric(100*float64(cpuTime(w.agent.PID())-before)/float64(measured), "%-of-a-core")
			b.ReportMetric(float64(resident)/1e6, "resident-MB")
			w.must(w.agent.Stop(syscall.SIGTERM))
			w.must(os.RemoveAll(w.agent.StateDir))
		})
	}
}

func (w *world) importFortnight(silentLastDay bool) {
	workload := generate.New(1, 200)
	for at := range workload.Functions {
		workload.Functions[at].Name = fmt.Sprint("fn/f", at)
	}
	var frames []history.Frame
	for frame := range workload.Frames(14) {
		if frame.Calls = slices.Clone(frame.Calls); silentLastDay && len(frames) >= 13*generate.SlotsPerDay {
			frame.Calls = nil
		}
		frames = append(frames, frame)
	}
	w.must(w.agent.Start())
	now := history.SlotAt(time.Now(), time.Minute)
	_, err := w.agent.Import(w.Context(), w.eventLog(time.Minute, workload.Functions, frames, now-1-frames[len(frames)-1].Slot))
	w.must(err)
	w.must(w.agent.Stop(syscall.SIGTERM))
}
