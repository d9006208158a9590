// Package lifecycle owns each managed container's state machine, over containerd and its cgroup:
// hibernating, stopping and waking it, and finding what an earlier agent left asleep.
package lifecycle

import (
	"errors"
	"fmt"
	"slices"
)

// State is where a container stands. The agent moves it only between warm and the two depths of
// sleep; the other states are someone else's doing, can follow any state, and are left alone.
//
//	warm ──► hibernating ──► hibernated ──► stopping ──► stopped ──► starting ──► warm
//
// transitions has the short cuts and the ways back.
type State string

// The states that a Snapshot reports.
const (
	Warm       State = "warm"
	Hibernated State = "hibernated"
	Stopped    State = "stopped"
	Paused     State = "paused"
	Exited     State = "exited"
	Absent     State = "absent"
)

const (
	hibernating State = "hibernating"
	stopping    State = "stopping"
	starting    State = "starting"
)

var transitions = map[State][]State{
	Warm:        {hibernating, stopping},
	hibernating: {Hibernated, Warm},
	Hibernated:  {Warm, stopping},
	stopping:    {Stopped},
	Stopped:     {starting},
	starting:    {Warm, Stopped},
}

func (s State) mayBecome(next State) bool { return slices.Contains(transitions[s], next) }

// reported hides a transition until it is complete.
func (s State) reported() State {
	switch s {
	case hibernating, stopping:
		return Warm
	case starting:
		return Stopped
	default:
		return s
	}
}

// Asleep tells whether the agent has put the container to sleep.
func (s State) Asleep() bool { return s == Hibernated || s == Stopped }

// The classes of a refused eviction.
var (
	// ErrBusy may pass at any moment.
	ErrBusy = errors.New("it is busy")
	// ErrUnfit lasts until the container, its labels or the node change.
	ErrUnfit = errors.New("it stays as it is")
)

func busy(why string) error  { return fmt.Errorf("%w: %s", ErrBusy, why) }
func unfit(why string) error { return fmt.Errorf("%w: %s", ErrUnfit, why) }
