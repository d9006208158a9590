// Package live replays a slice of a real trace against real runtimes, under SPES or under a rival,
// and measures what callers wait and what the node holds.
package live

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"github.com/spes/spes/agent/policy/catalog"
	"github.com/spes/spes/agent/replay"
	"github.com/spes/spes/state/history"
)

const slotsPerDay = 1440

// Slice picks functions and minutes of azure2019-12d.
type Slice struct {
	// It takes so many Functions: one in Every from the First, and by default every 17th.
	First, Functions, Every int
	// The scored Minutes begin with this Day, counted from 1. The LeadIn before them is sent too.
	Day, Minutes, LeadIn int
}

// Trace has at most one call for each function and slot.
type Trace struct {
	functions []history.Function
	// An agent imports the past. The first leadIn of the frames that are sent are not scored.
	past, sent []history.Frame
	leadIn     int
}

// Read takes the folder that holds azure2019-12d.
func Read(folder string, slice Slice) (Trace, error) {
	every := cmp.Or(slice.Every, 17)
	if folder == "" {
		return Trace{}, errors.New("SPES_TRACES must name a folder that holds azure2019-12d; see docs/results.md")
	}
	whole, err := replay.Read([]string{filepath.Join(folder, "azure2019-12d")}, replay.ReadOptions{})
	if err != nil {
		return Trace{}, err
	}
	trace, ids := Trace{leadIn: slice.LeadIn}, map[history.ID]history.ID{}
	for at := slice.First; at >= 0 && at < len(whole.Functions) && len(ids) < slice.Functions; at += every {
		trace.functions = append(trace.functions, history.Function{Name: fmt.Sprint("fn/f", len(ids)), Owner: "fn", Trigger: "http", Since: whole.Functions[at].Since})
		ids[history.ID(at)] = history.ID(len(ids))
	}
	var frames []history.Frame
	for frame := range whole.Frames() {
		var calls []history.Call
		for _, call := range frame.Calls {
			if id, picked := ids[call.ID]; picked {
				calls = append(calls, history.Call{ID: id, Count: 1})
			}
		}
		frames = append(frames, history.Frame{Slot: frame.Slot, Calls: calls})
	}
	scored := (slice.Day - 1) * slotsPerDay
	if len(ids) < max(1, slice.Functions) || slice.LeadIn < 2 || slice.Minutes < 1 || scored <= slice.LeadIn || scored+slice.Minutes > len(frames) {
		return Trace{}, fmt.Errorf("the trace has %d functions and %d days, and so no slice %+v", len(whole.Functions), len(frames)/slotsPerDay, slice)
	}
	trace.past, trace.sent = frames[:scored-slice.LeadIn], frames[scored-slice.LeadIn:scored+slice.Minutes]
	return trace, nil
}

// Sent returns the frames that follow the past.
func (t Trace) Sent() []history.Frame { return t.sent }

// Past is an event log for spes import, moved by shift.
func (t Trace) Past(slot time.Duration, shift history.Slot) (*bytes.Buffer, error) {
	return t.eventLog(slot, t.past, shift)
}

// eventLog writes frames for spes import, moved by shift.
func (t Trace) eventLog(slot time.Duration, frames []history.Frame, shift history.Slot) (*bytes.Buffer, error) {
	functions := slices.Clone(t.functions)
	for at := range functions {
		functions[at].Since += shift
	}
	var log bytes.Buffer
	return &log, replay.WriteLog(&log, slot, functions, func(yield func(history.Frame) bool) {
		for _, frame := range frames {
			if frame.Slot += shift; !yield(frame) {
				return
			}
		}
	})
}

// Simulate is the verdict of spes simulate on the same calls, for the default policy.
func (t Trace) Simulate(zram bool) (replay.Verdict, error) {
	log, err := t.eventLog(time.Minute, slices.Concat(t.past, t.sent), 0)
	if err != nil {
		return replay.Verdict{}, err
	}
	trace, err := replay.ReadStream("the replay", log, replay.ReadOptions{})
	if err != nil {
		return replay.Verdict{}, err
	}
	days := float64(len(t.past)+t.leadIn) / slotsPerDay
	outcome, err := replay.Simulate(trace, replay.Options{Policies: []string{"spes"}, Settings: catalog.Defaults(), TrainDays: &days, Zram: zram})
	if err != nil {
		return replay.Verdict{}, err
	}
	return outcome.Verdict, nil
}
