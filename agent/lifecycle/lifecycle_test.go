package lifecycle

import (
	"context"
	"flag"
	"fmt"
	"slices"
	"testing"
	"testing/synctest"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"github.com/spes/spes/probes"
)

// The properties are seeded, so that a run repeats. -rapid.seed=0 explores.
func init() { _ = flag.Set("rapid.seed", "1") }

func TestLabels(t *testing.T) {
	faasd, other := probes.Ref{Namespace: "openfaas-fn", ID: "f"}, probes.Ref{Namespace: "default", ID: "f"}
	for _, c := range []struct {
		ref      probes.Ref
		enable   string
		selected bool
	}{{faasd, "", true}, {faasd, "False", false}, {faasd, "flase", false}, {other, "", false}, {other, " TRUE ", true}} {
		if selected(c.ref, map[string]string{"spes.enable": c.enable}) != c.selected {
			t.Errorf("%+v", c)
		}
	}
	got := parseLabels(faasd, map[string]string{
		faasdAnnotation + "topic": "payments", faasdAnnotation + "spes.app": "shop", "spes.evict": "Stop", "spes.priority": "100", "spes.pin": "no",
	})
	if want := (Labels{Function: "openfaas-fn/f", App: "shop", Trigger: "event", Priority: maxPriority, Evict: DepthStop}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
	for _, key := range []string{"spes.evict", "spes.pin", "spes.priority"} {
		if parseLabels(other, map[string]string{key: "maybe"}).Problem == "" {
			t.Errorf("%s=maybe was taken", key)
		}
	}
}

// A released agent may have left this on a container.
func TestStopRecordOfTheFirstRelease(t *testing.T) {
	record, found := readStopRecord(map[string]string{"spes.stopped": `{"boot":"b","pid":7,"committed":true,"ports":[8080],` +
		`"netns":"/run/netns/f","stdin":"/i","stdout":"file:///o","stderr":"file:///e","restart":"running"}`})
	if got := fmt.Sprint(record); !found || got != "{b 7 true [8080] /run/netns/f /i file:///o file:///e running}" {
		t.Error(got)
	}
}

func TestEveryStateOfTheAgentsMakingLeadsBackToWarm(t *testing.T) {
	for from := range transitions {
		reached := slices.Clone(transitions[from])
		for range transitions {
			for _, state := range reached {
				reached = slices.Compact(slices.Sorted(slices.Values(append(reached, transitions[state]...))))
			}
		}
		if !slices.Contains(reached, Warm) {
			t.Errorf("%s reaches only %v", from, reached)
		}
	}
}

func TestWaitsWithTimeout(t *testing.T) {
	call := func(number int, timeout string) string {
		return fmt.Sprintf("%d 0x4 0x7ffc 0x80 %s 0x0 0x0 0x7ffc 0x4711\n", number, timeout)
	}
	for line, want := range map[string]bool{
		"running\n":                                      true,
		call(unix.SYS_EPOLL_PWAIT, "0x1388"):             true,
		call(unix.SYS_EPOLL_PWAIT, "0xffffffff"):         false,
		call(unix.SYS_EPOLL_PWAIT, "0xffffffffffffffff"): false,
		call(unix.SYS_CLOCK_NANOSLEEP, "0x0"):            true,
		call(unix.SYS_FUTEX, "0x7ffc"):                   true,
		call(unix.SYS_FUTEX, "0x0"):                      false,
		call(unix.SYS_READ, "0x1"):                       false,
	} {
		if _, timed := blockedIn(line); timed != want {
			t.Errorf("%q: want %t", line, want)
		}
	}
}

func TestSpansKeepTheirPages(t *testing.T) {
	spans := rapid.SliceOf(rapid.Custom(func(t *rapid.T) span {
		return span{uintptr(rapid.IntRange(0, 60).Draw(t, "start")), uintptr(rapid.IntRange(1, 9).Draw(t, "length"))}
	}))
	units := func(runs []span) (all []uintptr) {
		for _, run := range runs {
			for at := run.start; at < run.end(); at++ {
				all = append(all, at)
			}
		}
		return all
	}
	rapid.Check(t, func(t *rapid.T) {
		a, b, limit := spans.Draw(t, "a"), spans.Draw(t, "b"), rapid.IntRange(1, 20).Draw(t, "limit")
		want := slices.Compact(slices.Sorted(slices.Values(units(slices.Concat(a, b)))))
		groups := batches(union(a, b), uintptr(limit))
		if got := units(slices.Concat(groups...)); !slices.Equal(got, want) {
			t.Fatalf("got %v, want %v", got, want)
		}
		if slices.ContainsFunc(groups, func(group []span) bool { return len(units(group)) > limit }) {
			t.Fatalf("a batch of %v is over %d", groups, limit)
		}
	})
}

func TestTurnstileAdmitsByPriority(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		gate := turnstile{free: 1}
		leave := gate.enter(t.Context(), 0)
		admitted := make(chan int, 4)
		for _, priority := range []int{0, 5, -1, 2} {
			go func() {
				defer gate.enter(t.Context(), priority)()
				admitted <- priority
			}()
		}
		impatient, cancel := context.WithCancel(t.Context())
		cancel()
		gate.enter(impatient, 9)()
		if synctest.Wait(); len(admitted) > 0 {
			t.Fatal("a second was admitted")
		}
		leave()
		leave()
		got := []int{<-admitted, <-admitted, <-admitted, <-admitted}
		if synctest.Wait(); !slices.Equal(got, []int{5, 2, 0, -1}) || gate.free != 1 {
			t.Errorf("order %v, %d free", got, gate.free)
		}
	})
}

func TestPreloadOvertakesAQueuedPageOut(t *testing.T) {
	for _, byOrder := range []bool{false, true} {
		i := &Instance{state: hibernating, task: &task{}, evicted: byOrder}
		paging, cancel := i.interruptible(t.Context())
		i.Want(Wish{Load: true})
		if woken := i.Snapshot().State == Warm && paging.Err() != nil && i.Take().Preloads == 1; woken == byOrder {
			t.Errorf("evicted by order: %t; woken: %t", byOrder, woken)
		}
		cancel()
	}
}
