package e2e

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/e2e/internal/software"
	"github.com/spes/spes/internal/rig"
	"github.com/spes/spes/probes"
)

var (
	seed = flag.Uint64("seed", 1, "seed of the random traffic, transitions and kills")
	full = flag.Bool("full", false, "run the whole soak, and not its short form")
)

// footprint counts all that a transition could leak.
func (w *world) footprint(functions []*rig.Function) string {
	w.Helper()
	descriptors, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", w.agent.PID()))
	w.must(err)
	metrics, err := w.node.HTTP(false).Get("http://127.0.0.1:9800/metrics")
	w.must(err)
	goroutines := regexp.MustCompile(`(?m)^go_goroutines \d+`).FindString(w.body(metrics))
	mounts, err := os.ReadFile("/proc/self/mountinfo")
	w.must(err)
	links := 0
	for _, f := range functions {
		for _, attached := range w.linksOn(f) {
			links++
			attached.Close()
		}
		if f.Netns != "" {
			w.must(probes.InNetns(f.Netns, func() error {
				links += gatesHere()
				return nil
			}))
		}
	}
	w.must(expect(goroutines != "", "a count of goroutines", ""))
	return fmt.Sprintf("%d descriptors, %s, %d links, %s, %d mounts", len(descriptors), goroutines, links, w.network(), strings.Count(string(mounts), "\n"))
}

// TestSoak runs alone, since it counts mounts.
func TestSoak(t *testing.T) {
	// A slow machine ends at the budget, short of the counts.
	wantRequests, wantTransitions, budget := uint64(10_000), uint64(200), time.Minute
	if *full {
		wantRequests, wantTransitions, budget = 100_000, 2000, 6*time.Minute
	}
	w := newWorld(t, "slot = \"1s\"\npolicy = \"fixed\"\nfixed.keep_alive = 1\nmemory_reserve = 0\nstop_timeout = \"3s\"", "--listen=127.0.0.1:9800")
	w.must(w.agent.Start())
	var functions []*rig.Function
	for at := range 16 {
		spec := rig.Spec{Name: fmt.Sprint("soak", at), Args: []string{"-heap=4"}}
		switch {
		case at < 2:
			spec.Network, spec.Labels = rig.Faasd, labels("spes.evict", "stop")
		case at < 4:
			spec.Network = rig.Faasd
		case at < 6:
			spec.Network, spec.Port = rig.Host, 8200+at
			spec.Args = append(spec.Args, fmt.Sprint("-listen=:", spec.Port))
		case at < 9:
			spec.Labels = labels("spes.evict", "hibernate")
		case at < 12:
			spec.Labels = labels("spes.evict", "stop")
		}
		functions = append(functions, w.deploy(spec))
	}
	servers := []rig.Spec{software.Gunicorn(), software.Uvicorn(), software.NginxGunicorn(), software.NginxNode()}
	for _, spec := range servers {
		// Nothing holds the callers of a first start, which is the platform's.
		spec.Labels["spes.pin"] = "true"
		f := w.deploy(spec)
		w.eventually(func() error {
			_, err := f.Get("/")
			return err
		})
		functions = append(functions, f)
	}
	// Pinned, the functions hold still while they are counted.
	settle := func(pin string) {
		for _, f := range functions {
			_, err := f.Container.SetLabels(f.Context(), labels("spes.pin", pin))
			w.must(err)
		}
		if pin == "true" {
			w.awake(functions...)
			time.Sleep(2 * time.Second)
		}
	}
	settle("true")
	before := w.footprint(functions)
	settle("false")

	var requests, transitions, serversStopped atomic.Uint64
	began := time.Now()
	going := func() bool {
		unstopped := uint64(len(servers)) - serversStopped.Load()
		if unstopped > 0 && time.Since(began) > budget+4*time.Minute && !t.Failed() {
			t.Errorf("%d real servers were never stopped", unstopped)
		}
		short := requests.Load() < wantRequests || transitions.Load() < wantTransitions
		return !t.Failed() && (unstopped > 0 || short && time.Since(began) < budget)
	}
	var workers sync.WaitGroup
	for at, f := range functions {
		// A real server's start takes about a second of a core, so it gets fewer orders.
		isServer, orderPause := at >= len(functions)-len(servers), 400*time.Millisecond
		if isServer {
			orderPause *= 5
		}
		// A stop resets idle connections, so only the callers of what is never stopped keep theirs.
		client := w.node.HTTP(f.Network != rig.Bridged || f.Labels["spes.evict"] == "hibernate")
		defer client.CloseIdleConnections()
		// No transition may change the address.
		url := f.URL("/")
		first, err := f.Inspect()
		w.must(err)
		workers.Go(func() {
			for random := rand.New(rand.NewPCG(*seed, uint64(2*at))); going(); time.Sleep(time.Duration(random.ExpFloat64() * float64(1200*time.Millisecond))) {
				for range 1 + random.IntN(100) {
					if _, err := rig.Get(client, url); err != nil {
						t.Errorf("seed %d, %s: %v", *seed, f.ID, err)
					}
					requests.Add(1)
				}
			}
		})
		workers.Go(func() {
			countStop := sync.OnceFunc(func() { serversStopped.Add(1) })
			for random := rand.New(rand.NewPCG(*seed, uint64(2*at+1))); going(); time.Sleep(time.Duration(random.Int64N(int64(orderPause)))) {
				was, _ := w.agent.Function(f.String())
				var now api.Function
				var err error
				if choice := random.IntN(4); choice == 0 {
					now, err = w.agent.Preload(t.Context(), f.ID)
				} else {
					now, err = w.agent.Evict(t.Context(), f.ID, choice == 1)
				}
				// Only what was ordered counts; the policy's evictions and the callers' wakes come on top.
				if err == nil && now.State != was.State {
					transitions.Add(1)
				}
				// On a busy machine a caller has often started it again before the order's answer is written.
				if isServer {
					if task, err := f.Inspect(); err == nil && task.PID != first.PID {
						countStop()
					}
				}
			}
		})
	}
	workers.Wait()
	t.Logf("seed %d: %d requests through %d ordered transitions in %v; %s",
		*seed, requests.Load(), transitions.Load(), time.Since(began).Round(time.Second), before)

	settle("true")
	w.eventually(func() error {
		after := w.footprint(functions)
		return expect(after == before, before, after)
	})
	w.must(w.agent.Stop(syscall.SIGTERM))
	for _, f := range functions {
		w.must(expect(len(w.linksOn(f)) == 0, "no link after the agent", f.ID))
	}
}
