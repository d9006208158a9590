// Package api owns the agent's outside faces: the root-only control socket with its client, and
// the read-only metrics and status page.
package api

import "time"

// Status is the whole node at one moment.
type Status struct {
	Version     string     `json:"version"`
	Policy      string     `json:"policy"`
	SlotSeconds float64    `json:"slot_seconds"`
	DryRun      bool       `json:"dry_run"`
	Started     time.Time  `json:"started"`
	Warnings    []Warning  `json:"warnings"`
	Memory      Memory     `json:"memory"`
	Health      Health     `json:"health"`
	Functions   []Function `json:"functions"`
	// Gossip is nil on a node that is not set up for a cluster.
	Gossip *Gossip `json:"gossip,omitempty"`
}

// Memory sums up the managed functions' memory.
type Memory struct {
	HeldBytes int64 `json:"held_bytes"`
	// FreedBytes is what sleepers held when warm, less what they hold now and less SwapRAMBytes.
	FreedBytes int64 `json:"freed_bytes"`
	// SwapRAMBytes is the sleepers' share of the RAM that zram and zswap use.
	SwapRAMBytes int64 `json:"swap_ram_bytes"`
	// BudgetBytes is zero when there is no budget.
	BudgetBytes int64 `json:"budget_bytes"`
}

// Health holds the counters of the agent's own parts, since it started.
type Health struct {
	// WakePathAlive is false when the goroutine that wakes functions has stalled.
	WakePathAlive bool `json:"wake_path_alive"`
	// LostEvents counts probe events that met a full ring buffer.
	LostEvents     uint64 `json:"lost_events"`
	DetachedProbes uint64 `json:"detached_probes"`
	StoreWrites    uint64 `json:"store_writes"`
	StoreFailures  uint64 `json:"store_failures"`
	StoreBytes     int64  `json:"store_bytes"`
}

// WarningKind names a class of trouble.
type WarningKind string

// The kinds of warning.
const (
	WarnContainerd WarningKind = "containerd"
	WarnProbes     WarningKind = "probes"
	WarnSwap       WarningKind = "swap"
	WarnMemory     WarningKind = "memory"
	WarnStore      WarningKind = "store"
	WarnClock      WarningKind = "clock"
	WarnGossip     WarningKind = "gossip"
)

// Warning is something that the operator should know about.
type Warning struct {
	Kind    WarningKind `json:"kind"`
	Message string      `json:"message"`
}

// Function is one managed function. Its counters outlive restarts and redeployments.
type Function struct {
	ID string `json:"id"`
	// State is warm, hibernated or stopped; or paused, exited or absent when someone else
	// paused its task, ended it or deleted its container.
	State    string `json:"state"`
	Category string `json:"category"`
	App      string `json:"app"`
	Trigger  string `json:"trigger"`
	// Wanted tells whether the agent wants the function loaded now, also in a dry run.
	Wanted      bool   `json:"wanted"`
	Invocations uint64 `json:"invocations"`
	ColdStarts  uint64 `json:"cold_starts"`
	// KeepAliveColdStarts is how many cold starts a 10-slot keep-alive would have had.
	KeepAliveColdStarts uint64 `json:"keep_alive_cold_starts"`
	// PreloadsUsed met a call; PreloadsWasted went back to sleep without one.
	PreloadsUsed    uint64    `json:"preloads_used"`
	PreloadsWasted  uint64    `json:"preloads_wasted"`
	LastCall        time.Time `json:"last_call,omitzero"`
	NextCall        time.Time `json:"next_call,omitzero"`
	MemoryBytes     int64     `json:"memory_bytes"`
	WarmMemoryBytes int64     `json:"warm_memory_bytes"`
	// Reason says why the function is in its present state.
	Reason string `json:"reason"`
	// WokenBy says what woke it last.
	WokenBy string  `json:"woken_by,omitempty"`
	Depths  []Depth `json:"depths"`
}

// Depth tells whether the agent may hibernate, or stop, a function.
type Depth struct {
	// Name is hibernate or stop.
	Name   string `json:"name"`
	Usable bool   `json:"usable"`
	Why    string `json:"why,omitempty"`
}

// Explanation is the story of one function, in plain sentences.
type Explanation struct {
	Function Function `json:"function"`
	// Rule holds the policy's rule and numbers, and the recent waiting times.
	Rule  []string `json:"rule"`
	Links []string `json:"links"`
	Next  string   `json:"next"`
}

// Timeline is the recent past of every function.
type Timeline struct {
	// End is the end of the last slot shown.
	End time.Time `json:"end"`
	// Functions maps an id to one Mark for each slot, oldest first, at most TimelineSlots.
	Functions map[string]string `json:"functions"`
}

// TimelineSlots is how far back a Timeline reaches.
const TimelineSlots = 240

// Mark is what one slot held for one function.
type Mark byte

// The marks of a Timeline.
const (
	MarkUnobserved Mark = ' '
	MarkIdle       Mark = 'w'
	MarkCall       Mark = 'c'
	MarkColdStart  Mark = 'C'
	MarkPreload    Mark = 'p'
	MarkHibernated Mark = 'h'
	MarkStopped    Mark = 's'
)

// Viewer is the read-only side of the agent. Its methods may block briefly.
type Viewer interface {
	Status() Status
	Timeline() Timeline
	// Explain takes an id, or a bare name that is unique.
	Explain(function string) (Explanation, error)
}
