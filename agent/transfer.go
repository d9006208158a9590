package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/agent/replay"
	"github.com/spes/spes/state/history"
)

// Export implements api.Controller. The slot under way is included, as a partial one.
func (a *agent) Export(w io.Writer) error {
	a.mu.Lock()
	a.refresh()
	functions := make([]history.Function, len(a.byID))
	measured, pinned := make([]replay.Footprint, len(a.byID)), make([]bool, len(a.byID))
	current, from := history.Frame{Slot: a.calendar.slot, Partial: true}, a.calendar.slot-history.Slot(a.config.History)
	for f := range a.functions() {
		functions[f.ID], pinned[f.ID] = f.Function.Function, len(f.instances) > 0 && f.pinned()
		measured[f.ID] = replay.Footprint{FullBytes: f.WarmBytes, WarmBytes: f.WorkingSetBytes, AsleepBytes: f.AsleepBytes}
		if f.thisSlot.Calls > 0 {
			current.Calls = append(current.Calls, f.callsSoFar())
		}
	}
	a.mu.Unlock()
	if err := a.recorder.flush(); errors.Is(err, errStalled) {
		return err
	}

	var readErr error
	err := replay.WriteNodeLog(w, a.clock.slotLength, functions, measured, pinned, func(yield func(history.Frame) bool) {
		more := true
		readErr = a.recorder.store.Frames(from, current.Slot, func(frame history.Frame) {
			frame.Calls = slices.DeleteFunc(frame.Calls, func(call history.Call) bool {
				return int(call.ID) >= len(functions) || functions[call.ID].Name == ""
			})
			more = more && yield(frame)
		})
		if more {
			yield(current)
		}
	})
	if unsaved := a.recorder.trouble(); unsaved != nil {
		err = errors.Join(err, fmt.Errorf("the export lacks the slots that could not be saved: %w", unsaved))
	}
	return errors.Join(err, readErr)
}

// ImportFiles reads traces, and sends them to an agent. One that tells no date is moved by whole
// days, so that it ends within the last day and keeps its times of day.
func ImportFiles(ctx context.Context, client *api.Client, paths []string, options replay.ReadOptions) (api.Imported, error) {
	status, err := client.Status(ctx)
	if err != nil {
		return api.Imported{}, err
	}
	options.Slot = time.Duration(math.Round(status.SlotSeconds * float64(time.Second)))
	trace, err := replay.Read(paths, options)
	if err != nil {
		return api.Imported{}, err
	}
	var shift history.Slot
	if _, end := trace.Bounds(); trace.Relative {
		day := max(1, history.Slot(24*time.Hour/trace.Slot))
		shift = (history.SlotAt(time.Now(), trace.Slot) - end) / day * day
	}
	for at := range trace.Functions {
		trace.Functions[at].Since += shift
	}
	log, writer := io.Pipe()
	defer log.Close()
	go func() {
		writer.CloseWithError(replay.WriteLog(writer, trace.Slot, trace.Functions, func(yield func(history.Frame) bool) {
			for frame := range trace.Frames() {
				if frame.Slot += shift; !yield(frame) {
					return
				}
			}
		}))
	}()
	return client.Import(ctx, log)
}

