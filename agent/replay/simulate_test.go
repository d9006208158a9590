package replay

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/spes/spes/agent/policy"
	"github.com/spes/spes/agent/policy/budget"
	"github.com/spes/spes/agent/policy/catalog"
	"github.com/spes/spes/agent/replay/generate"
	"github.com/spes/spes/internal/words"
	"github.com/spes/spes/state/history"
)

func newCommand(paths ...string) Command {
	return Command{Paths: paths, Options: Options{Settings: catalog.Defaults()}}
}

func TestScoresOfAWorkedExample(t *testing.T) {
	// With a keep-alive of 2, a is cold in minutes 1 and 7, and idle in 3, 4 and 8.
	trace := must(readText("function,1,2,3,4,5,6,7,8\na,3,1,0,0,0,0,4,0\nb,0,0,0,0,0,0,0,1\nunused,0,0,0,0,0,0,0,0\n"))
	options := Options{Policies: []string{"fixed"}, Settings: catalog.Defaults(), TrainDays: new(0.0)}
	options.Settings.Fixed.KeepAlive = 2
	got := must(Simulate(trace, options)).Results[0]
	tally := Tally{Functions: 2, Invocations: 9, ColdStarts: 3, WastedMemoryTime: 3, CSRP75: 0.8125}
	want := Result{
		Policy: "fixed", Tally: tally, CSRP50: 0.625, CSRP90: 0.925, AlwaysCold: 0.5, MeanMemory: 7.0 / 8, EMCR: 4.0 / 7,
		// a is warm in 6 slots and asleep in 2, b warm in 1 and asleep in 7, and the third always asleep.
		HeldBytes:       agentBytes + ((6+1)*44+(2+7+8)*8)<<20/8,
		DecisionSeconds: got.DecisionSeconds, Categories: []Category{{"keep-alive", tally}}, rates: []float64{0.25, 1},
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}

func TestScoreboardAgreesWithCountingEverySlot(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		board := newScoreboard(make([]bool, 3), nil)
		var loaded [3]bool
		var cold, waste int64
		for slot := range 30 {
			scored := slot >= 5
			var frame history.Frame
			for id := range history.ID(3) {
				if scored && rapid.Bool().Draw(t, "change") {
					loaded[id] = rapid.Bool().Draw(t, "load")
					board.apply([]policy.Change{{ID: id, Load: loaded[id]}})
				}
				called := rapid.Bool().Draw(t, "called")
				if scored && called && !loaded[id] {
					cold++
				} else if scored && !called && loaded[id] {
					waste++
				}
				if called {
					frame.Calls, loaded[id] = append(frame.Calls, history.Call{ID: id, Count: 1}), true
				}
			}
			board.observe(frame, scored)
		}
		if r := board.result(3, func(history.ID) string { return "" }); r.ColdStarts != cold || r.WastedMemoryTime != waste {
			t.Fatalf("%+v, want %d cold and %d wasted", r.Tally, cold, waste)
		}
	})
}

func TestRowsThatShareAPassScoreAsIfAlone(t *testing.T) {
	log, random := "timestamp,function\n", rand.New(rand.NewPCG(1, 1))
	for minute := range 400 {
		// The later functions appear while the slots are being scored.
		for id := range 1 + minute/40 {
			if random.IntN(3+4*id) == 0 {
				log += fmt.Sprintf("%d,f%d\n", 1_700_006_400+60*minute, id)
			}
		}
	}
	trace := must(readText(log))
	for _, limit := range []budget.Settings{{}, {Bytes: 512 << 20}} {
		options := Options{Policies: []string{"forecast"}, Settings: catalog.Defaults(), Budget: limit, Sweep: true}
		rows := must(Simulate(trace, options)).Results
		if rows[0].ColdStarts <= rows[len(rows)-1].ColdStarts {
			t.Fatalf("no trade-off between %+v and %+v", rows[0].Tally, rows[len(rows)-1].Tally)
		}
		for i, point := range must(catalog.Sweep("forecast", options.Settings)) {
			options.Settings, options.Sweep = point.Settings, false
			alone := must(Simulate(trace, options)).Results[0]
			if alone.Setting, alone.DecisionSeconds = point.Label, rows[i].DecisionSeconds; !reflect.DeepEqual(rows[i], alone) {
				t.Errorf("in a sweep %+v\nalone %+v", rows[i], alone)
			}
		}
	}
}

