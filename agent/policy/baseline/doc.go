// Package baseline owns the policies that SPES is measured against: a fixed keep-alive, the hybrid
// histogram for functions and for apps, Defuse and FaasCache. All learn online, so all run live.
//
// The baselines are our own implementations. Hybrid and Defuse follow second-hand descriptions, so their figures
// are not their authors'. Each learns online, from the past alone, and can run on a node. The lists give our own
// choices, none of them tuned to a trace. An idle time is the number of slots between two slots with calls, and
// one that spans an unobserved or partial slot is not counted.
//
// # fixed
//
// A function stays loaded for fixed.keep_alive slots (10) after a slot with a call. The sweep varies that.
//
// # hybrid-function and hybrid-app
//
// Shahrad et al., USENIX ATC 2020. Idle times go into hybrid.range bins (240) of one slot, which the sweep varies.
// After each call, the first rule that fits sets the window:
//
//   - Over half of the idle times are out of range: within 15% of a forecast of the next.
//
//   - The bin counts have a coefficient of variation of 2 or more: from 0.9 times their P5 to 1.1 times their P99.
//
//   - Otherwise: for the whole range.
//
//   - A histogram counts from 5 idle times. Its counts are halved when they total 65,535.
//
//   - P5 is the start of its bin and P99 the end of its own, and the window is rounded outwards.
//
//   - The forecast is a first-order autoregression, where the original fits an ARIMA model. It uses the last 3 to
//     16 idle times, beginning with the first that was out of range.
//
//   - hybrid-app has one histogram for each app, and loads all its functions together. Cold starts and waste are
//     still counted by function. A function without an app is alone.
//
// # defuse
//
// Shen et al., ICDCS 2021. Functions of one owner are joined into sets. A predictable set is loaded from the P5 to
// the P95 of its idle times, and any other for 10 slots after a call. defuse.scale (1) multiplies the length of
// that window, and the sweep varies it.
//
//   - Two functions are joined when both are called in defuse.support (0.2) of their owner's active slots. Pairs
//     give the same connected sets as larger frequent itemsets would.
//   - An unpredictable function is also joined to the predictable one with which it has the highest positive
//     pointwise mutual information. Either kind of join needs 3 slots in common.
//   - Predictable means a coefficient of variation of 5 or more over 240 bins, from at least 5 idle times, with no
//     more than half out of range.
//   - Sets are mined from the kept history after 45 slots, then at doubling intervals, and then every 1,440 slots.
//     A new set's histogram is rebuilt from that history.
//   - Only an owner's 256 busiest functions are joined to. Where there is no owner, the app serves.
//
// # faascache
//
// Fuerst and Sharma, ASPLOS 2021. Functions stay loaded up to a capacity. Above it, the one with the lowest clock
// + frequency × cost / size goes, and its priority becomes the clock. Nothing is preloaded.
//
//   - The SPES paper sets the capacity to SPES's peak, which is known only afterwards. Here it is the peak so far:
//     the policy runs spes on the same calls, training days included, and counts the most functions that were
//     loaded or called in one slot. Its decision time includes that.
//   - faascache.capacity sets a number of functions instead. faascache.scale (1) multiplies either, and the sweep
//     varies it.
//   - Frequency counts the invocations since the function was last loaded. Cost is wake latency and size is
//     memory, each relative to the mean, and 1 where unknown.
//   - Eviction happens at the end of a slot. Of equals, the one that was called longest ago goes first.
package baseline
