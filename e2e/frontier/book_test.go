package main

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func TestResultsComeBackAsWrittenOrAreRefused(t *testing.T) {
	path := filepath.Join(t.TempDir(), "results.csv")
	written := &book{path: path}
	for round, mean := range []float64{2.5, 9, 3.25} {
		if err := written.add(point{round + 1, alwaysOnRun, [figureCount]float64{memoryMiB: 3600, meanMS: mean}}); err != nil {
			t.Fatal(err)
		}
	}
	read, err := openBook(path)
	if err != nil || !slices.Equal(read.points, written.points) || read.medians()[0].figures[meanMS] != 3.25 {
		t.Fatalf("got %v, %v; want %v, with a median of 3.25 ms", read, err, written.points)
	}
	clean, _ := os.ReadFile(path)
	for _, c := range []struct{ old, damaged, message string }{
		{"3.25", "NaN", `line 4: mean_ms is "NaN"`},
		{"3600", `"3,600"`, `line 2: memory_mib is "3,600"`},
		{"always-on", "Always-On", "line 2 must begin with a round and a run"},
		{",", ";", "line 1 must be round,run,"},
	} {
		if _, err := parsePoints([]byte(strings.ReplaceAll(string(clean), c.old, c.damaged))); err == nil || !strings.Contains(err.Error(), c.message) {
			t.Errorf("with %s for %s: got %v, want %s", c.damaged, c.old, err, c.message)
		}
	}
}
