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
	wantRequests, wantTransitions := uint64(10_000), uint64(200)
	if *full {
		wantRequests, wantTransitions = 100_000, 2000
	}
	w := newWorld(t, "slot = \"1s\"\npolicy = \"fixed\"\nfixed.keep_alive = 1\nmemory_reserve = 0", "--listen=127.0.0.1:9800")
	w.must(w.agent.Start())
	var functions []*rig.Function
	for at := range 20 {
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

	var requests, transitions atomic.Uint64
	going := func() bool {
		return !t.Failed() && (requests.Load() < wantRequests || transitions.Load() < wantTransitions)
	}
	var workers sync.WaitGroup
	for at, f := range functions {
		// On faasd nothing holds the caller of a stopped function: its gateway asks for a start first.
		gateway := f.Network == rig.Faasd && f.Labels["spes.evict"] == "stop"
		var turn sync.Mutex
		client := w.node.HTTP(!gateway && (f.Network != rig.Bridged || f.Labels["spes.evict"] == "hibernate"))
		defer client.CloseIdleConnections()
		workers.Go(func() {
			for random := rand.New(rand.NewPCG(*seed, uint64(2*at))); going(); time.Sleep(time.Duration(random.ExpFloat64() * float64(1200*time.Millisecond))) {
				if gateway {
					turn.Lock()
					if _, err := w.agent.Preload(t.Context(), f.ID); err != nil {
						t.Error(err)
					}
				}
				url := f.URL("/")
				for range 1 + random.IntN(100) {
					if _, err := rig.Get(client, url); err != nil {
						t.Errorf("seed %d, %s: %v", *seed, f.ID, err)
					}
					requests.Add(1)
				}
				if gateway {
					turn.Unlock()
				}
			}
		})
		workers.Go(func() {
			for random := rand.New(rand.NewPCG(*seed, uint64(2*at+1))); going(); time.Sleep(time.Duration(random.Int64N(int64(400 * time.Millisecond)))) {
				was, _ := w.agent.Function(f.String())
				turn.Lock()
				var now api.Function
				var err error
				if choice := random.IntN(4); choice == 0 {
					now, err = w.agent.Preload(t.Context(), f.ID)
				} else {
					now, err = w.agent.Evict(t.Context(), f.ID, choice == 1)
				}
				turn.Unlock()
				// Only what was ordered counts; the policy's evictions and the callers' wakes come on top.
				if err == nil && now.State != was.State {
					transitions.Add(1)
				}
			}
		})
	}
	workers.Wait()
	t.Logf("seed %d: %d requests through %d ordered transitions; %s", *seed, requests.Load(), transitions.Load(), before)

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
