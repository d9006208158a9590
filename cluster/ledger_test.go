package cluster

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/spes/spes/state/history"
)

// The properties are seeded, so that a run repeats. -rapid.seed=0 explores.
func init() { _ = flag.Set("rapid.seed", "1") }

var noon = (epoch + 1000).Start(time.Minute)

func hosting(self string, apps ...string) *ledger {
	l := newLedger(self, time.Minute)
	var functions []Function
	for _, app := range apps {
		functions = append(functions, inApp(app, app+"/own")...)
	}
	l.host(functions, history.Frame{}, noon)
	return l
}

// anyReport draws from so few keys and versions that they often collide.
var anyReport = rapid.Custom(func(t *rapid.T) *report {
	calls := rapid.SliceOfNDistinct(rapid.Map(rapid.IntRange(0, 20), func(i int) history.Slot { return epoch + history.Slot(i) }), 0, 3, rapid.ID).Draw(t, "calls")
	slices.Sort(calls)
	r := reportOf(rapid.SampledFrom([]string{"a", "b", "self"}).Draw(t, "origin"), epoch+20, activity{"f": calls})
	r.group = rapid.SampledFrom([]string{"a:shop", "a:mail", "a:elsewhere"}).Draw(t, "group")
	r.version = versionAt(noon.Add(rapid.SampledFrom([]time.Duration{0, -time.Second, -time.Hour, time.Hour, -200 * time.Hour}).Draw(t, "age")))
	return r
})

func merged(sets ...[]*report) []*report {
	l := hosting("self", "shop", "mail")
	for _, r := range slices.Concat(sets...) {
		_, _ = l.merge(r, noon)
	}
	return slices.Concat(l.snapshot()...)
}

func contents(reports []*report) map[reportKey]string {
	encoded := map[reportKey]string{}
	for _, r := range reports {
		encoded[r.reportKey] = string(r.encode())
	}
	return encoded
}

func TestMergeLaws(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		state := rapid.Map(rapid.SliceOfN(anyReport, 0, 30), func(reports []*report) []*report { return merged(reports) })
		a, b, c := state.Draw(t, "a"), state.Draw(t, "b"), state.Draw(t, "c")
		for law, sides := range map[string][2][]*report{
			"idempotent":  {merged(a, a), a},
			"commutative": {merged(a, b), merged(b, a)},
			"associative": {merged(merged(a, b), c), merged(a, merged(b, c))},
		} {
			if !maps.Equal(contents(sides[0]), contents(sides[1])) {
				t.Fatal("merging is not", law)
			}
		}
	})
}

func TestMergeKeepsTheNewestThatConcernsThisNode(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		reports := rapid.SliceOfN(anyReport, 0, 30).Draw(t, "reports")
		want, got := map[reportKey]version{}, map[reportKey]version{}
		for _, r := range reports {
			if age := noon.Sub(time.UnixMicro(int64(r.version))); r.origin != "self" && r.group != "a:elsewhere" && age >= 0 && age <= time.Hour {
				want[r.reportKey] = max(want[r.reportKey], r.version)
			}
		}
		for _, r := range merged(reports) {
			if r.origin != "self" {
				got[r.reportKey] = r.version
			} else if r.functions[0].name == "f" {
				t.Fatal("a peer overwrote this node's own report")
			}
		}
		if !maps.Equal(got, want) {
			t.Fatalf("kept %v, want %v", got, want)
		}
	})
}

// Whatever is lost, repeated or reordered, a peer only ever holds a report that the origin wrote.
func TestDeltasReproduceTheOrigin(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		origin, peer := newLedger("a", time.Minute), hosting("b", "shop")
		key := reportKey{"a", "a:shop"}
		written := map[version]fields{}
		var sent []fields
		slot := epoch
		for range rapid.IntRange(1, 40).Draw(t, "steps") {
			functions := inApp("shop", rapid.SliceOfNDistinct(rapid.SampledFrom([]string{"p", "q", "r", "s"}), 1, 4, rapid.ID).Draw(t, "hosted")...)
			functions[0].Profile = Profile{"regular", []int{rapid.IntRange(-1, 2).Draw(t, "wait")}, rapid.IntRange(0, 5).Draw(t, "evidence")}
			slot += history.Slot(rapid.IntRange(-2, 3).Draw(t, "step"))
			frame := history.Frame{Slot: slot, Partial: rapid.Bool().Draw(t, "partial"), Calls: []history.Call{{ID: history.ID(rapid.IntRange(0, 4).Draw(t, "called")), Count: 1}}}
			deltas, _ := origin.host(functions, frame, noon)
			written[deltas[0].version] = origin.get(key).encode()
			sent = append(sent, deltas[0].encode())
			for _, back := range rapid.SliceOfN(rapid.IntRange(1, min(3, len(sent))), 0, 3).Draw(t, "delivered") {
				d := mustDecode(t, sent[len(sent)-back]).deltas[0]
				gap, err := peer.advance("a", d, noon)
				if gap {
					_, err = peer.merge(mustDecode(t, origin.get(key).encode()).reports[0], noon)
				}
				held := peer.get(key)
				if err != nil || held.version < d.version || !bytes.Equal(held.encode(), written[held.version]) || peer.held != 1+len(held.functions) {
					t.Fatalf("after %+v the peer holds %+v (%v)", d, held, err)
				}
			}
		}
	})
}

func TestOwnReportIsBounded(t *testing.T) {
	l, functions := newLedger("a", time.Minute), inApp("shop", "f", "bad\nname")
	for slot := epoch; slot < epoch+1000; slot += 2 {
		if _, refused := l.host(functions, history.Frame{Slot: slot, Calls: []history.Call{{ID: 0, Count: 1}}}, noon); refused != 1 {
			t.Fatalf("%d functions refused, want 1", refused)
		}
	}
	r := l.get(reportKey{"a", "a:shop"})
	if len(r.functions[0].calls) != maxCalls || len(r.watched) != maxSpans || !reflect.DeepEqual(mustDecode(t, r.encode()).reports[0], r) {
		t.Fatalf("report %+v", r)
	}
	l.host(functions, history.Frame{Slot: epoch + 1000 + horizon}, noon)
	if r := l.get(r.reportKey); len(r.functions[0].calls) != 0 || len(r.watched) != 1 {
		t.Fatalf("old evidence stayed: %+v", r)
	}
}

func TestPeersReportsAreCappedAndForgotten(t *testing.T) {
	calls := activity{}
	for i := range 999 {
		calls[fmt.Sprint(i)] = nil
	}
	l, template := hosting("self", "shop"), reportOf("", epoch, calls)
	offer := func(i int) error {
		_, err := l.merge(&report{reportKey{fmt.Sprint(i), "a:shop"}, versionAt(noon), nil, template.functions}, noon)
		return err
	}
	for i := range maxHeld / 1000 {
		if err := offer(i); err != nil {
			t.Fatal(err)
		}
	}
	if err := offer(-1); !errors.Is(err, errFull) {
		t.Fatalf("past the cap: %v", err)
	}
	if l.expire(noon.Add((horizon + 1) * time.Minute)); l.held != 0 || offer(-1) != nil {
		t.Fatalf("%d held after all expired", l.held)
	}
	if l.host(inApp("mail", "send"), history.Frame{}, noon); l.held != 0 || l.groups["a:shop"] != nil {
		t.Fatal("an app that is no longer hosted is still held")
	}
}
