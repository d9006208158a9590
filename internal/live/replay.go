package live

import (
	"context"
	"errors"
	"os"
	"sync"
	"time"

	"github.com/spes/spes/internal/rig"
	"github.com/spes/spes/state/history"
)

// Run is one replay. Its Limit, if any, is in bytes and holds the whole node: functions, containerd, shims and agents.
type Run struct {
	Who   Contender
	Swap  rig.Swap
	Limit int64
	// StartFirst lets the functions start before the limit is set. On a slow disk they would never be done.
	StartFirst bool
}

// Replay starts every function anew, and sends the trace.
func (n *Node) Replay(run Run) (result Result, err error) {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	var all agents
	defer func() { err = errors.Join(err, n.LiftMemoryLimit(), all.stop()) }()
	if err = n.reboot(run.Swap); err == nil && run.Limit > 0 && !run.StartFirst {
		err = n.LimitMemory(run.Limit)
	}
	if err == nil {
		err = n.startFunctions()
	}
	if err == nil && run.Limit > 0 && run.StartFirst {
		err = n.LimitMemory(run.Limit)
	}
	// An agent that saw the starts would take them for calls of the trace.
	if err == nil {
		all, err = n.startAgents(run.Who)
	}
	if err != nil {
		return result, err
	}
	var rivals, background sync.WaitGroup
	defer rivals.Wait()
	defer cancel()
	for _, f := range n.functions {
		if run.Who.tend != nil {
			rivals.Go(func() { run.Who.tend(ctx, f, n.slot) })
		}
	}

	sent, leadIn := n.trace.sent, n.trace.leadIn
	shift := history.SlotAt(time.Now(), n.slot) + 2 - sent[0].Slot
	calls := make([][]Call, len(sent))
	var teachErr, coldErr error
	var coldBefore int
	for at, frame := range sent {
		begins := (frame.Slot + shift).Start(n.slot)
		time.Sleep(time.Until(begins))
		switch at {
		case 1:
			background.Go(func() { teachErr = n.teach(ctx, all, shift) })
		case leadIn:
			result.Written = -rig.SwapWritten()
			background.Go(func() { coldBefore, coldErr = n.coldStarts(ctx, all) })
			background.Go(func() { n.sample(&result, begins, len(sent)-leadIn) })
		}
		// A minute-long slot's evictions and preloads are over almost at once. Here they take
		// up the first half, so the calls are spread over the next two fifths.
		calls[at] = make([]Call, len(frame.Calls))
		for nth, call := range frame.Calls {
			time.Sleep(time.Until(begins.Add(n.slot/2 + n.slot*2/5*time.Duration(nth)/time.Duration(len(frame.Calls)))))
			background.Go(func() {
				began := time.Now()
				err := n.call(n.functions[call.ID])
				calls[at][nth] = Call{Function: int(call.ID), Slot: at - leadIn, Took: time.Since(began), TimedOut: os.IsTimeout(err), Err: err}
			})
		}
	}
	background.Wait()
	for at, some := range calls {
		for _, call := range some {
			// A lost request counts wherever it was.
			if at >= leadIn || call.Err != nil {
				result.Calls = append(result.Calls, call)
			} else {
				result.WorstLeadIn = max(result.WorstLeadIn, call.Took)
			}
		}
	}
	result.Written += rig.SwapWritten()
	result.Cold, err = n.coldStarts(ctx, all)
	result.Cold -= coldBefore
	return result, errors.Join(teachErr, coldErr, err)
}

// sample reads the kernel's figures all through the scored slots.
func (n *Node) sample(result *Result, begins time.Time, slots int) {
	const perSlot = 8
	result.HeldBy = make([]int64, len(n.functions))
	for at := range perSlot * slots {
		time.Sleep(time.Until(begins.Add(time.Duration(at) * n.slot / perSlot)))
		if result.Usage = append(result.Usage, n.Usage()); at%perSlot == 0 {
			for id, f := range n.functions {
				result.HeldBy[id] += f.Memory() / int64(slots)
			}
		}
	}
}
