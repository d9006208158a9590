package agent

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/spes/spes/agent/config"
	"github.com/spes/spes/agent/policy/catalog"
	"github.com/spes/spes/agent/replay"
	"github.com/spes/spes/state"
	"github.com/spes/spes/state/history"
)

func defaults(*config.Config) {}

func (n *fakeNode) export() *bytes.Buffer {
	var log bytes.Buffer
	if err := n.Export(&log); err != nil {
		n.t.Fatal(err)
	}
	return &log
}

func (n *fakeNode) category(name string) string {
	explanation, err := n.Explain(name)
	if err != nil {
		n.t.Fatal(err)
	}
	return explanation.Function.Category
}

// runTimer calls a function every period slots, and returns how many of the calls were cold.
func (n *fakeNode) runTimer(c *fakeContainer, period, calls int) (cold int) {
	for range calls {
		if c.asleep {
			cold++
		}
		c.call()
		n.pass(period)
	}
	return cold
}

func TestDaemonAndSimulatorDecideAlike(t *testing.T) {
	for _, name := range catalog.Names() {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				n := newFakeNode(t, func(c *config.Config) { c.Policy = name })
				n.pass(1)
				random := rand.New(rand.NewPCG(1, 2))
				var leaderAt int
				patterns := []func(slot int) bool{
					func(slot int) bool { return slot%12 == 0 },
					func(slot int) bool { return slot%60 < 11 },
					func(int) bool { return random.IntN(3) == 0 },
					func(slot int) bool {
						if random.IntN(25) == 0 {
							leaderAt = slot
						}
						return slot == leaderAt
					},
					func(slot int) bool { return slot == 0 || slot == leaderAt+2 },
				}
				for at := range patterns {
					n.deploy(fmt.Sprint("fn/", at))
				}
				type score struct{ cold, wasted int }
				var daemon score
				for slot := range 2000 {
					for at, c := range n.containers {
						// A function's first call is always cold in the simulator.
						called, loaded := patterns[at](slot) || slot == 0, !c.asleep && slot > 0
						if called {
							c.call()
						}
						if called && !loaded {
							daemon.cold++
						} else if loaded && !called {
							daemon.wasted++
						}
					}
					n.pass(1)
				}

				trace, err := replay.ReadStream("export", n.export(), replay.ReadOptions{})
				if err != nil {
					t.Fatal(err)
				}
				report, err := replay.Simulate(trace, replay.Options{Policies: []string{name}, Settings: catalog.Defaults(), TrainDays: new(0.0)})
				if err != nil {
					t.Fatal(err)
				}
				// The export ends with the slot that has just begun.
				for _, c := range n.containers {
					if !c.asleep {
						daemon.wasted++
					}
				}
				simulated := score{int(report.Results[0].ColdStarts), int(report.Results[0].WastedMemoryTime)}
				if daemon != simulated || daemon.wasted == 0 {
					t.Errorf("the daemon had %+v, the simulator %+v", daemon, simulated)
				}
			})
		})
	}
}

func TestUnobservedTimeIsNoWaitingTime(t *testing.T) {
	step := func(by time.Duration) func(*fakeNode) {
		return func(n *fakeNode) {
			n.skew += by
			n.tick()
		}
	}
	for name, gap := range map[string]func(*fakeNode){
		"agent down":        func(n *fakeNode) { n.restartAfter(1000 * time.Minute) },
		"agent stalled":     func(*fakeNode) { time.Sleep(1000 * time.Minute) },
		"clock forward":     step(1000 * time.Minute),
		"clock back":        step(-36 * time.Minute),
		"clock back a year": step(-365 * 24 * time.Hour),
		"clock wrong a while": func(n *fakeNode) {
			step(400 * 24 * time.Hour)(n)
			n.pass(12)
			step(-400 * 24 * time.Hour)(n)
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				n := newFakeNode(t, defaults)
				timer := n.deploy("fn/timer")
				n.runTimer(timer, 12, 20)
				gap(n)
				n.runTimer(timer, 12, 8)
				if cold := n.runTimer(timer, 12, 4); cold > 0 {
					t.Errorf("%d cold starts", cold)
				}
				trace, err := replay.ReadStream("export", n.export(), replay.ReadOptions{})
				if err != nil {
					t.Fatal(err)
				}
				var waits []int
				var last, previous int
				for frame := range trace.Frames() {
					if frame.Partial || int(frame.Slot) != previous+1 {
						last = 0
					}
					if previous = int(frame.Slot); len(frame.Calls) > 0 {
						if last != 0 {
							waits = append(waits, previous-last-1)
						}
						last = previous
					}
				}
				if len(waits) < 10 || slices.Min(waits) != 11 || slices.Max(waits) != 11 || n.category("timer") != "regular" {
					t.Errorf("waiting times %v, category %s", waits, n.category("timer"))
				}
			})
		})
	}
}

