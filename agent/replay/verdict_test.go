package replay

import (
	"bytes"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/spf13/pflag"
	"pgregory.net/rapid"

	"github.com/spes/spes/agent/config"
	"github.com/spes/spes/agent/policy/budget"
	"github.com/spes/spes/agent/policy/catalog"
	"github.com/spes/spes/state/history"
)

// traffic spells four days of ten functions.
func traffic(called func(minute, id int) bool) string {
	log := []byte("timestamp,function\n")
	for minute := range 4 * minutesPerDay {
		for id := range 10 {
			if called(minute, id) {
				log = fmt.Appendf(log, "%d,f%d\n", 1731628800+60*minute+id, id)
			}
		}
	}
	return string(log)
}

func hourly() string { return traffic(func(minute, id int) bool { return minute%60 == 59-id }) }

func printed(log string, change func(*Command)) string {
	command := newCommand("-")
	change(&command)
	var out bytes.Buffer
	must(0, command.Run(strings.NewReader(log), &out, io.Discard))
	return out.String()
}

func TestTheVerdictLeads(t *testing.T) {
	// A keep-alive is warm for 11 minutes of each hour, and every call waits: 40 + 10*(8+36*11/60) MiB.
	out := printed(hourly(), func(c *Command) { c.Policies = []string{"spes"} })
	for _, want := range []string{
		"where always-on holds 800 MiB (82% less), and 0 of 240 calls would wait for a wake.\n", "Keep-alive of 10 minutes  186 MiB     240 (100.0%)",
		"Plain swap                138 MiB     240 (100.0%)", `    policy = "spes"`, "each function holds 80 MiB always on, 44 MiB warm and 8 MiB asleep, with swap on disk",
	} {
		if verdict, _, _ := strings.Cut(out, "Cold starts"); !strings.HasPrefix(out, "SPES would hold") || !strings.Contains(verdict, want) {
			t.Errorf("want %q above the table in\n%s", want, out)
		}
	}
	if strings.Contains(out, "\nfixed") || strings.Contains(out, "too short") {
		t.Errorf("a row that nobody asked for, or a false doubt:\n%s", out)
	}
}

func TestTheVerdictAdmitsItsLimits(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for want, log := range map[string]string{
		"Prediction does no better than a keep-alive on this traffic. Write in /etc/spes/config.toml:\n\n    policy = \"fixed\"": traffic(
			func(int, int) bool { return random.IntN(40) == 0 }),
		"too short to learn from":   cleanLog,
		"There is nothing to score": "timestamp,function,count\n0,a,1\n590,a,0\n",
		"coarser than a slot":       "timestamp,function,count\n0,a,5\n3600,a,5\n7200,a,5\n",
	} {
		if out := printed(log, func(*Command) {}); !strings.Contains(out, want) {
			t.Errorf("want %q in\n%s", want, out)
		}
	}
}

func TestAShortTraceGetsTheDefaultsFiguresAndNoAdvice(t *testing.T) {
	outcome := must(Simulate(must(readText(cleanLog)), Options{Settings: catalog.Defaults()}))
	if v := outcome.Verdict; v.Advice+v.Config != "" || v.Default.MemoryBytes != outcome.Results[0].HeldBytes || !strings.Contains(v.Headline, "hold "+mebibytes(v.Default.MemoryBytes)) {
		t.Errorf("got %+v", v)
	}
	if out := printed(cleanLog, func(*Command) {}); strings.Contains(out, "config.toml") || !strings.Contains(out, "Default (policy spes)") {
		t.Errorf("got %s", out)
	}
}

func TestTheVerdictListsItsFunctionsAsText(t *testing.T) {
	log := "timestamp,function,count\n0,\x1b[2Jbusy,1200\n"
	for id := range mostPrinted + 2 {
		log += fmt.Sprintf("60,f%d,2\n", id)
	}
	if out := printed(log, func(*Command) {}); !regexp.MustCompile(`(?s)Calls\n\\x1b\[2Jbusy +1,200\n.*\nand 3 more.* 6\n`).MatchString(out) {
		t.Errorf("got %s", out)
	}
}

