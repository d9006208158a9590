// Package replay owns recorded traffic: it reads traces, writes a node's history as one, replays
// them through policies, and scores and reports the outcome.
//
// # The verdict
//
// The best policy has the least sum of memory and waits, each as a share of the keep-alive's. It is advised only
// if it beats that keep-alive, and no keep-alive of up to 1,440 slots comes within 2% of its memory and 5% plus
// two of its waits. Otherwise the verdict says that prediction does no better. Under a memory budget, only the
// configured keep-alive is compared.
//
// # Prometheus and Grafana
//
// Query one metric, at a step no longer than the slot. Prometheus gives at most 11,000 steps at once, so join
// several answers for a longer time. The label that tells the series apart names the function, and its series are
// added up. Grafana's CSV may be wide (Time and a column for each function) or long (Series, Time, Value). Export
// it in UTC. Empty cells are no data.
//
//   - counter: Taken for it: A metric named _total or _count, or whole numbers that seldom fall. Calls: Each rise,
//     in the slot before its sample. A fall is a restart from zero.
//   - rate: Taken for it: A unit such as req/s, a title with rate(, or small fractions. Calls: The rate times the
//     step. A window longer than the step makes functions look busier.
//   - calls: Taken for it: Anything else. Calls: The value.
//
// Any fraction above zero is at least one call.
//
// # Tables
//
//	timestamp,function,app,owner,trigger,count
//	2024-11-15T16:57:50Z,resize,photos,acme,http,3
//
// Only a time and a function, or a path, are needed. Columns and rows may come in any order. Other usual names
// serve too: time or date; service or name; requests, invocations, calls or value. A row is one call unless it has
// a count. An empty cell is one call under count, and none under the others. Functions are linked only within an
// app or an owner.
//
// A time is RFC 3339, 2024-11-15 16:57:50, digits from 20241115 to 20241115165750, another spelling whose day and
// month cannot be confused, or a Unix time in seconds, milliseconds, microseconds or nanoseconds.
//
// These read like a clean file: UTF-16 and byte-order marks; commas, semicolons, tabs or bars; any line ends;
// title lines and empty rows; headers in any case; decimal commas and grouped digits. A bad or ambiguous cell
// stops the run, with its file, line and column. Ambiguous are a count of 1.000, the date 01/02/2024, a Unix time
// rounded to 1.73E+09, and a spreadsheet's day numbers.
//
// Names are case-sensitive, and need be unique only within an app; where two collide, they become OWNER/APP/NAME.
// Names that differ only in case or the like stay apart, with a note. OpenFaaS's suffix .openfaas-fn is dropped.
//
// # Azure's traces
//
//	HashOwner,HashApp,HashFunction,Trigger,1,2,3,...,1440
//
// In this layout of 2019 a file holds a day, and its name says which: invocations_per_function_md.anon.d07.csv. A
// single file needs no number, and there a repeated header begins the next day. Missing minutes and days are
// unobserved. A function that a day lacks has no calls on it, one listed twice has the sum, and an empty cell is
// zero.
//
//	app,func,end_timestamp,duration
//
// In this one of 2021 both times are seconds, from the first midnight. A call counts where it began.
//
// # Exports
//
// spes export writes a table with one more column, spes. A row with something in it is not a call:
//
//   - version=1 slot=1m0s: The format and the slot length. It comes first.
//   - function: A function, called or not, and when watching it began.
//   - start, stop: The bounds of an observed stretch.
//   - partial: A slot that was watched only in part.
//   - end: The last row. An export without it was cut short, and is refused.
//
// Once the node has measured memory, function rows also fill full_bytes, warm_bytes and asleep_bytes: what it
// would hold with nothing paged out, and its means when warm and hibernated. Zero is not measured. The column
// pinned has yes for a function that never sleeps. import ignores these four.
//
// So that a spreadsheet keeps names as text, one that does not begin with a letter gets an apostrophe in front. So
// does one with a space, separator, quote, % or unprintable character, which are percent-encoded. Reading undoes
// both.
//
// A longer --slot than an export's own merges its slots. A shorter one cannot tell when in a slot the calls came,
// and puts them at its start, with a note.
//
// # Sizes
//
//	function,memory,wake_latency,priority
//	resize,512MB,450ms,1
//
// The last two columns are optional. A unit goes in the cell or in the header (memory_mb, wake_latency_ms); MB and
// MiB both mean 2^20 bytes. A bare name also fits NAMESPACE/NAME. A function that is not listed gets the median
// size, with a note.
//
// The budget holds for what is loaded when a slot begins. As on a node, a call is never refused, so cold starts
// can take memory above it until the slot ends.
//
// # The paper's table
//
// A policy observes the training slots without deciding, and enters the first scored slot in the state that they
// left. From then on it decides each slot before it sees that slot's calls. It learns of a function at its first
// call, or in an export when watching began. Unobserved slots are neither learned from nor scored.
//
// A function's slot is cold when it is called there and was not loaded at the start, and wasted when it was loaded
// at the start and is not called. Its cold-start rate is its cold slots over its invocations. Rates and shares
// cover the functions called in the scored slots.
//
//   - Policy, Setting: JSON field: policy, setting. The setting appears only with --sweep.
//   - In the JSON alone: JSON field: functions, invocations. The functions that appeared, and their scored calls.
//   - Cold starts: JSON field: cold_starts. Cold slots.
//   - P50, P75, P90: JSON field: csr_p50, csr_p75, csr_p90. Percentiles of the cold-start rate, linearly
//     interpolated.
//   - Never cold, Always cold: JSON field: never_cold, always_cold. The shares of functions with a rate of 0, and
//     of 1.
//   - Waste: JSON field: wasted_memory_time. Wasted slots.
//   - Memory: JSON field: mean_memory. The mean number of functions that are loaded or called in a slot.
//   - EMCR: JSON field: emcr. Effective memory consumption ratio: the share of those that are called.
//   - Decision: JSON field: decision_seconds. The policy's mean wall time for a scored slot, deciding and
//     observing. The first, which may include training, is left out. Only this figure varies between runs.
//   - In the JSON alone: JSON field: held_bytes. The mean memory, by the verdict's model.
//   - Mean size, Idle size: JSON field: mean_memory_bytes, mean_wasted_bytes. With sizes or a budget: Memory in
//     bytes, and its wasted part.
//   - Peak plan: JSON field: peak_planned_bytes. With sizes or a budget: the most that was loaded at a slot's
//     start.
//   - In the JSON alone: JSON field: categories. For each category that the policy gives at the end: functions,
//     invocations, cold_starts, csr_p75 and wasted_memory_time.
package replay
