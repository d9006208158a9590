package agent

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/agent/config"
	"github.com/spes/spes/agent/lifecycle"
	"github.com/spes/spes/state/history"
)

func expectText(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("want %q in:\n%s", part, text)
		}
	}
}

func (n *fakeNode) statusText() string {
	var text strings.Builder
	_ = n.Status().Print(&text)
	return text.String()
}

func (n *fakeNode) explainText(name string) string {
	explanation, err := n.Explain(name)
	if err != nil {
		return err.Error()
	}
	var text strings.Builder
	_ = explanation.Print(&text)
	return text.String()
}

func TestSavedIsNetOfSwapInRAMShimsAndTheAgent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newFakeNode(t, defaults)
		busy, replica, sleeper := n.deploy("fn/busy"), n.deploy("fn/busy"), n.deploy("fn/sleeper")
		busy.trimmed, replica.trimmed, sleeper.shim = 80<<20, 70<<20, 4<<20
		// Half of what is in swap is not the functions'.
		n.memory.SwapUsed, n.memory.SwapRAM = 500<<20, 200<<20
		for range 30 {
			busy.call()
			n.pass(1)
		}
		status := n.Status()
		want := api.Memory{WarmBytes: 304 << 20, HeldBytes: 54 << 20, SwapRAMBytes: 100 << 20, AgentBytes: 30 << 20, FreedBytes: 120 << 20}
		if f := status.Functions[0]; status.Memory != want || f.MemoryBytes != 50<<20 || f.WarmMemoryBytes != 200<<20 || f.Replicas != 2 {
			t.Errorf("%+v\n%+v", status.Memory, f)
		}
		expectText(t, n.statusText(), "SPES holds 184 MiB where always-on would hold 304 MiB (39% less), and 0 of 30 calls waited for a wake.")
		n.restartAfter(0)
		if awake, asleep := n.byName["fn/busy"].WorkingSetBytes, n.byName["fn/sleeper"].AsleepBytes; awake != 110<<20 || asleep != 44<<20 {
			t.Errorf("the store has %d MiB awake and %d asleep", awake>>20, asleep>>20)
		}
	})
}

func TestBudgetLeavesOutWhatIsInSwap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newFakeNode(t, func(c *config.Config) {
			c.Policy = "fixed"
			_ = c.MemoryBudget.UnmarshalText([]byte("50MiB"))
		})
		first, second := n.deploy("fn/first"), n.deploy("fn/second")
		first.trimmed, second.trimmed = 80<<20, 80<<20
		first.call()
		second.call()
		if n.pass(3); first.asleep || second.asleep {
			t.Fatal("40 MiB did not fit in 50")
		}
		second.trimmed = 60 << 20
		if n.pass(1); first.asleep == second.asleep {
			t.Errorf("with 60 MiB held, asleep: %t and %t", first.asleep, second.asleep)
		}
	})
}

func TestDryRunEstimatesAndRecordsNothingThatDidNotHappen(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		run := func(dry bool) *fakeNode {
			n := newFakeNode(t, func(c *config.Config) { c.DryRun = dry })
			timer := n.deploy("fn/timer")
			n.pass(15)
			n.runTimer(timer, 30, 11)
			n.runTimer(timer, 15, 1)
			return n
		}
		live, n := run(false).Status().Functions[0], run(true)
		status := n.Status()
		f := status.Functions[0]
		if e := f.Estimate; live.ColdStarts == 0 || e.ColdStarts != live.ColdStarts || e.KeepAliveColdStarts != live.KeepAliveColdStarts ||
			len(e.LastWaits) != int(e.ColdStarts) || e.FreedBytes <= 45<<20 || e.FreedBytes >= 90<<20 || status.Estimate.FreedBytes != e.FreedBytes-30<<20 {
			t.Errorf("the estimate is %+v, and a real run had %+v", e, live)
		}
		expectText(t, n.statusText(), "Estimate: SPES would hold", "would evict")
		expectText(t, n.explainText("timer"), "Estimate (this is a dry run)", "would have waited came at")
		expectText(t, n.Timeline().Functions["fn/timer"], string(api.MarkWouldSleep))

		n.settings.DryRun = false
		n.restartAfter(0)
		stored := n.byName["fn/timer"].Counters
		if status.Memory.FreedBytes != 0 || stored.Invocations != 12 || stored.KeepAliveColdStarts+stored.ColdStarts+stored.PreloadsUsed != 0 ||
			stored.WorkingSetBytes+stored.AsleepBytes != 0 || n.Status().Estimate != nil {
			t.Errorf("freed %d, stored %+v", status.Memory.FreedBytes, stored)
		}
	})
}