func TestSplit(t *testing.T) {
	const midnight = generate.FirstSlot
	for _, test := range []struct {
		observed  stretches
		trainDays *float64
		want      history.Slot
	}{
		{stretches{{0, 14 * 1440}}, nil, 12 * 1440},
		{stretches{{0, 12 * 1440}}, nil, 10 * 1440},
		{stretches{{0, 2 * 1440}}, nil, 1440},
		{stretches{{480, 960}}, nil, 720},
		{stretches{{5, 6}}, nil, 5},
		{stretches{{0, 4000}, {90_000, 90_010}}, nil, 2005},
		{stretches{{1000, 3000}}, new(1.0), 1440},
	} {
		trace := Trace{Slot: time.Minute}
		for _, s := range test.observed {
			trace.observed = append(trace.observed, stretch{midnight + s.from, midnight + s.until})
		}
		if got := must(trace.split(test.trainDays)) - midnight; got != test.want {
			t.Errorf("%v is split at %d, want %d", test.observed, got, test.want)
		}
	}
}

// recorder notes by name what a policy was told, and decided, up to one slot's decision.
type recorder struct {
	policy.Policy
	until history.Slot
	names []string
	past  bool
	notes []string
}

func (r *recorder) Add(id history.ID, function history.Function) {
	if r.names = append(r.names, function.Name); !r.past {
		r.notes = append(r.notes, "add "+function.Name)
	}
	r.Policy.Add(id, function)
}

func (r *recorder) Weigh(id history.ID, cost policy.Cost) { r.Policy.(policy.Weigher).Weigh(id, cost) }

func (r *recorder) Decide(slot history.Slot) []policy.Change {
	changes := r.Policy.Decide(slot)
	if !r.past {
		note := "decide"
		for _, change := range changes {
			note += map[bool]string{true: " +", false: " -"}[change.Load] + r.names[change.ID]
		}
		r.notes, r.past = append(r.notes, note), slot == r.until
	}
	return changes
}

func TestTheFutureNeverChangesADecision(t *testing.T) {
	const scoreFrom, fork = generate.FirstSlot + 1000, generate.FirstSlot + 1700
	workload := generate.New(7, 30)
	// From the fork on, one version has other calls, new functions among them, and ends sooner.
	version := func(altered bool) *Trace {
		log := []byte("timestamp,function,app,owner\n")
		random := rand.New(rand.NewPCG(1, 2))
		for frame := range workload.Frames(2) {
			for _, call := range frame.Calls {
				f := workload.Functions[call.ID]
				if altered && frame.Slot >= fork {
					if f = workload.Functions[random.IntN(30)]; random.IntN(4) == 0 {
						f.Name = "a-new-" + f.Name
					}
				}
				if !altered || frame.Slot < fork+200 {
					log = frame.Slot.Start(time.Minute).AppendFormat(log, time.RFC3339)
					log = append(log, ","+f.Name+","+f.App+","+f.Owner+"\n"...)
				}
			}
		}
		return must(readText(string(log)))
	}
	traces := []*Trace{version(false), version(true)}
	for _, name := range catalog.Names() {
		for _, limit := range []int64{0, 12 * assumedFullBytes} {
			options := Options{Budget: budget.Settings{Bytes: limit}}
			var notes [2][]string
			var scores [2]Tally
			for i, trace := range traces {
				r := &recorder{Policy: budget.New(must(catalog.New(name, catalog.Defaults())), options.Budget), until: fork}
				scores[i] = run(trace, []policy.Policy{r}, scoreFrom, must(options.costs(trace)), options.model(trace, scoreFrom), func() {})[0].Tally
				notes[i] = r.notes
			}
			if !slices.Equal(notes[0], notes[1]) {
				t.Errorf("%s with a budget of %d saw the future", name, limit)
			}
			if scores[0] == scores[1] || !strings.Contains(strings.Join(notes[0], ""), " -") {
				t.Errorf("%s with a budget of %d was not put to the test", name, limit)
			}
		}
	}
}