// Import implements api.Controller. Where both have a count for a slot the larger is kept, so
// importing twice changes nothing.
func (a *agent) Import(log io.Reader) (api.Imported, error) {
	trace, err := replay.ReadStream("the import", log, replay.ReadOptions{Slot: a.clock.slotLength})
	if err != nil {
		return api.Imported{}, err
	}
	if err := a.recorder.flush(); err != nil {
		return api.Imported{}, fmt.Errorf("the history cannot be saved: %w", err)
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.refresh()
	from := a.calendar.slot - history.Slot(a.config.History)
	if first, end := trace.Bounds(); end <= from || first >= a.calendar.slot {
		return api.Imported{}, fmt.Errorf("the trace runs from %s to %s, and this node's history only from %s to now",
			a.clock.timeOf(first).Format(time.DateTime), a.clock.timeOf(end).Format(time.DateTime), a.clock.timeOf(from).Format(time.DateTime))
	}
	functions, err := a.enrolImported(trace.Functions)
	if err != nil {
		return api.Imported{}, err
	}
	result := api.Imported{Functions: len(functions)}
	for _, f := range functions {
		result.Deployed += min(1, len(f.instances))
	}

	_ = a.recorder.flush()
	local, firstLocal := map[history.Slot]history.Frame{}, a.calendar.slot
	a.recorder.frames(from, a.calendar.slot, func(frame history.Frame) { local[frame.Slot], firstLocal = frame, min(firstLocal, frame.Slot) })
	var merged []history.Frame
	for imported := range trace.Frames() {
		if imported.Slot < from || imported.Slot >= a.calendar.slot {
			result.SkippedSlots++
			continue
		}
		frame, watchedHere := local[imported.Slot]
		if !watchedHere {
			// A gap in this node's own watch stays one for the functions that the trace lacks.
			frame = history.Frame{Slot: imported.Slot, Partial: imported.Partial || imported.Slot > firstLocal}
		}
		for _, call := range imported.Calls {
			f := functions[call.ID]
			f.LastCall, f.seen = max(f.LastCall, frame.Slot), a.calendar.slot
			frame.Calls = append(frame.Calls, history.Call{ID: f.ID, Count: call.Count})
		}
		slices.SortFunc(frame.Calls, func(x, y history.Call) int { return cmp.Or(cmp.Compare(x.ID, y.ID), cmp.Compare(y.Count, x.Count)) })
		frame.Calls = slices.CompactFunc(frame.Calls, func(x, y history.Call) bool { return x.ID == y.ID })
		merged = append(merged, frame)
	}
	result.Slots = len(merged)
	a.save(merged...)
	a.relearn(false)
	return result, a.recorder.flush()
}

// enrolImported returns this node's function for each of a trace's.
func (a *agent) enrolImported(imported []history.Function) ([]*function, error) {
	names := make([]string, len(imported))
	added := 0
	for at, f := range imported {
		if names[at] = a.nameHere(f); a.byName[names[at]] == nil {
			added++
		}
	}
	if len(a.byName)+added > maxFunctions {
		return nil, fmt.Errorf("the trace has %d new functions, and a node keeps at most %d", added, maxFunctions)
	}
	functions := make([]*function, len(imported))
	for at, source := range imported {
		f := a.enrol(names[at], min(source.Since, a.calendar.slot))
		f.Since, f.keepUntil, f.unsaved = min(f.Since, source.Since), 0, true
		if len(f.instances) == 0 {
			f.App, f.Trigger = source.App, source.Trigger
		}
		functions[at] = f
	}
	return functions, nil
}

// proxyDecoration is what a proxy adds to a service's name: Traefik's provider, and a port.
var proxyDecoration = regexp.MustCompile(`([-:]\d+)?(@\w+)?$`)

// nameHere gives a namespace to a bare name: that of the one function that it can mean, or else its
// owner, or else the one in which this node's first function is, or else faasd's. OpenFaaS and Kubernetes
// write NAME.NAMESPACE, ingresses write NAMESPACE-NAME-PORT, and a host often begins with the name.
func (a *agent) nameHere(imported history.Function) string {
	if strings.Contains(imported.Name, "/") {
		return imported.Name
	}
	if f, err := a.find(imported.Name); err == nil {
		return f.Name
	}
	bare := proxyDecoration.ReplaceAllString(imported.Name, "")
	labels := append(strings.Split(bare, "."), "")
	if f := a.byName[cmp.Or(labels[1], imported.Owner, "openfaas-fn")+"/"+labels[0]]; f != nil && (bare == imported.Name || labels[1] != "") {
		return f.Name
	}
	if isProxys := strings.Contains(imported.Name, "@") || len(labels) > 3; isProxys {
		if f, err := a.find(labels[0]); err == nil {
			return f.Name
		}
	}
	for at, letter := range bare {
		if letter == '-' && bare != imported.Name && a.byName[bare[:at]+"/"+bare[at+1:]] != nil {
			return bare[:at] + "/" + bare[at+1:]
		}
	}
	namespace := imported.Owner
	for f := range a.functions() {
		namespace = cmp.Or(namespace, f.Owner)
	}
	return cmp.Or(namespace, "openfaas-fn") + "/" + imported.Name
}
