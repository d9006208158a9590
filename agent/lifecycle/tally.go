package lifecycle

import (
	"time"
)

// Tally counts what happened to an instance since the last Take.
type Tally struct {
	// Calls includes Starts, the tasks that someone else started.
	Calls, Starts uint64
	// ColdStarts counts the calls that found the function asleep.
	ColdStarts                   uint64
	Preloads                     uint64
	PreloadsUsed, PreloadsWasted uint64
}

// outcome is what the next call will turn out to be.
type outcome int

const (
	outcomeNone outcome = iota
	outcomeCold
	outcomePreloaded
)

// Take returns the tally and starts a new one.
func (i *Instance) Take() Tally {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.settleOutcome()
	total, tally := i.totalCalls(), i.tally
	tally.Calls = total - i.taken
	i.taken, i.tally = total, Tally{}
	return tally
}

// settleOutcome needs mu. A connection that wakes a function and sends nothing is no cold start.
func (i *Instance) settleOutcome() {
	if i.totalCalls() == i.callsAsleep {
		return
	}
	switch i.outcome {
	case outcomeCold:
		i.tally.ColdStarts++
	case outcomePreloaded:
		i.tally.PreloadsUsed++
	}
	i.outcome = outcomeNone
}

// fallAsleep needs mu.
func (i *Instance) fallAsleep(reason string) {
	i.settleOutcome()
	if i.outcome == outcomePreloaded {
		i.tally.PreloadsWasted++
	}
	i.outcome, i.callsAsleep, i.asleepSince, i.reason = outcomeNone, i.totalCalls(), time.Now(), reason
}

// measureWake folds one more measurement into the moving average.
func (i *Instance) measureWake(took time.Duration) {
	i.locked(func() {
		if i.wakeTime == 0 {
			i.wakeTime = took
		}
		i.wakeTime += (took - i.wakeTime) / 4
	})
}
