//go:build !race

package spes_test

import (
	"encoding/csv"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/spes/spes/agent/policy/spes"
	"github.com/spes/spes/agent/replay"
	"github.com/spes/spes/state/history"
)

// outcome is how one function fared, or the sum for several.
type outcome struct {
	category    string
	cold, waste int
}

func (o *outcome) add(other outcome) { o.cold, o.waste = o.cold+other.cold, o.waste+other.waste }

func (o outcome) deterministic() bool {
	return slices.Contains([]string{"always-warm", "regular", "appro-regular", "dense", "successive"}, o.category)
}

func must[T any](value T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
}

// score replays a trace after ten days of training. The categories are those at its end.
func score(trace *replay.Trace) []outcome {
	p, first := spes.New(spes.Defaults()), trace.Functions[0].Since
	outcomes, loaded := make([]outcome, len(trace.Functions)), make([]bool, len(trace.Functions))
	for id, function := range trace.Functions {
		p.Add(history.ID(id), function)
	}
	for frame := range trace.Frames() {
		scored := frame.Slot >= first+10*1440
		if scored {
			for _, change := range p.Decide(frame.Slot) {
				loaded[change.ID] = change.Load
			}
			for id := range outcomes {
				if loaded[id] {
					outcomes[id].waste++
				}
			}
		}
		for _, call := range frame.Calls {
			if scored && loaded[call.ID] {
				outcomes[call.ID].waste--
			} else if scored {
				outcomes[call.ID].cold++
			}
			loaded[call.ID] = true
		}
		p.Observe(frame)
	}
	for id := range outcomes {
		outcomes[id].category = p.Describe(history.ID(id)).Category
	}
	return outcomes
}

func TestTraceMatchesTheAuthors(t *testing.T) {
	folder := os.Getenv("SPES_TRACES")
	if folder == "" && os.Getenv("CI") != "true" {
		t.Skip("SPES_TRACES is not set")
	}
	table := must(os.ReadFile(filepath.Join(folder, "azure2019-12d-authors-results.csv")))(t)
	authors := map[string]outcome{}
	for _, row := range must(csv.NewReader(strings.NewReader(string(table))).ReadAll())(t)[1:] {
		authors[row[0]] = outcome{row[1], must(strconv.Atoi(row[2]))(t), must(strconv.Atoi(row[3]))(t)}
	}
	trace := must(replay.Read([]string{filepath.Join(folder, "azure2019-12d")}, replay.ReadOptions{}))(t)

	type comparison struct {
		functions, agreed int
		ours, theirs      outcome
	}
	classes := map[string]comparison{}
	for id, ours := range score(trace) {
		name := trace.Functions[id].Name
		theirs, ok := authors[name[strings.LastIndex(name, "/")+1:]]
		if !ok {
			t.Fatalf("the authors have no result for %s", name)
		}
		for _, class := range []string{"all", "theirs " + theirs.category + ", ours " + ours.category} {
			c := classes[class]
			if c.functions++; ours.deterministic() == theirs.deterministic() {
				c.agreed++
			}
			c.ours.add(ours)
			c.theirs.add(theirs)
			classes[class] = c
		}
	}
	for _, class := range slices.Sorted(maps.Keys(classes)) {
		c := classes[class]
		t.Logf("%s: %d functions, %d agreed; cold starts %d against their %d; waste %d against their %d",
			class, c.functions, c.agreed, c.ours.cold, c.theirs.cold, c.ours.waste, c.theirs.waste)
	}
	all := classes["all"]
	if all.functions != len(authors) || 100*all.agreed < 95*all.functions ||
		100*all.ours.cold > 105*all.theirs.cold || 100*all.ours.waste > 105*all.theirs.waste {
		t.Error("want at most 1.05 times the authors' cold starts and waste, and 95% agreement")
	}
}
