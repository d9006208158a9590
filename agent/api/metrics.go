package api

import (
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/prometheus/client_golang/prometheus"
)

// WakeLatency is the histogram of how long wakes take. Pass it to Watch.
type WakeLatency struct {
	prometheus.Collector
	byDepth *prometheus.HistogramVec
}

// NewWakeLatency returns an empty histogram.
func NewWakeLatency() *WakeLatency {
	byDepth := prometheus.NewHistogramVec(prometheus.HistogramOpts{
		Name:    "spes_wake_duration_seconds",
		Help:    "The longest that a caller waited in each wake, by the depth of the sleep.",
		Buckets: []float64{.0005, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5, 10, 30},
	}, []string{"depth"})
	return &WakeLatency{byDepth, byDepth}
}

// Observe records one wake. It never waits for a scraper.
func (l *WakeLatency) Observe(depth string, took time.Duration) {
	l.byDepth.WithLabelValues(labelText(depth)).Observe(took.Seconds())
}

// labelText keeps distinct names distinct, in the UTF-8 that Prometheus demands.
func labelText(text string) string {
	if utf8.ValidString(text) {
		return text
	}
	return strconv.Quote(text)
}

// statusCollector turns one Status into metrics at each scrape, so the two never disagree.
type statusCollector struct{ viewer Viewer }

// Describe sends nothing, so that registering does not call on an agent that is not yet running.
func (statusCollector) Describe(chan<- *prometheus.Desc) {}

func (c statusCollector) Collect(out chan<- prometheus.Metric) {
	status := c.viewer.Status()
	collectNode(out, status)
	collectFunctions(out, status.Functions)
	collectGossip(out, status.Gossip)
}

// samples is where one scrape's metrics go.
type samples chan<- prometheus.Metric

// series sends one sample of a metric.
type series func(value float64, labels ...string)

func (out samples) metric(kind prometheus.ValueType, name, help string, labelNames []string) series {
	desc := prometheus.NewDesc(name, help, labelNames, nil)
	return func(value float64, labels ...string) {
		for i := range labels {
			labels[i] = labelText(labels[i])
		}
		out <- prometheus.MustNewConstMetric(desc, kind, value, labels...)
	}
}

func (out samples) gauge(name, help string, labels ...string) series {
	return out.metric(prometheus.GaugeValue, name, help, labels)
}

func (out samples) counter(name, help string, labels ...string) series {
	return out.metric(prometheus.CounterValue, name, help, labels)
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}

func collectNode(out samples, status Status) {
	memory, health := status.Memory, status.Health
	out.gauge("spes_build_info", "The agent's version and policy.", "version", "policy")(1, status.Version, status.Policy)
	out.gauge("spes_dry_run", "1 when the agent decides but touches nothing.")(oneIf(status.DryRun))
	out.gauge("spes_wake_path_alive", "0 when the wake path has stalled.")(oneIf(health.WakePathAlive))

	out.gauge("spes_memory_held_bytes", "Memory that the managed functions hold.")(float64(memory.HeldBytes))
	out.gauge("spes_memory_freed_bytes", "Memory saved against always-on, net of swap in RAM, shims and the agent.")(float64(memory.FreedBytes))
	out.gauge("spes_memory_swap_ram_bytes", "The functions' share of the RAM that compressed swap uses outside their cgroups.")(float64(memory.SwapRAMBytes))
	out.gauge("spes_memory_warm_bytes", "Memory that the managed functions would hold with nothing paged out.")(float64(memory.WarmBytes))
	out.gauge("spes_memory_agent_bytes", "The agent's own memory.")(float64(memory.AgentBytes))
	out.gauge("spes_memory_budget_bytes", "The memory budget, or 0 without one.")(float64(memory.BudgetBytes))
	if status.Estimate != nil {
		out.gauge("spes_estimated_freed_bytes", "Memory that a dry run would have saved, as a mean since it started.")(float64(status.Estimate.FreedBytes))
	}

	out.counter("spes_swap_written_bytes_total", "Writes to swap on disk by paging out.")(float64(status.Swap.WrittenBytes))
	out.gauge("spes_swap_write_budget_bytes", "What may be written to swap in a day, or 0 without a limit.")(float64(status.Swap.BudgetBytes))
	out.gauge("spes_swap_write_budget_left_bytes", "What may be written to swap now.")(float64(status.Swap.BudgetLeftBytes))
	out.gauge("spes_swap_request_seconds", "What a request adds to a bulk read from swap on disk.")(status.Swap.RequestSeconds)
	out.gauge("spes_swap_mebibyte_seconds", "What a MiB adds to a bulk read from swap on disk.")(status.Swap.MiBSeconds)
	out.gauge("spes_swap_load_ratio", "The share of the swap disk's time that paging and the functions' faults have lately taken.")(status.Swap.Load)

	out.counter("spes_probe_lost_events_total", "Probe events that met a full ring buffer.")(float64(health.LostEvents))
	out.counter("spes_probe_detachments_total", "Probes that were found detached.")(float64(health.DetachedProbes))
	out.counter("spes_store_writes_total", "Writes to the store.")(float64(health.StoreWrites))
	out.counter("spes_store_failures_total", "Writes to the store that failed.")(float64(health.StoreFailures))
	out.gauge("spes_store_size_bytes", "Size of the store's file.")(float64(health.StoreBytes))

	counts := map[WarningKind]float64{WarnContainerd: 0, WarnProbes: 0, WarnSwap: 0, WarnMemory: 0, WarnStore: 0, WarnClock: 0, WarnGossip: 0, WarnLabels: 0}
	for _, warning := range status.Warnings {
		counts[warning.Kind]++
	}
	warnings := out.gauge("spes_warnings", "Standing warnings, which spes status spells out.", "kind")
	for kind, count := range counts {
		warnings(count, string(kind))
	}
}

