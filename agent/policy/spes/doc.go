// Package spes owns the provisioning policy of Lee et al., "SPES: Towards Optimizing
// Performance-Resource Trade-Off for Serverless Functions" (ICDE 2024), made to learn as it runs.
//
// Observe only records calls and notes who needs attention. Decide trains those functions
// (train.go), compiles what it learned into a plan (plan.go), and visits the functions that are due.
//
// # Terms
//
// Time is counted in slots, a minute each by default. A day is 1,440 slots whatever their length. A run is a
// stretch of slots with calls. For the counts 28 0 12 1 0 0 0 7:
//
//   - Waiting time (WT): Idle slots between two runs. Example: 1, 3.
//   - Active time (AT): Slots in a run. Example: 1, 2, 1.
//   - Active number (AN): Calls in a run. Example: 28, 13, 7.
//
// A WT predicts a call in slot last call + WT + 1; spes explain gives it as that interval from call to call. An
// idle stretch that includes a slot which was unobserved, or observed in part, is not a WT.
//
// # Categories
//
// The five deterministic categories are tried in order. The numbers are the defaults.
//
//   - always-warm: Idle in at most a thousandth of the slots since its first call. Gives up after: A silence that
//     breaks the rule, 10 slots at least.
//   - regular: P95 - P5 of the WTs is at most 1, or their coefficient of variation at most 0.01. Tried again
//     without the first and last WT, and then with small WTs merged into their neighbours. Predicted WTs: The
//     median. Gives up after: 1.
//   - appro-regular: Three modes cover 90% of the WTs. Predicted WTs: Those modes with over 10% each. Gives up
//     after: 1.
//   - dense: P90 of the WTs is at most 5. Predicted WTs: The range of five modes. Gives up after: 5.
//   - successive: Every run lasts 10 slots, or every run has 11 calls. Gives up after: 1.
//
// Forgetting. When none fits, the oldest day is dropped and they are tried again, down to half the history. A
// history under two days is dropped a tenth at a time.
//
// A function that still fits none is indeterminate. Three strategies are replayed on the last quarter of its
// history, and one is chosen. A function with no call there stays unknown, and gives up after 1.
//
//   - pulsed: A keep-alive only. Gives up after: 5.
//   - correlated: Loaded after a leader's call. Gives up after: 1.
//   - possible: Up to five repeated WTs are predicted, as one range when they are within 10 slots. Gives up after:
//     1.
//
// The strategy with the fewest cold starts wins when it also wastes least, or when at most a tenth of the active
// slots were cold. Otherwise it meets the one with the least waste, and wins when
//
//	alpha x (rise in cold starts if the other is chosen) <= (rise in waste if it is chosen)
//
// Both rises are relative, and a divisor of zero counts as one. This is the paper's rise-rate rule as printed,
// which picks the low-memory strategy when that costs the most cold starts.
//
// # Loading and unloading
//
// After a call, a function stays loaded until it has been idle for its give-up time. It is also loaded when a
// predicted call is within prewarm slots of the slot that just ended: by default, from one slot before the call to
// three after. A timer with a period of 12 is thus loaded for 3 slots in 12.
//
//   - A regular function's window widens by the standard deviation of its WTs, rounded down and 2 at most. After a
//     missed call it is expected a period later, ten times over.
//   - A prediction that rests on fewer than 16 WTs opens one slot earlier.
//   - Give-up times count observed slots, so a gap uses up no keep-alive. Predictions follow the clock, so a timer
//     is still expected on time after a gap.
//
// # Learning as it runs
//
// The paper trains once, on 12 days. A node has no training period, so:
//
//   - A new function is categorised at its fifth WT, or soon after 10 active slots in a row. While it is unknown
//     in its first 1,440 observed slots, it has a keep-alive of 10.
//   - It is trained again at each new run until it has 32 WTs, or 5 once its first call is a day old.
//   - Every function is trained once a day, in a slot taken from its name, and more often on its first day.
//
// Adjusting acts between trainings, after every five calls that a function's rule did not expect.
//
//   - Five misses in a row that are regular, or half missed and all together regular, appro-regular or dense: They
//     replace the pattern until the whole history agrees, or they miss in turn.
//   - Three quarters missed, for a timer or a correlated function: The strategy is chosen again.
//   - A value further from the prediction than the trained standard deviation, and than one slot: The prediction
//     moves to the mean of the two.
//   - Five new runs of an unknown function: It is trained at once. Past its first day, possible is then called
//     newly-possible until a scheduled training.
//
// The first two rows are additions to the paper: without them, days of history outvote a changed schedule.
//
// Categories and links are stored, and a restarted policy decides as it would have without the restart. In a
// cluster, a peer's category serves while the function is unknown here. It adds to the keep-alive, and never
// unloads anything.
//
// # Links
//
// A function's candidate leaders are those of its app, and then those of its owner (on a node, the containerd
// namespace): 256 at most, the nearest by name. An app of one name is one app, even across owners. An always-warm
// function never leads. A candidate leads at a lag of 0 to 10 slots when:
//
//  1. its calls come that lag before at least half of the follower's active slots;
//  2. it is active in at most 30% of the follower's idle slots; and
//  3. coincidence is unlikely: below 0.001 over all candidates and lags, given how busy the leader is, and how
//     often the two meet at unrelated lags.
//
// The third test is not in the paper. It lets a young node link a chain within about ten calls without linking
// strangers. A leader keeps its smallest passing lag above zero, for a correlated follower.
//
// Real chains take milliseconds, so their lag is usually 0. Such a link cannot score in validation or in spes
// simulate, but the agent uses it to preload the follower the moment the leader is called. It is kept for every
// category but always-warm, regular and appro-regular.
//
// Online correlation serves a function in the day after its first call, until it is deterministic or correlated.
// Up to eight quiet candidates with the same trigger, whose calls came shortly before its own, preload it without
// proof. A candidate leaves when its rate falls 0.25 below the best, when it misses most later runs, or after two
// false alarms for each hit. It returns when its rate recovers. The paper starts with every candidate, which on a
// new node would keep everything loaded. The price is that a function's very first call is never preloaded this
// way.
//
// # Settings
//
// These are the keys of the table [spes] in the config. Start with the first two. Where the paper gives a value,
// it is the default; where only the authors' published code does, that is; the rest are ours.
//
//   - prewarm: Default: 2. Reach of the window around a predicted call. A larger value: Forgives jitter, for
//     memory.
//   - give_up_scale: Default: 1. Multiplies the three give-up times. A larger value: Fewer cold starts, more
//     memory.
//   - correlation, online_correlation, forgetting, adjusting: Default: true. The paper's four ablations, when
//     false.
//   - give_up, give_up_dense, give_up_pulsed: Default: 1, 5, 5. Idle slots before unloading. A larger value:
//     Bridges longer pauses.
//   - young_slots: Default: 1440. Observed slots for which a function is new. A larger value: Guesses for longer.
//   - young_keep_alive: Default: 10. Give-up time while young and unknown. A larger value: Spends more on rare
//     functions.
//   - min_waits: Default: 5. WTs that categorise a new function, and misses that start adjusting. A larger value:
//     Slower, with fewer flukes.
//   - recent_waits: Default: 16. WTs that adjusting looks at, at least min_waits. A larger value: Steadier and
//     slower.
//   - retrain_slots: Default: 1440. Longest time between trainings. A larger value: Less CPU time.
//   - always_warm_idle: Default: 0.001. Largest idle share. A larger value: Keeps more always loaded.
//   - always_warm_slots: Default: 10. Fewest slots of evidence. A larger value: Mistakes fewer bursts.
//   - min_runs: Default: 3. Fewest runs for regular, appro-regular or dense. A larger value: Trusts fewer
//     coincidences.
//   - regular_spread, regular_variation: Default: 1, 0.01. Bounds on P95 - P5, and on the coefficient of
//     variation. A larger value: Admits looser timers.
//   - regular_widening: Default: 2. Cap on widening by the standard deviation. A larger value: Forgives jitter,
//     for memory.
//   - missed_periods: Default: 10. Missed calls after which a timer is no longer expected. A larger value:
//     Outlasts longer outages.
//   - merge_mode: Default: 500. Smallest mode at which small WTs merge. A larger value: Merges for fewer
//     functions.
//   - merge_small, merge_share: Default: 0.25, 0.3. A small WT as a share of the mode; the share of WTs that may
//     merge. A larger value: Calls noisier functions regular.
//   - appro_modes: Default: 3. Modes of an appro-regular function. A larger value: Admits more.
//   - appro_coverage: Default: 0.9. Share of WTs that they cover. A larger value: Admits fewer.
//   - appro_mode_share: Default: 0.1. Share above which a mode predicts. A larger value: Preloads less.
//   - dense_wait, dense_modes: Default: 5, 5. Bound on P90; modes in the range. A larger value: Keeps sparser
//     functions loaded.
//   - successive_slots, successive_calls: Default: 10, 11. Shortest run; smallest run, which must be the larger
//     number. A larger value: Admits fewer.
//   - validation_share: Default: 0.25. Part of the history used for validation. A larger value: Judges on more,
//     older calls.
//   - alpha: Default: 0.5. Factor in the rise-rate rule. A larger value: Favours memory.
//   - good_cold_rate: Default: 0.1. Cold share that wins outright. A larger value: Favours fewer cold starts.
//   - possible_modes, possible_range: Default: 5, 10. Repeated WTs predicted; spread read as one range. A larger
//     value: Preloads more.
//   - link_rate: Default: 0.5. Co-occurrence rate of a link. A larger value: Only stronger leaders.
//   - link_lag: Default: 10. Longest lag, up to 30. A larger value: Finds slower workflows.
//   - link_busy: Default: 0.3. Leader's largest share of the follower's idle slots. A larger value: More false
//     alarms.
//   - link_chance: Default: 0.001. Bound on a link by coincidence, for each training. A larger value: Links
//     sooner, and more strangers.
//   - link_candidates, link_leaders: Default: 256, 8. Candidates examined; links kept. A larger value: More
//     training time; wider fan-in.
//   - online_gap, online_alarms: Default: 0.25, 2. Distance below the best rate; false alarms for each hit. A
//     larger value: Keeps guesses longer.
//
// # Differences from the authors' results
//
// TestTraceMatchesTheAuthors compares each function with the output of the authors' code, on 700 functions of the
// Azure Functions Trace 2019 (Microsoft, CC-BY 4.0), with ten days of training and two scored. This prints every
// class:
//
//	SPES_TRACES=FOLDER go test -run TestTraceMatchesTheAuthors -v ./agent/policy/spes
//
// At the end of the trace, 684 of the 700 (97.7%) agree on deterministic versus indeterminate. These rules differ.
// Each item gives ours first, and the counts are the functions that each probably accounts for.
//
//   - P95 - P5 may equal 1, as in the paper: In their code: It may not. Functions: 30 are regular, not
//     appro-regular.
//   - Pulsed gives up after the paper's 5, and modes include the validation window: In their code: After 3, and
//     they do not. Functions: 28 swap possible and pulsed.
//   - Forgetting reaches later history, and adjusting may judge on the last WTs alone: In their code: Neither.
//     Functions: 13 are deterministic, 8 of them dense.
//   - Training goes on during the scored days, on what has passed of them: In their code: It is done once.
//     Functions: 3 are indeterminate, and 9 nearly always active ones change their deterministic category.
//   - A link needs the paper's rate of 0.5: In their code: 0.7. Functions: Not shown by this trace.
//   - Validation counts cold active slots, since the history keeps one bit for each: In their code: Cold calls.
//     Functions: Not shown by this trace.
package spes
