// Package policy owns the contract between a provisioning policy and its two drivers, the daemon
// and the simulator. A policy is pure: no I/O, no clock, no goroutine left running.
package policy

import (
	"time"

	"github.com/spes/spes/state/history"
)

// Policy decides which functions are loaded in each slot. No method blocks, and none is safe for
// concurrent use.
//
// A driver alternates Decide(s) and Observe(frame of s). To catch up on the past (a restart, an
// import, training days) it may call Observe many times before the first Decide.
type Policy interface {
	// Add introduces a function, which starts out unloaded. For a known id it updates the
	// app and trigger and keeps everything learned.
	Add(id history.ID, function history.Function)
	// Remove forgets a function, and frees its id for another.
	Remove(id history.ID)
	// Observe records a finished slot. Slots only increase, and those skipped are unobserved.
	// Every function called in the frame is now loaded. The frame is not retained.
	Observe(frame history.Frame)
	// Decide returns how the loaded set must change for the slot that is beginning. The result
	// is valid until the next call.
	Decide(slot history.Slot) []Change
	// Describe tells what the policy believes about a function. It is cheap enough to call for
	// every function of a node in every slot.
	Describe(id history.ID) Description
	// Explain gives the rule and the numbers behind Describe, in plain sentences.
	Explain(id history.ID) []string
}

// Change loads or unloads one function.
type Change struct {
	ID   history.ID
	Load bool
}

// Description is a policy's present view of one function.
type Description struct {
	Category string
	// NextCall is the slot of the next predicted call, or zero when none is predicted.
	NextCall history.Slot
	// Chance estimates the probability of a call in the slot last decided. It ranks functions
	// when memory is short.
	Chance float64
}

// Link says that a call of Leader announces a call of Follower.
type Link struct {
	Leader, Follower history.ID
	// Lag is the distance in slots. Zero means the same slot, which only a live node can use.
	Lag int
	// Rate is the share of the follower's active slots that the leader announced.
	Rate float64
}

// Linker is a policy that finds links, so that a leader's call can preload at once.
type Linker interface {
	Links() []Link
}

// Record is a piece of learned state. Key is a function's name, or empty for what all share.
// A nil Value deletes the record.
type Record struct {
	Key   string
	Value []byte
}

// Keeper is a policy that has learned more than a replay of the history would give back.
type Keeper interface {
	// Save returns the records that changed since the last Save.
	Save() []Record
	// Restore takes back one saved record. The driver adds the functions, restores the
	// records, and then observes the stored history. A bad record changes nothing.
	Restore(record Record) error
}

// Profile is what one node can tell another about a function.
type Profile struct {
	Category string
	// Waits holds the predicted waiting times, in slots.
	Waits []int
	// Evidence is the number of local waiting times behind the profile; zero when adopted.
	Evidence int
}

// Sharer is a policy that can use what other nodes know.
type Sharer interface {
	Profile(id history.ID) Profile
	// Adopt offers a peer's profile, which serves until local evidence takes over. It may only
	// add to the slots in which the function is loaded. An invalid profile is ignored.
	Adopt(id history.ID, profile Profile)
	// Expect says that a leader on another node announced a call for the given slot.
	Expect(id history.ID, slot history.Slot)
}

// Cost is what a function takes to keep and to wake. A zero size or latency is not yet measured.
type Cost struct {
	Bytes int64
	Wake  time.Duration
	// Priority is 0 by default; each step up doubles the weight of a cold start.
	Priority int
	Pinned   bool
	// Absent marks a function with no task to load, which takes no memory whatever is decided.
	Absent bool
	// Borrowed marks one whose predictions rest on a peer's word alone.
	Borrowed bool
}

// Weigher is a policy that takes costs into account.
type Weigher interface {
	Weigh(id history.ID, cost Cost)
}
