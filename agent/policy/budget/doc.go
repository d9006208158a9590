// Package budget holds any policy's wishes to a cap, to pins and to priorities, a slot at a time. It
// is how the simulator drives the daemon's planner.
//
// With a memory_budget, or under memory pressure, functions are ranked by
//
//	worth = chance × 2^priority × wake latency ÷ size
//
// so a small function that is slow to wake outranks a large, quick one. The chance is the policy's own. spes
// counts how often the function has been called after being idle for as long as it is now, and the baselines give
// only a rough one. Between equal chances, the function called last wins. A size or latency that is not yet
// measured counts as the mean of those that are. Priority is only a weight: to keep a function loaded whatever its
// chance, pin it.
//
// The planner gives out the room in this order, and whatever does not fit is unloaded or not preloaded. A smaller
// function may take the room that a worthier one was too large for.
//
//  1. Pinned functions, and those that are in use. They stay even if they alone exceed the budget.
//  2. By worth, the functions that the policy wants, and the loaded ones with a priority above 0. With keep_warm
//     the other loaded functions are among these, at a quarter of their worth.
//  3. The other functions that are wanted on a peer's word alone.
//
// So under a budget, a raised priority also keeps a function warm while there is room. With no budget, priority
// moves only forecast's decisions and the order of eviction under pressure.
package budget