func TestBudgetAndSizes(t *testing.T) {
	folder := folderOf(t, map[string]string{
		"in.csv":    "function,1,2,3,4\nfn/small,1,1,1,1\nfn/large,1,1,1,1\nfn/vip,1,1,1,1\n",
		"sizes.csv": "Function;Memory (MB);Wake latency;Priority\nsmall;10,5;0,4 s;\nlarge;1 GiB;;0\nfn/vip;80;450ms;3\ngone;1;;\n",
	})
	command := newCommand(filepath.Join(folder, "in.csv"))
	command.Policies, command.JSON = []string{" Fixed"}, true
	command.MemoryBudget, command.SizesFile = "100MB", filepath.Join(folder, "sizes.csv")
	var out, notes bytes.Buffer
	must(0, command.Run(nil, &out, &notes))
	var outcome struct {
		Results []struct {
			Policy string `json:"policy"`
			Cold   int    `json:"cold_starts"`
			Peak   int64  `json:"peak_planned_bytes"`
		} `json:"results"`
	}
	must(0, json.Unmarshal(out.Bytes(), &outcome))
	if r := outcome.Results[0]; r.Policy != "fixed" || r.Cold != 2 || r.Peak != 90.5*(1<<20) {
		t.Errorf("got %+v, want only the large function cold, twice", r)
	}
	if !strings.Contains(notes.String(), `"gone"`) {
		t.Errorf("notes: %s", &notes)
	}
}

func TestTheConfigurationApplies(t *testing.T) {
	// Under a keep-alive of 10 both functions are cold at their second call, unless kept warm.
	const log = "timestamp,function\n0,a\n0,b\n1200,a\n1200,b\n"
	for _, test := range []struct {
		configured budget.Settings
		flag, note string
		want       budget.Settings
		cold       int64
	}{
		{budget.Settings{Bytes: assumedFullBytes, KeepWarm: true}, "", "memory_budget of 80 MiB applies", budget.Settings{Bytes: assumedFullBytes, KeepWarm: true}, 1},
		{budget.Settings{Bytes: assumedFullBytes, KeepWarm: true}, "1GB", "each function takes 80 MiB", budget.Settings{Bytes: 1 << 30, KeepWarm: true}, 0},
		{budget.Settings{Bytes: assumedFullBytes, KeepWarm: true}, "0", "keep_warm is left out", budget.Settings{}, 2},
		{budget.Settings{}, "", "is for slots of 10s, but those replayed are of 1m0s", budget.Settings{}, 2},
	} {
		command := newCommand("-")
		command.Policies, command.JSON, command.Settings.Slot = []string{"fixed"}, true, 10*time.Second
		command.Budget, command.MemoryBudget = test.configured, test.flag
		var out, notes bytes.Buffer
		must(0, command.Run(strings.NewReader(log), &out, &notes))
		var got Outcome
		must(0, json.Unmarshal(out.Bytes(), &got))
		applied := budget.Settings{Bytes: got.Trace.MemoryBudgetBytes, KeepWarm: got.Trace.KeepWarm}
		if applied != test.want || got.Results[0].ColdStarts != test.cold || !strings.Contains(notes.String(), test.note) {
			t.Errorf("%+v: got %+v, %d cold starts and %q", test, applied, got.Results[0].ColdStarts, &notes)
		}
	}
}

