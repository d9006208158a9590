package forecast

import (
	"encoding/binary"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/spes/spes/agent/policy"
	"github.com/spes/spes/agent/policy/forecast/internal/workload"
	"github.com/spes/spes/state/history"
)

// replayed returns a policy that has restored the records and then observed the trace.
func replayed(tb testing.TB, trace workload.Trace, records []policy.Record) *Policy {
	p := New(Defaults())
	for id, f := range trace.Functions {
		p.Add(history.ID(id), f)
	}
	for _, record := range records {
		if err := p.Restore(record); err != nil {
			tb.Fatal(err)
		}
	}
	for _, frame := range trace.Frames {
		p.Observe(frame)
	}
	return p
}

func TestRestartResumesWithoutLearningTwice(t *testing.T) {
	trace := workload.Generate(1, 2, 4, workload.Timers, workload.Streams, workload.Teams)
	first := replayed(t, trace, nil)
	if first.learner.served == *startingNetwork() {
		t.Fatal("Observe alone taught it nothing")
	}
	records := first.Save()
	if again := first.Save(); len(again) > 0 {
		t.Errorf("saved %d records though nothing changed", len(again))
	}
	second := replayed(t, trace, records)
	end := history.Slot(len(trace.Frames))
	first.Decide(end)
	second.Decide(end)
	for id := range history.ID(len(trace.Functions)) {
		if got, want := second.Describe(id), first.Describe(id); got != want {
			t.Errorf("function %d is %+v after the restart, and was %+v", id, got, want)
		}
	}

	saves := 0
	for _, frame := range trace.Frames[:10*saveSlots] {
		frame.Slot += end
		second.Observe(frame)
		if slices.ContainsFunc(second.Save(), func(r policy.Record) bool { return r.Key == "" }) {
			saves++
		}
	}
	if learning := second.learner.served != first.learner.served; saves != 10 || !learning {
		t.Errorf("after the restart: %d saves, want 10; learning is %v", saves, learning)
	}
}

func TestBadModelChangesNothing(t *testing.T) {
	encode := func(spoil func(*storedModel)) []byte {
		m := storedModel{Version: modelVersion}
		spoil(&m)
		value, _ := binary.Append(nil, binary.LittleEndian, &m)
		return value
	}
	for cause, value := range map[string][]byte{
		"0 bytes":      nil,
		"100 bytes":    encode(func(*storedModel) {})[:100],
		"version 3":    encode(func(m *storedModel) { m.Version++ }),
		"out of range": encode(func(m *storedModel) { m.Trained[7] = float32(math.NaN()) }),
		"weight":       encode(func(m *storedModel) { m.MeanSquare[7] = -1 }),
		"out of order": encode(func(m *storedModel) { m.First = 1 }),
	} {
		p := New(Defaults())
		if err := p.Restore(policy.Record{Value: value}); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want an error with %q", err, cause)
		}
		if *p.learner != *newLearner(startingNetwork()) {
			t.Errorf("%s: the model changed", cause)
		}
	}
}

// BenchmarkRestart replays 14 days of 200 generated functions, with the saved model and without.
func BenchmarkRestart(b *testing.B) {
	trace := workload.Generate(1, 14, 50, workload.Timers, workload.Timers, workload.Streams, workload.Teams)
	for name, records := range map[string][]policy.Record{"saved": replayed(b, trace, nil).Save(), "new": nil} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				replayed(b, trace, records)
			}
		})
	}
}
