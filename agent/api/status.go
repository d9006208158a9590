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
	// Verdict says in one sentence what the agent saves, and what that costs.
	Verdict string `json:"verdict"`
	Swap    Swap   `json:"swap"`
	// Estimate is nil except in a dry run.
	Estimate *Estimate `json:"estimate,omitempty"`
}

// Memory sums up the managed functions' memory.
type Memory struct {
	// WarmBytes is what they would hold with nothing paged out.
	WarmBytes int64 `json:"warm_bytes"`
	// HeldBytes is what they hold now, with their shims, their swap cache and, on cgroup v2, their zswap.
	HeldBytes int64 `json:"held_bytes"`
	// FreedBytes is WarmBytes less HeldBytes, SwapRAMBytes and AgentBytes. It can be negative, and is
	// zero in a dry run.
	FreedBytes int64 `json:"freed_bytes"`
	// SwapRAMBytes is their share of the RAM that zram uses, and on cgroup v1 zswap.
	SwapRAMBytes int64 `json:"swap_ram_bytes"`
	// AgentBytes is the agent's own memory.
	AgentBytes int64 `json:"agent_bytes"`
	// BudgetBytes is zero when there is no budget.
	BudgetBytes int64 `json:"budget_bytes"`
}

// Swap tells of the agent's use of swap on disk.
type Swap struct {
	// WrittenBytes counts from the agent's start.
	WrittenBytes int64 `json:"written_bytes"`
	// BudgetBytes is for a day, and zero when there is no limit. BudgetLeftBytes may be written now.
	BudgetBytes     int64 `json:"budget_bytes"`
	BudgetLeftBytes int64 `json:"budget_left_bytes"`
	// RequestSeconds and MiBSeconds are what a request and a MiB add to a bulk read, as measured.
	RequestSeconds float64 `json:"request_seconds"`
	MiBSeconds     float64 `json:"mib_seconds"`
	// Load is the share of the disk's time that paging has lately taken.
	Load float64 `json:"load"`
}

// Estimate is what a dry run would have done since it started, for a function or the whole node.
type Estimate struct {
	// These are means: of what was held, of what would have been, and of the difference.
	WarmBytes  int64 `json:"warm_bytes"`
	HeldBytes  int64 `json:"held_bytes"`
	FreedBytes int64 `json:"freed_bytes"`
	// ColdStarts counts those of Calls that would have waited for a wake.
	Calls               uint64 `json:"calls"`
	ColdStarts          uint64 `json:"cold_starts"`
	KeepAliveColdStarts uint64 `json:"keep_alive_cold_starts"`
	// LastWaits has, for a function, the slots of the latest calls that would have waited.
	LastWaits []time.Time `json:"last_waits,omitempty"`
	// Basis states, for the node, what the estimate assumes.
	Basis string `json:"basis,omitempty"`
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
	WarnLabels     WarningKind = "labels"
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
	PreloadsUsed   uint64    `json:"preloads_used"`
	PreloadsWasted uint64    `json:"preloads_wasted"`
	LastCall       time.Time `json:"last_call,omitzero"`
	NextCall       time.Time `json:"next_call,omitzero"`
	// MemoryBytes is what its replicas and their shims hold now, and WarmMemoryBytes what they
	// would hold with nothing paged out.
	MemoryBytes     int64 `json:"memory_bytes"`
	WarmMemoryBytes int64 `json:"warm_memory_bytes"`
	// SparedBytes stays in RAM while it sleeps, because the disk is slow. SwapWrittenBytes counts from its tasks' start, or the agent's.
	SparedBytes      int64 `json:"spared_bytes"`
	SwapWrittenBytes int64 `json:"swap_written_bytes"`
	// Reason says why the function is in its present state.
	Reason string `json:"reason"`
	// WokenBy says what woke it last.
	WokenBy string  `json:"woken_by,omitempty"`
	Depths  []Depth `json:"depths"`
	// StopAsked is set where a label or stop_after_slots asks the agent to stop it.
	StopAsked bool `json:"stop_asked"`
	// Pattern is Category in plain words.
	Pattern  string `json:"pattern"`
	Replicas int    `json:"replicas"`
	// WorkingSetBytes is what a replica's calls need, and SuggestedRequestBytes the request that
	// spes requests advises by default, if any. They and WakeSeconds are zero until measured.
	WorkingSetBytes       int64   `json:"working_set_bytes"`
	SuggestedRequestBytes int64   `json:"suggested_request_bytes"`
	WakeSeconds           float64 `json:"wake_seconds"`
	// Answers counts the requests that its present tasks have answered over TCP, and WaitedSeconds
	// adds up how long their callers waited for the first byte. WakeSeconds is such a wait too: the
	// longest of a wake, averaged over the last few.
	Answers       uint64  `json:"answers"`
	WaitedSeconds float64 `json:"waited_seconds"`
	// Estimate is nil except in a dry run.
	Estimate *Estimate `json:"estimate,omitempty"`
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
	// Memory tells of its sizes and its wakes, and Estimate of what a dry run would have done.
	Memory   []string `json:"memory"`
	Estimate []string `json:"estimate,omitempty"`
	// Notes holds what its platform makes the agent unsure of.
	Notes []string `json:"notes,omitempty"`
	// Callers says who keeps it awake. It may quote a request, so only the control socket gives it.
	Callers []string `json:"callers,omitempty"`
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
	// A dry run has these two in place of MarkHibernated and MarkColdStart.
	MarkWouldSleep Mark = 'e'
	MarkWouldWait  Mark = 'E'
)

// Viewer is the read-only side of the agent. Its methods may block briefly.
type Viewer interface {
	Status() Status
	Timeline() Timeline
	// Explain takes an id, or a bare name that is unique.
	Explain(function string) (Explanation, error)
}