func TestBadCommands(t *testing.T) {
	sizes := func(rows string) func(*Command) {
		return func(c *Command) {
			c.SizesFile = filepath.Join(folderOf(t, map[string]string{"s.csv": "function,memory,wake,priority\n" + rows}), "s.csv")
		}
	}
	for want, spoil := range map[string]func(*Command){
		"the trace is shorter":         func(c *Command) { c.TrainDays = new(1.0) },
		"not between 0 and":            func(c *Command) { c.TrainDays = new(-1.0) },
		`unknown policy "lru"`:         func(c *Command) { c.Policies = []string{"lru"} },
		"--memory-budget: \"2\" needs": func(c *Command) { c.MemoryBudget = "2" },
		"looks like a trace":           func(c *Command) { c.ReportFile = "d01.csv" },
		"is no file":                   func(c *Command) { c.ReportFile = t.TempDir() },
		"not a directory":              func(c *Command) { c.ReportFile = filepath.Join(os.DevNull, "r.html") },
		"no such file":                 func(c *Command) { c.ReportFile = filepath.Join(t.TempDir(), "no", "r.html") },
		"needs a unit":                 sizes("a,128\n"),
		`line 2, column 3 ("wake")`:    sizes("a,1MB,450\n"),
		`column 4 ("priority")`:        sizes("a,1MB,,high\n"),
		"listed before":                sizes("a,1MB\na,2MB\n"),
		"code page":                    sizes("caf\xe9,1MB\n"),
		"names none":                   sizes("z,1MB\n"),
	} {
		command := newCommand("-")
		spoil(&command)
		if err := command.Run(strings.NewReader(cleanLog), io.Discard, io.Discard); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestReportIsSelfContained(t *testing.T) {
	// The second trace has no call to score, and so nothing to plot.
	for _, log := range []string{youngNode(), "timestamp,function,count\n0,a,0\n"} {
		command := newCommand("-")
		command.ReportFile, command.Sweep = filepath.Join(t.TempDir(), "report.html"), true
		var table bytes.Buffer
		must(0, command.Run(strings.NewReader(log), &table, io.Discard))
		page := string(must(os.ReadFile(command.ReportFile)))
		if got, want := strings.Count(page, "<polyline"), 3*len(catalog.Names()); got != want {
			t.Errorf("%d curves, want %d", got, want)
		}
		for _, unwanted := range []string{"NaN", "Inf", "ZgotmplZ", "src=", "href=", "<script"} {
			if strings.Contains(page, unwanted) {
				t.Errorf("the page holds %q", unwanted)
			}
		}
		if !strings.Contains(page, "keep_alive=120") || !strings.Contains(table.String(), "keep_alive=120") {
			t.Error("the sweep is missing")
		}
	}
}

func sharedTrace(t testing.TB, name string) string {
	folder := os.Getenv("SPES_TRACES")
	if folder == "" && os.Getenv("CI") == "true" {
		t.Fatal("SPES_TRACES is not set")
	} else if folder == "" {
		t.Skip("SPES_TRACES is not set")
	}
	return filepath.Join(folder, name)
}

func TestTraceFixedGivesTheReferenceFigures(t *testing.T) {
	trace := must(Read([]string{sharedTrace(t, "azure2019-12d")}, ReadOptions{}))
	r := must(Simulate(trace, Options{Policies: []string{"fixed"}, Settings: catalog.Defaults(), TrainDays: new(10.0)})).Results[0]
	got := []string{words.Number(r.ColdStarts), words.Number(r.WastedMemoryTime), rate(r.CSRP75), percent(r.NeverCold), percent(r.AlwaysCold)}
	if want := []string{"15,121", "620,272", "0.938", "41.3%", "23.4%"}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestTraceOfEightHoursKeepsEveryInvocation(t *testing.T) {
	trace := must(Read([]string{sharedTrace(t, "azure2019-8h")}, ReadOptions{}))
	outcome := must(Simulate(trace, Options{Policies: []string{"fixed"}, Settings: catalog.Defaults(), TrainDays: new(0.0)}))
	if got := outcome.Results[0].Invocations; got != 3_037_902 || outcome.Trace.ScoredSlots != 480 {
		t.Errorf("%d invocations in %+v", got, outcome.Trace)
	}
}
