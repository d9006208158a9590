// Package forecast owns the policy that estimates each function's chance of a call in the next slot,
// and keeps the function loaded when that chance is worth its memory.
//
// Each function has tallies of fixed size: how often it was called at this idle age, at this time,
// after these other functions. One small network, shared by all functions and trained online, turns
// the tallies into a chance.
//
// # The setting
//
// threshold is the chance from which an ordinary function is loaded, above 0 and below 1. Its inverse is how many
// idle slots you would pay to avoid one cold start: 50 by default. Lower means fewer cold starts and more memory.
// What the policy learns does not depend on it.
//
// It takes about 6 KB for each function, and one estimate for each function in each slot, where spes visits only
// the functions that are due. Where people turn up at random, nothing foresees a session's first call, and
// forecast may do no better than a keep-alive of the same memory.
//
// # How it estimates
//
// Each function has tallies of how often it was called:
//
//   - Idle age: Slots since the last call; the last 32 gaps, favouring those that followed the same gaps as now;
//     the stage of the session. With few calls of its own, a function is taken to be like the others on its node.
//   - Recent activity: Moving averages over 3 to 1,000 slots.
//   - The cycle: The slot's place in 5, 15 and 60 slots.
//   - The time of day: The same minute of the last 14 days and the minutes beside it, the quarter of an hour and
//     the hours beside it, and the hours at which its sessions begin.
//   - Other functions: How long ago anyone made an irregular call, up to six functions whose calls have come
//     before its own, and the recent calls of those that have shared a session with it. They need no label in
//     common.
//
// One network of 32 hidden units, shared by all functions, turns the tallies into a chance. It starts from weights
// trained on generated traffic alone (go generate ./agent/policy/forecast), so it is of use in the first hour, and
// it goes on learning from the node's own calls. The same history gives the same decisions on the same kind of
// processor.
//
// After 180 idle slots, at a time of day when a function is usually at work, its chance is at least the rate at
// which it resumes then. That fades as the usual calls fail to come.
//
// The SPES rules run beside it at their defaults, whatever [spes] says. They name the category that spes status
// shows, find the links that preload a chain at once, and exchange profiles with peers. When a category, a link or
// a peer predicts a call that the network doubts, the chance is raised to the rate at which such predictions have
// come true. So a peer that is often wrong stops being believed.
//
// Time that was not observed is never learned as a wait, and a timer is taken to have kept its beat through it.
// The network is saved every 60 slots. After a restart the tallies are rebuilt from the history, and the record of
// whose predictions came true starts afresh.
//
// # How it decides
//
// A function is loaded when chance × rarity × cost reaches the threshold.
//
//   - Rarity: From 1 for a busy function to nearly 7 for one that is seldom called, and that a 10-slot keep-alive
//     would leave cold as often as the worst quarter of its node. After 10 idle slots it is at most 3.4.
//   - Cost: 2^priority × wake latency ÷ size. Latency and size are each relative to the node's mean, and count for
//     at most 16 times either way.
//
// spes explain FUNCTION gives the chance, these factors, and how far each kind of evidence moves the odds.
//
// Its settings were chosen on days 1 to 10 of azure2019-12d and on generated traffic. The weight on rare functions
// gives up 2 to 3 points of the saving to protect the 75th percentile of cold-start rates.
package forecast