func TestAPinnedFunctionSavesNothingAndNeverWaits(t *testing.T) {
	const start = history.Slot(28_000_000)
	var frames []history.Frame
	for slot := range history.Slot(240) {
		if frames = append(frames, history.Frame{Slot: start + slot}); slot%180 == 0 {
			frames[slot].Calls = []history.Call{{ID: 0, Count: 1}}
		}
	}
	var log strings.Builder
	must(0, WriteNodeLog(&log, time.Minute, []history.Function{{Name: "home/db", Since: start}}, []Footprint{{FullBytes: 500 << 20}}, []bool{true}, slices.Values(frames)))
	for _, bytes := range []int64{0, 100 << 20} {
		outcome := must(Simulate(must(readText(log.String())), Options{Settings: catalog.Defaults(), TrainDays: new(float64), Budget: budget.Settings{Bytes: bytes}}))
		if v := outcome.Verdict; !strings.Contains(v.Headline, "(no saving), and 0 of 2 calls") || v.PlainSwap.Waits > 0 || !v.Functions[0].Pinned ||
			slices.ContainsFunc(outcome.Results, func(r Result) bool { return r.ColdStarts > 0 || r.HeldBytes != 500<<20+agentBytes }) {
			t.Errorf("under a budget of %d: %+v", bytes, outcome)
		}
	}
}

func TestTheConfigOfAVerdictLoads(t *testing.T) {
	trace := must(readText(hourly()))
	for _, name := range []string{"spes", "hybrid-app"} {
		verdict := must(Simulate(trace, Options{Policies: []string{name}, Settings: catalog.Defaults(), Sweep: true})).Verdict
		file := filepath.Join(t.TempDir(), "config.toml")
		must(0, os.WriteFile(file, []byte(verdict.Config), 0o600))
		flags := pflag.NewFlagSet("", pflag.ContinueOnError)
		source := config.Bind(flags)
		must(0, flags.Set("config", file))
		settings := must(source.Load())
		again := must(Simulate(trace, Options{Policies: []string{settings.Policy}, Settings: settings.Policies()})).Results[0]
		if verdict.Best.Setting == "" || again.HeldBytes != verdict.Best.MemoryBytes || again.ColdStarts != verdict.Best.Waits {
			t.Errorf("%s gives %+v, not %+v", verdict.Config, again, verdict.Best)
		}
	}
}

func TestAnExportsMeasurementsFeedTheModel(t *testing.T) {
	const start = history.Slot(28_000_000)
	functions := []history.Function{{Name: "fn/busy", Since: start}, {Name: "fn/idle", Since: start}, {Name: "fn/late", Since: start + 75}}
	var frames []history.Frame
	for slot := start; slot < start+100; slot++ {
		frames = append(frames, history.Frame{Slot: slot, Calls: []history.Call{{ID: 0, Count: 1}}})
	}
	var log strings.Builder
	must(0, WriteMeasuredLog(&log, time.Minute, functions, []Footprint{{300 << 20, 33 << 20, 7 << 20}, {100 << 20, 0, 2 << 20}, {}}, slices.Values(frames)))
	for zram, lateAsleep := range map[bool]float64{false: 8, true: 8 + 0.39*72} {
		v := must(Simulate(must(readText(log.String())), Options{Policies: []string{"fixed"}, Settings: catalog.Defaults(), Zram: zram})).Verdict
		if v.AlwaysOn.MemoryBytes != (300+100+80/2)<<20 || math.Abs(v.KeepAlive.MemoryBytes/(1<<20)-(40+33+2+lateAsleep/2)) > 0.01 ||
			!strings.Contains(v.Caveats[1], "measured for 2 functions") {
			t.Errorf("zram %v: %+v", zram, v)
		}
	}
}

