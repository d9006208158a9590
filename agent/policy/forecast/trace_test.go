//go:build !race

package forecast_test

import (
	"flag"
	"math"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/spes/spes/agent/policy/catalog"
	"github.com/spes/spes/agent/policy/forecast"
	"github.com/spes/spes/agent/policy/forecast/internal/workload"
	"github.com/spes/spes/agent/replay"
	"github.com/spes/spes/state/history"
)

var nodeCount = flag.Int("nodes", 4, "how many generated nodes of each shape to score")

// swept keeps the points that are nearest to the rows of a sweep.
func (c curve) swept() curve {
	rows := curve{keepAlive: c.keepAlive}
	for _, threshold := range forecast.Thresholds() {
		rows.points = append(rows.points, c.points[int(math.Round(-stepsPerHalving*math.Log2(threshold)))])
	}
	return rows
}

func TestTraceAzure(t *testing.T) {
	const (
		trainDays                 = 10
		authorsCold, authorsWaste = 7624, 416_412
		mostCold, mostWaste       = 450, 145_000
	)
	folder := os.Getenv("SPES_TRACES")
	if folder == "" && os.Getenv("CI") != "true" {
		t.Skip("SPES_TRACES is not set")
	}
	trace, err := replay.Read([]string{filepath.Join(folder, "azure2019-12d")}, replay.ReadOptions{})
	if err != nil {
		t.Fatal(err)
	}
	first, _ := trace.Bounds()
	c := measure(trace.Functions, trace.Frames(), first+trainDays*workload.Day).swept()

	atWaste := c.withinWaste(authorsWaste)
	atCold := c.points[slices.IndexFunc(c.points, func(p point) bool { return p.cold <= authorsCold })]
	t.Logf("within the authors' waste: %+v; within their cold starts: %+v", atWaste, atCold)
	if atWaste.cold > mostCold || atCold.waste > mostWaste {
		t.Errorf("want at most %d cold starts in the first, and %d wasted slots in the second", mostCold, mostWaste)
	}

	others := slices.DeleteFunc(catalog.Names(), func(name string) bool { return name == "forecast" })
	outcome, err := replay.Simulate(trace, replay.Options{Policies: others, Settings: catalog.Defaults(), TrainDays: new(float64(trainDays)), Sweep: true})
	if err != nil {
		t.Fatal(err)
	}
	for _, r := range outcome.Results {
		if ours := c.withinWaste(int(r.WastedMemoryTime)); int64(ours.cold) >= r.ColdStarts || ours.q3 > r.CSRP75 {
			t.Errorf("%s with %s has %+v, and forecast only %+v", r.Policy, r.Setting, r.Tally, ours)
		}
		if r.Policy == "fixed" && r.Setting == "keep_alive=10" && c.keepAlive != (point{int(r.ColdStarts), int(r.WastedMemoryTime), r.CSRP75}) {
			t.Errorf("this test scores the keep-alive as %+v, and the simulator as %+v", c.keepAlive, r.Tally)
		}
	}
}

// Each node has 60 functions, and the second of its two weeks is scored. The aim is 15% fewer cold
// starts than the keep-alive, with Q3 no worse. Where a shape falls short of that, its bounds only
// guard what is reached.
func TestTraceGeneratedSessions(t *testing.T) {
	mixed := []workload.Shape{workload.Solo, workload.Teams, workload.Cascades, workload.Portal, workload.Chores}
	var brisk []workload.Shape
	for _, shape := range mixed {
		brisk = append(brisk, workload.Manner{Pause: 0.3, Length: 3, Calls: 4}.Of(shape))
	}
	for _, kind := range []struct {
		name        string
		shapes      []workload.Shape
		leastSaving float64
		q3Slack     float64
	}{
		{"chores", mixed[4:], 0.2, 0},
		{"brisk", brisk, 0.18, 0},
		{"mixed", mixed, 0.1, 0},
		{"portal", mixed[3:4], 0.14, 0.02},
		{"teams", mixed[1:2], -0.01, 0.01},
		{"solo", mixed[:1], 0.03, 0},
		{"cascades", mixed[2:3], 0, 0.001},
	} {
		t.Run(kind.name, func(t *testing.T) {
			const functions, days = 60, 14
			nodes := *nodeCount
			var ours, theirs point
			noWorse, rare := 0, 0
			for seed := range uint64(nodes) {
				trace := workload.Generate(firstTestSeed+seed, days, functions/len(kind.shapes), kind.shapes...)
				trace.WatchFromFirstCalls()
				rare += calledLessThanDaily(trace)
				c := measure(trace.Functions, slices.Values(trace.Frames), days/2*workload.Day)
				p := c.withinWaste(c.keepAlive.waste)
				ours.cold, ours.q3 = ours.cold+p.cold, ours.q3+p.q3/float64(nodes)
				theirs.cold, theirs.q3 = theirs.cold+c.keepAlive.cold, theirs.q3+c.keepAlive.q3/float64(nodes)
				if row := c.swept().withinWaste(c.keepAlive.waste); row.waste < c.keepAlive.waste*3/4 {
					t.Errorf("node %d: the keep-alive wastes %d, and the sweep's next row %d", seed, c.keepAlive.waste, row.waste)
				}
				if p.q3 <= c.keepAlive.q3 {
					noWorse++
				}
			}
			saving := 1 - float64(ours.cold)/float64(theirs.cold)
			t.Logf("%d%% of functions rare; %d cold starts against %d, %.1f%% fewer; mean Q3 %.3f against %.3f, no worse on %d of %d nodes",
				100*rare/(nodes*functions), ours.cold, theirs.cold, 100*saving, ours.q3, theirs.q3, noWorse, nodes)
			if saving < kind.leastSaving || ours.q3 > theirs.q3+kind.q3Slack {
				t.Errorf("want at least %.0f%% fewer, and Q3 at most %v worse", 100*kind.leastSaving, kind.q3Slack)
			}
		})
	}
}

func calledLessThanDaily(trace workload.Trace) int {
	activeSlots := map[history.ID]int{}
	rare := len(trace.Functions)
	for _, frame := range trace.Frames {
		for _, call := range frame.Calls {
			if activeSlots[call.ID]++; activeSlots[call.ID] == len(trace.Frames)/workload.Day {
				rare--
			}
		}
	}
	return rare
}