func TestClockStepEvictsNothing(t *testing.T) {
	for _, by := range []time.Duration{90 * time.Second, -90 * time.Second, 30 * 24 * time.Hour, -30 * 24 * time.Hour} {
		synctest.Test(t, func(t *testing.T) {
			n := newFakeNode(t, defaults)
			for at := range 20 {
				n.deploy(fmt.Sprint("fn/", at)).call()
			}
			n.pass(2)
			n.skew = by
			n.pass(5)
			if slices.ContainsFunc(n.containers, func(c *fakeContainer) bool { return c.asleep }) {
				t.Errorf("a step of %v evicted a function", by)
			}
			if n.pass(20); !n.containers[0].asleep || len(n.Status().Warnings) != 1 {
				t.Errorf("after a step of %v: asleep %t, warnings %v", by, n.containers[0].asleep, n.Status().Warnings)
			}
		})
	}
}

func TestRestartKeepsCountersAndTheSlotUnderWay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newFakeNode(t, defaults)
		timer := n.deploy("fn/timer")
		n.runTimer(timer, 12, 10)
		timer.call()
		before := n.Status().Functions[0]
		n.restartAfter(0)
		timer.call()
		n.pass(1)
		after := n.Status().Functions[0]
		if after.Invocations != before.Invocations+1 || after.ColdStarts != before.ColdStarts || after.Category != "regular" {
			t.Errorf("before %+v, after %+v", before, after)
		}
		if log := n.export().String(); !strings.Contains(log, "fn/timer,,fn,http,2") {
			t.Errorf("the slot of the restart lacks a call:\n%s", log)
		}
	})
}

func TestImportGivesAHeadStart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		old := newFakeNode(t, defaults)
		old.runTimer(old.deploy("fn/timer"), 12, 10)
		log := old.export().Bytes()

		n := newFakeNode(t, defaults)
		timer := n.deploy("fn/timer")
		var exports []string
		for range 2 {
			if imported, err := n.Import(bytes.NewReader(log)); err != nil || imported.Deployed != 1 {
				t.Fatal(imported, err)
			}
			exports = append(exports, n.export().String())
		}
		if exports[0] != exports[1] {
			t.Errorf("a second import changed the history:\n%s\n%s", exports[0], exports[1])
		}
		if cold := n.runTimer(timer, 12, 3); cold > 0 || n.category("timer") != "regular" {
			t.Errorf("%d cold starts, category %s", cold, n.category("timer"))
		}
		if _, err := n.Import(strings.NewReader("timestamp,function\n2030-01-01 00:00:00,timer\n")); err == nil {
			t.Error("a trace from the future was taken")
		}
	})
}

func TestTimerIsWarmBeforeItsSlotBegins(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newFakeNode(t, func(c *config.Config) { c.Policy = "forecast" })
		timer := n.deploy("fn/timer")
		n.runTimer(timer, 12, 60)
		timer.call()
		if n.pass(11); !timer.asleep {
			t.Fatal("it is loaded a whole slot early, so this shows nothing")
		}
		time.Sleep(n.clock.untilDue())
		if n.tick(); timer.asleep {
			t.Error("it is still asleep just before its slot")
		}
	})
}