func TestEveryKeepAliveAtOnceAgreesWithThePolicy(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		log := "timestamp,function\n"
		for _, n := range rapid.SliceOfN(rapid.IntRange(0, 600), 1, 60).Draw(t, "calls") {
			log += fmt.Sprintf("%d,f%d\n", n/3*60, n%3)
		}
		trace, options := must(readText(log)), Options{Policies: []string{"fixed"}, Settings: catalog.Defaults()}
		options.Settings.Fixed.KeepAlive = rapid.IntRange(0, 40).Draw(t, "length")
		want, scoreFrom := must(Simulate(trace, options)).Verdict.KeepAlive, must(trace.split(nil))
		got := options.model(trace, scoreFrom).keepAlives(trace, scoreFrom)[options.Settings.Fixed.KeepAlive]
		if got.Waits != want.Waits || math.Abs(got.MemoryBytes-want.MemoryBytes) > 1 {
			t.Fatalf("got %+v, want %+v", got, want)
		}
	})
}

func TestCurvesFillTheirAxes(t *testing.T) {
	for want, values := range map[string][]float64{
		"[0 100 200 300]":        {0, 140, 350},
		"[910 920 930 940 950]":  {905, 950},
		"[30 100 300 1000 3000]": {30, 400, 9000},
		"[0 0.001 0.01 0.1 1]":   {0, 0.0002, 0.01, 1},
	} {
		if a := axisFor(values); fmt.Sprint(a.ticks) != want || a.place(values[0]) > 0.05 || a.place(slices.Max(values)) < 0.95 {
			t.Errorf("%v: ticks %v, want %s", values, a.ticks, want)
		}
	}
}

func TestTheReportLeadsWithTheVerdictAndFitsAPhone(t *testing.T) {
	file := filepath.Join(t.TempDir(), "report.html")
	long := strings.Repeat("w", 70) + "<img src=x>"
	out := printed(hourly()+"1731628800,"+long+"\n1731628800,"+strings.ToUpper(long), func(c *Command) { c.Policies, c.ReportFile = []string{"spes", "fixed"}, file })
	ctx, cancel := chromedp.NewExecAllocator(t.Context(), append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(needTool(t, "chromium")),
		chromedp.NoSandbox, chromedp.Flag("no-proxy-server", true), chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND"), chromedp.WSURLReadTimeout(2*time.Minute))...)
	defer cancel()
	ctx, cancel = chromedp.NewContext(ctx)
	defer cancel()
	must(0, chromedp.Do(ctx, chromedp.EmulateViewport(360, 740), chromedp.Navigate("file://"+file)))
	got := must(chromedp.Run(ctx, chromedp.Evaluate[string](`[
		document.querySelector("h1").innerText, document.documentElement.scrollWidth <= 360, document.images.length,
		document.querySelector("pre").getBoundingClientRect().bottom < 740, document.body.innerText.includes("<img src")].join()`)))
	if headline, _, _ := strings.Cut(out, "\n"); got != headline+",true,0,true,true" {
		t.Errorf("got %s", got)
	}
}

// A call waits if the working sets that were called since its last one, and its own, pass the room.
func TestPlainSwapKeepsWhatWasCalledLast(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		log, calls := "timestamp,function\n", rapid.SliceOfN(rapid.IntRange(0, 5), 4, 60).Draw(t, "calls")
		for minute, id := range calls {
			log += fmt.Sprintf("%d,f%d\n", 60*minute, id)
		}
		trace, fit, each := must(readText(log)), rapid.IntRange(1, 6).Draw(t, "working sets that fit"), Assumed(assumedFullBytes, false)
		scoreFrom, want := must(trace.split(nil)), int64(0)
		for minute := int(scoreFrom); minute < len(calls) && fit < len(trace.Functions); minute++ {
			since, last := map[int]bool{}, minute-1
			for ; last >= 0 && calls[last] != calls[minute]; last-- {
				since[calls[last]] = true
			}
			if last < 0 || len(since) >= fit {
				want++
			}
		}
		bytes := int64(len(trace.Functions))*each.AsleepBytes + int64(fit)*(each.WarmBytes-each.AsleepBytes) + 1<<20
		if got := (Options{}).model(trace, scoreFrom).plainSwap(trace, scoreFrom, float64(bytes)); got.Waits != want {
			t.Fatalf("got %+v, want %d waits", got, want)
		}
	})
}
