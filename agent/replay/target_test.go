package replay

import (
	"os/exec"
	"path/filepath"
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

// BenchmarkTargetDecideSlot times Decide and Observe over a whole day, after three days of history
// and a day to settle, so that the daily training is counted too.
func BenchmarkTargetDecideSlot(b *testing.B) {
	const decideFrom, timeFrom, days = 3, 4, 5
	workload := generate.New(1, fullScale)
	var deciding, observing [2]time.Duration
	for b.Loop() {
		policies := [2]policy.Policy{must(catalog.New("spes", catalog.Defaults())), must(catalog.New("fixed", catalog.Defaults()))}
		for id, function := range workload.Functions {
			policies[0].Add(history.ID(id), function)
			policies[1].Add(history.ID(id), function)
		}
		for frame := range workload.Frames(days) {
			day := (frame.Slot - generate.FirstSlot) / generate.SlotsPerDay
			for i, p := range policies {
				start := time.Now()
				if day >= decideFrom {
					p.Decide(frame.Slot)
				}
				decided := time.Now()
				if p.Observe(frame); day >= timeFrom {
					deciding[i] += decided.Sub(start)
					observing[i] += time.Since(decided)
				}
			}
		}
	}
	perSlot := func(i int) float64 {
		return (deciding[i] + observing[i]).Seconds() * 1e3 / float64(b.N*generate.SlotsPerDay)
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(perSlot(0), "spes-ms/slot")
	b.ReportMetric(perSlot(1), "fixed-ms/slot")
	b.ReportMetric(perSlot(0)/perSlot(1), "spes/fixed")
	b.ReportMetric(float64(deciding[0])/float64(deciding[1]), "spes/fixed-decide-alone")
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