func collectFunctions(out samples, functions []Function) {
	var (
		calls     = out.counter("spes_function_invocations_total", "Calls of a function.", "function")
		cold      = out.counter("spes_function_cold_starts_total", "Calls that found a function asleep.", "function")
		keepAlive = out.counter("spes_function_keep_alive_cold_starts_total", "Cold starts that a 10-slot keep-alive would have had.", "function")
		preloads  = out.counter("spes_function_preloads_total", "Preloads that met a call (used) or did not (wasted).", "function", "outcome")
		memory    = out.gauge("spes_function_memory_bytes", "Memory that a function holds.", "function")
		warm      = out.gauge("spes_function_warm_memory_bytes", "Memory that a function would hold with nothing paged out.", "function")
		needed    = out.gauge("spes_function_working_set_bytes", "Memory that a replica's calls need, or 0 until that is learned.", "function")
		request   = out.gauge("spes_function_suggested_request_bytes", "The memory request that spes requests advises, or 0 where it advises none.", "function")
		answers   = out.counter("spes_function_answers_total", "Requests over TCP that a function's present tasks have answered.", "function")
		waited    = out.counter("spes_function_waited_seconds_total", "Time that their callers waited for the first byte of an answer.", "function")
		wakeWait  = out.gauge("spes_function_wake_wait_seconds", "What callers have lately waited when a function was asleep, or 0 until that is measured.", "function")
		wouldWait = out.counter("spes_function_estimated_cold_starts_total", "Calls that would have waited, but for the dry run.", "function")
		census    = out.gauge("spes_functions", "Managed functions.", "state", "category")
	)
	counts := map[[2]string]float64{}
	for _, f := range functions {
		counts[[2]string{f.State, f.Category}]++
		calls(float64(f.Invocations), f.ID)
		cold(float64(f.ColdStarts), f.ID)
		keepAlive(float64(f.KeepAliveColdStarts), f.ID)
		preloads(float64(f.PreloadsUsed), f.ID, "used")
		preloads(float64(f.PreloadsWasted), f.ID, "wasted")
		memory(float64(f.MemoryBytes), f.ID)
		warm(float64(f.WarmMemoryBytes), f.ID)
		needed(float64(f.WorkingSetBytes), f.ID)
		request(float64(f.SuggestedRequestBytes), f.ID)
		answers(float64(f.Answers), f.ID)
		waited(f.WaitedSeconds, f.ID)
		wakeWait(f.WakeSeconds, f.ID)
		if f.Estimate != nil {
			wouldWait(float64(f.Estimate.ColdStarts), f.ID)
		}
	}
	for group, count := range counts {
		census(count, group[0], group[1])
	}
}
