package agent

import (
	"flag"
	"fmt"
	"math"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/spes/spes/state"
	"github.com/spes/spes/state/history"
)

// The properties are seeded, so that a run repeats. -rapid.seed=0 explores.
func init() { _ = flag.Set("rapid.seed", "1") }

// What waited for a full disk must end up as if each slot had been written in its time.
func TestMergedBatchesStoreTheSame(t *testing.T) {
	dir := memoryDir(t)
	stores := 0
	contents := func(t *rapid.T, batches ...state.Batch) string {
		stores++
		opened, err := state.Open(fmt.Sprint(dir, "/", stores), time.Minute, 100)
		if err != nil {
			t.Fatal(err)
		}
		defer opened.Close()
		for _, batch := range batches {
			if err := opened.Write(batch); err != nil {
				t.Fatal(err)
			}
		}
		functions, _ := opened.Functions()
		records, _ := opened.Records("spes")
		text := fmt.Sprint(functions, records)
		_ = opened.Frames(0, math.MaxInt64, func(frame history.Frame) { text += fmt.Sprint(frame) })
		return text
	}
	rapid.Check(t, func(t *rapid.T) {
		var batches []state.Batch
		names := map[history.ID]string{}
		for slot := range rapid.IntRange(2, 8).Draw(t, "slots") {
			batch := state.Batch{Frames: []history.Frame{{Slot: history.Slot(slot + 1)}}}
			for id := range history.ID(3) {
				if names[id] != "" && rapid.Bool().Draw(t, "forget") {
					batch.Forget, batch.Records = append(batch.Forget, id), append(batch.Records, state.Record{Space: "spes", Key: names[id]})
					names[id] = ""
				}
				if rapid.Bool().Draw(t, "call") {
					if names[id] == "" {
						names[id] = fmt.Sprint("fn/", id, "-", slot)
					}
					batch.Functions = append(batch.Functions, state.Function{ID: id, Function: history.Function{Name: names[id]}, Counters: state.Counters{LastCall: history.Slot(slot)}})
					batch.Records = append(batch.Records, state.Record{Space: "spes", Key: names[id], Value: []byte{byte(slot)}})
					batch.Frames[0].Calls = append(batch.Frames[0].Calls, history.Call{ID: id, Count: 1})
				}
			}
			batches = append(batches, batch)
		}
		want := contents(t, batches...)
		var merged state.Batch
		for _, batch := range batches[1:] {
			merged = merge(merged, batch)
		}
		if got := contents(t, batches[0], merged); got != want {
			t.Fatalf("merged:\n%s\none by one:\n%s", got, want)
		}
	})
}