func TestStatusSaysWhyLittleIsFreed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newFakeNode(t, defaults)
		n.deploy("shop/cart").noSwap = "its swap limit is 0"
		n.deploy("shop/free")
		expectText(t, n.statusText(), "WARNING: almost nothing can be freed from shop/cart: its swap limit is 0")
		expectText(t, n.explainText("cart"), "Sleep frees little of that, because its swap limit is 0.")
		n.memory.SwapFree = 0
		expectText(t, n.statusText(), "WARNING: there is no free swap", "spes-swap", "spes-zram")
	})
}

func TestExplainSpeaksPlainly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newFakeNode(t, defaults)
		n.deploy("fn/resize").call()
		expectText(t, n.explainText("resize"), "It has had 1 call and 0 cold starts.", "stop: only on request", "This was the policy's view at")
		expectText(t, n.explainText("rezise"), `did you mean "resize"?`)
		expectText(t, n.explainText("fn/resiz"), `did you mean "fn/resize"?`)
		expectText(t, n.explainText("invoice"), "spes status lists them")
	})
}

func TestOutlookPromisesOnlyWhatCanHappen(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		flip := func(name string) bool { return rapid.Bool().Draw(t, name) }
		refusal := rapid.SampledFrom([]string{"", "it is pinned"})
		clock := systemClock(time.Minute)
		slot := clock.slotNow()
		later := rapid.SampledFrom([]history.Slot{0, slot, slot + 3, slot + 1000})
		s := situation{
			view: lifecycle.Snapshot{
				State: rapid.SampledFrom(mostAwakeFirst).Draw(t, "state"), Wanted: flip("wanted"), Held: flip("held"), Leaving: flip("leaving"),
				Labels: lifecycle.Labels{Evict: rapid.SampledFrom([]lifecycle.Depth{lifecycle.DepthAuto, lifecycle.DepthHibernate}).Draw(t, "evict")},
			},
			noHibernate: refusal.Draw(t, "hibernate"), noStop: refusal.Draw(t, "stop"), clock: clock, slot: slot,
			nextCall: later.Draw(t, "next"), keepUntil: later.Draw(t, "keep"), called: flip("called"), loaded: flip("loaded"),
			dryRun: flip("dry"), keepWarm: flip("keep warm"), noRoom: flip("no room"), stopAfter: rapid.SampledFrom([]int{0, 60}).Draw(t, "stop after"),
		}
		reason, next := s.outlook()
		warm := s.view.State == lifecycle.Warm
		for promise, possible := range map[string]bool{
			"sleeps":               warm && s.noHibernate == "" && !s.dryRun,
			"Then it sleeps":       !s.keepWarm,
			"due to sleep":         !s.view.Wanted,
			"stays warm":           warm && (s.view.Wanted || s.dryRun || s.noHibernate != ""),
			"policy keeps it warm": s.view.Wanted && s.loaded,
			"may preload":          s.view.State.Asleep() && s.nextCall > slot && !s.noRoom,
			"it is stopped":        s.stopAsked() && s.noStop == "" && s.nextCall != slot+3,
		} {
			if strings.Contains(reason+next, promise) && !possible {
				t.Fatalf("%q cannot be: %s. %s", promise, reason, next)
			}
		}
	})
}
