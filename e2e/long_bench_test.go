package e2e

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/spes/spes/internal/rig"
)

var longRun = flag.Duration("long-run", time.Hour, "how long the long run takes")

// checker is the address from which health checks come.
const checker = "10.99.0.1"

// resident is a function of the long run.
type resident struct {
	*rig.Function
	checked bool
	// pause is the time until its next call, or is nil.
	pause func(*rand.Rand) time.Duration
	awake int64
	// held and written are for each third of the run.
	held, written [3]int64
	slowest       time.Duration
}

// BenchmarkLongRun runs on the default settings and slots, so that collectors and checks come as often as they really do.
func BenchmarkLongRun(b *testing.B) {
	w := meteredWorld(b, fmt.Sprintf("ignore.sources = [%q]", checker))
	w.must(rig.Run("ip", "address", "add", checker, "dev", "lo"))
	every := func(period time.Duration) func(*rand.Rand) time.Duration {
		return func(*rand.Rand) time.Duration { return period }
	}
	atRandom := func(r *rand.Rand) time.Duration { return time.Duration(r.ExpFloat64() * float64(*longRun/8)) }
	var all []*resident
	for at, workload := range rig.Workloads() {
		add := func(kind string, r *resident) {
			r.Function = w.createWorkload(fmt.Sprint(kind, "-", workload), workload)
			w.warmUp(r.Function)
			all = append(all, r)
		}
		if workload.Heavy {
			add("idle", &resident{})
		} else {
			add("checked", &resident{checked: true})
		}
		switch at % 3 {
		case 0:
			add("busy", &resident{pause: every(time.Second)})
		case 1:
			add("timer", &resident{pause: every(*longRun / 12)})
		default:
			add("random", &resident{pause: atRandom})
		}
	}
	w.must(w.node.DropCaches())
	alwaysOn := w.node.Usage().Total()
	w.must(w.agent.Start())
	ctx, cancel := context.WithCancel(w.Context())
	var traffic sync.WaitGroup
	for at, r := range all {
		r.awake = r.Memory()
		traffic.Go(func() { r.drive(ctx, b, rand.New(rand.NewPCG(1, uint64(at)))) })
	}
	// The agent keeps a new function warm for ten slots, which is no part of a sleeper's cost.
	time.Sleep(10 * time.Second)
	for _, r := range all {
		if r.pause == nil {
			w.pageOut(r.Function)
		}
	}
	_, agentBefore := w.node.DaemonCPU()
	held, samples := [3]int64{}, int64(*longRun/3/time.Second)
	for third := range held {
		for range samples {
			time.Sleep(time.Second)
			held[third] += w.node.Usage().Total() / samples
			for _, r := range all {
				r.held[third] += r.Memory() / samples
			}
		}
		for _, r := range all {
			r.written[third] = w.status(r.Function).SwapWrittenBytes
		}
	}
	cancel()
	traffic.Wait()
	_, agent := w.node.DaemonCPU()
	for _, r := range all {
		b.Run(r.ID, func(b *testing.B) {
			report(b, map[string]float64{
				"awake-MB": megabytes(r.awake), "%-of-awake": 100 * float64(r.held[0]+r.held[1]+r.held[2]) / 3 / float64(r.awake),
				"last-third-%": 100 * float64(r.held[2]) / float64(r.awake), "slowest-ms": milliseconds(r.slowest), "written-MB": megabytes(r.written[2]),
				"later-GB/day": float64(r.written[2]-r.written[0]) / 1e9 * 24 / (longRun.Hours() * 2 / 3),
			})
		})
	}
	b.Run("node", func(b *testing.B) {
		report(b, map[string]float64{
			"always-on-MB": megabytes(alwaysOn), "first-third-MB": megabytes(held[0]), "second-third-MB": megabytes(held[1]), "last-third-MB": megabytes(held[2]),
			"last/second": float64(held[2]) / float64(held[1]), "agent-%-of-a-core": 100 * float64(agent-agentBefore) / float64(*longRun),
		})
	})
}

// drive sends its calls, or its checks, until the context ends.
func (r *resident) drive(ctx context.Context, b *testing.B, random *rand.Rand) {
	dialer, pause := &net.Dialer{}, r.pause
	if r.checked {
		dialer.LocalAddr, pause = &net.TCPAddr{IP: net.ParseIP(checker)}, func(*rand.Rand) time.Duration { return 2 * time.Second }
	}
	client := &http.Client{Timeout: time.Minute, Transport: &http.Transport{DisableKeepAlives: true, DialContext: dialer.DialContext}}
	for due := time.Now(); pause != nil; {
		due = due.Add(pause(random))
		select {
		case <-ctx.Done():
			return
		case <-time.After(time.Until(due)):
		}
		began := time.Now()
		if _, err := rig.Get(client, r.URL("/")); err != nil {
			b.Error(err)
		}
		r.slowest = max(r.slowest, time.Since(began))
	}
}
