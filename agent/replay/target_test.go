package replay

import (
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"syscall"
	"testing"
	"time"

	"github.com/spes/spes/agent/policy"
	"github.com/spes/spes/agent/policy/catalog"
	"github.com/spes/spes/agent/replay/generate"
	"github.com/spes/spes/state/history"
)

// fullScale is the number of functions in the whole Azure Functions Trace 2019.
const fullScale = 83_137

// contender is a policy, and the time that it has taken.
type contender struct {
	policy.Policy
	deciding, total time.Duration
}

func newContender(name string, functions []history.Function) *contender {
	c := &contender{Policy: must(catalog.New(name, catalog.Defaults()))}
	for id, function := range functions {
		c.Add(history.ID(id), function)
	}
	return c
}

func (c *contender) millisecondsPerSlot() float64 {
	return c.total.Seconds() * 1e3 / generate.SlotsPerDay
}

// race times Decide and Observe over a whole day, after three days of history and one to settle,
// so that the daily training is counted too.
func race(workload *generate.Workload, contenders ...*contender) {
	const decideFrom, timeFrom, days = 3, 4, 5
	for frame := range workload.Frames(days) {
		day := (frame.Slot - generate.FirstSlot) / generate.SlotsPerDay
		for _, c := range contenders {
			start := time.Now()
			if day >= decideFrom {
				c.Decide(frame.Slot)
			}
			deciding := time.Since(start)
			if c.Observe(frame); day >= timeFrom {
				c.deciding, c.total = c.deciding+deciding, c.total+time.Since(start)
			}
		}
	}
}

func BenchmarkTargetDecideSlot(b *testing.B) {
	workload := generate.New(1, fullScale)
	var spes, fixed *contender
	for b.Loop() {
		spes, fixed = newContender("spes", workload.Functions), newContender("fixed", workload.Functions)
		race(workload, spes, fixed)
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(spes.millisecondsPerSlot(), "spes-ms/slot")
	b.ReportMetric(fixed.millisecondsPerSlot(), "fixed-ms/slot")
	b.ReportMetric(float64(spes.total)/float64(fixed.total), "spes/fixed")
	b.ReportMetric(float64(spes.deciding)/float64(fixed.deciding), "spes/fixed-decide-alone")
}

// BenchmarkTargetDecideAmongSilent gives spes the same calls with and without nine times as many
// functions that are never called. Work that follows what is due makes the ratio 1.
func BenchmarkTargetDecideAmongSilent(b *testing.B) {
	workload := generate.New(1, fullScale/10)
	var crowded, alone *contender
	for b.Loop() {
		crowded, alone = newContender("spes", generate.New(1, fullScale).Functions), newContender("spes", workload.Functions)
		race(workload, crowded, alone)
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(crowded.total)/float64(alone.total), "crowded/alone")
}

func buildBinary(b *testing.B) string {
	binary := filepath.Join(b.TempDir(), "spes")
	if out, err := exec.Command("go", "build", "-o", binary, "../../cmd/spes").CombinedOutput(); err != nil {
		b.Fatalf("%v: %s", err, out)
	}
	return binary
}

// usage adds up what processes took.
type usage struct {
	wall, cpu time.Duration
	peakBytes int64
}

func (u *usage) run(b *testing.B, name string, args ...string) {
	command := exec.Command(name, args...)
	start := time.Now()
	if err := command.Run(); err != nil {
		b.Fatalf("%s: %v", command, err)
	}
	u.wall += time.Since(start)
	u.cpu += command.ProcessState.UserTime() + command.ProcessState.SystemTime()
	u.peakBytes = max(u.peakBytes, command.ProcessState.SysUsage().(*syscall.Rusage).Maxrss<<10)
}

func BenchmarkTargetSimulateRealTrace(b *testing.B) {
	const rounds = 5
	folder := sharedTrace(b, "azure2019-12d")
	binary, files := buildBinary(b), must(filepath.Glob(filepath.Join(folder, "*.gz")))
	var simulate, gunzip usage
	for b.Loop() {
		for range rounds {
			simulate.run(b, binary, "simulate", folder, "--policy", "spes", "--train-days", "10")
			gunzip.run(b, "gzip", append([]string{"-dc"}, files...)...)
		}
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(simulate.wall.Seconds()*1e3/float64(b.N*rounds), "simulate-ms")
	b.ReportMetric(gunzip.wall.Seconds()*1e3/float64(b.N*rounds), "gzip-ms")
	b.ReportMetric(float64(simulate.wall)/float64(gunzip.wall), "simulate/gzip")
	b.ReportMetric(float64(simulate.cpu)/float64(gunzip.cpu), "simulate/gzip-cpu")
}

func BenchmarkTargetSimulateFullScale(b *testing.B) {
	binary, fullFolder, tenthFolder := buildBinary(b), b.TempDir(), b.TempDir()
	must(0, generate.New(1, fullScale).WriteDays(fullFolder, 14))
	must(0, generate.New(1, fullScale/10).WriteDays(tenthFolder, 14))
	// A child's peak starts at its parent's, which an earlier benchmark may have raised.
	debug.FreeOSMemory()
	must(0, os.WriteFile("/proc/self/clear_refs", []byte("5"), 0))
	var full, tenth usage
	for b.Loop() {
		tenth.run(b, binary, "simulate", tenthFolder, "--policy", "spes", "--train-days", "12")
		full.run(b, binary, "simulate", fullFolder, "--policy", "spes", "--train-days", "12")
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(full.wall.Seconds()/float64(b.N), "full-s")
	b.ReportMetric(tenth.wall.Seconds()/float64(b.N), "tenth-s")
	b.ReportMetric(float64(full.wall)/float64(tenth.wall), "full/tenth")
	b.ReportMetric(float64(full.cpu)/float64(tenth.cpu), "full/tenth-cpu")
	b.ReportMetric(float64(full.peakBytes)/1e6, "peak-MB")
	b.ReportMetric(float64(full.cpu)/float64(full.wall), "cores")
}