func TestPressureShedsAndSkipsPreloads(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newFakeNode(t, func(c *config.Config) { c.KeepWarm = true })
		timer, busy, idle := n.deploy("fn/timer"), n.deploy("fn/busy"), n.deploy("fn/idle")
		idle.call()
		for slot := range 120 {
			if busy.call(); slot%12 == 0 {
				timer.call()
			}
			n.pass(1)
		}
		if idle.asleep {
			t.Fatal("with room to spare, an idle function was evicted")
		}
		time.Sleep(2 * time.Second)
		n.memory.Available = 16<<30/20 - 50<<20
		n.tick()
		if !idle.asleep || busy.asleep || timer.asleep {
			t.Errorf("asleep: idle %t, busy %t, timer %t", idle.asleep, busy.asleep, timer.asleep)
		}
		n.pass(4)
		if cold := n.runTimer(timer, 12, 2); cold != 2 {
			t.Errorf("%d of 2 calls were cold, so a preload that did not fit went ahead", cold)
		}
	})
}

func TestBudgetShedsTheIdleAndNotTheJustWoken(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newFakeNode(t, func(c *config.Config) {
			c.Policy = "fixed"
			_ = c.MemoryBudget.UnmarshalText([]byte("250MiB"))
		})
		woken, stale, fresh, gone := n.deploy("fn/woken"), n.deploy("fn/stale"), n.deploy("fn/fresh"), n.deploy("fn/gone")
		n.pass(20)
		stale.call()
		n.pass(4)
		fresh.call()
		gone.call()
		n.refresh()
		n.remove(gone)
		if n.pass(2); stale.asleep || fresh.asleep {
			t.Fatal("a function with no container took up the budget")
		}
		woken.call()
		for range 3 {
			n.tick()
			time.Sleep(2 * time.Second)
		}
		if woken.asleep || !stale.asleep || fresh.asleep {
			t.Errorf("asleep: woken %t, stale %t, fresh %t", woken.asleep, stale.asleep, fresh.asleep)
		}
	})
}

// stalledStore blocks in Write, and reads wait for that, as with the real store.
type stalledStore struct {
	store
	mended chan struct{}
}

func (s stalledStore) Write(batch state.Batch) error {
	<-s.mended
	return s.store.Write(batch)
}

func (s stalledStore) Frames(from, until history.Slot, visit func(history.Frame)) error {
	<-s.mended
	return s.store.Frames(from, until, visit)
}

func TestClockStepOnAStalledDisk(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newFakeNode(t, defaults)
		timer := n.deploy("fn/timer")
		n.runTimer(timer, 12, 10)
		synctest.Wait()
		mended := make(chan struct{})
		n.recorder.store = stalledStore{n.recorder.store, mended}
		n.pass(1)
		n.skew = time.Hour
		if n.pass(15); !timer.asleep {
			t.Error("decisions did not go on")
		}
		close(mended)
		if n.pass(2); n.category("timer") != "regular" {
			t.Errorf("the history did not come back: %s", n.category("timer"))
		}
	})
}

func TestMonthsOfChurnStayBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		// Hour-long slots make a year of 8,760.
		n := newFakeNode(t, func(c *config.Config) { c.Slot.Duration, c.History = time.Hour, 14*24 })
		random, deployed := rand.New(rand.NewPCG(3, 4)), 0
		runMonths := func(months int) (heap uint64, file int64) {
			for slot := range months * 30 * 24 {
				if slot%4 == 0 {
					if deployed++; len(n.containers) == 30 {
						n.remove(n.containers[random.IntN(30)])
					}
					n.deploy(fmt.Sprint("fn/churn-", deployed))
				}
				for _, c := range n.containers {
					if random.IntN(6) == 0 {
						c.call()
					}
				}
				n.pass(1)
			}
			if err := n.recorder.flush(); err != nil {
				t.Fatal(err)
			}
			var stats runtime.MemStats
			runtime.GC()
			runtime.ReadMemStats(&stats)
			return stats.HeapAlloc, n.recorder.store.Size()
		}
		heap, file := runMonths(2)
		laterHeap, laterFile := runMonths(6)
		if laterHeap > heap+256<<10 || laterFile > 2*file || len(n.byID) > 130 || len(n.recorder.records("spes")) > 130 {
			t.Errorf("after %d functions: heap %d then %d, file %d then %d, %d ids", deployed, heap, laterHeap, file, laterFile, len(n.byID))
		}
	})
}
