// Package cluster owns what nodes tell each other, over memberlist: which functions they host,
// when those were called, what they have learned about them, and that a leader was just called.
//
// Each node writes one report for each app that it hosts, and holds its peers' reports for those
// apps. Links are worked out from the reports on the follower's node. All that comes out of this
// package is advice to load a function, never to unload one.
//
// # Messages
//
// memberlist keeps the membership, and encrypts with AES-256-GCM. Each node writes one report for each app that it
// hosts: the slots that it watched and, for each function, its last 128 active slots, its profile and its links. A
// node holds its peers' reports only for apps that it hosts too.
//
//   - Roster: a Bloom filter of the hosted apps: When: It changes. To: All, by a broadcast that receivers forward.
//   - Delta: what changed in a report: When: Each slot, and when a link changes. To: The nodes that host the app.
//   - Whole report: When: A node is new, or missed a delta. To: The node that asked. Peers answer for an origin
//     that is lost.
//   - Digest: all rosters, and the reports' versions: When: memberlist's push/pull, every 30 s or more. To: One
//     node at random.
//   - Announcement, as two datagrams: When: A leader's first call in a slot. To: The nodes that host a follower.
//
// Only its origin writes a report, and merging keeps the higher version. Active slots are sets, so nothing counts
// twice, however often it arrives and however many replicas saw it. Evidence expires after 10,080 slots. A slot
// that a leader's node did not report counts neither for a link nor against it. A node whose clock disagrees with
// most of its peers reports no calls until it is right.
//
// Reports and the peers' addresses are saved in the slot's one transaction, when they changed; a peer's report at
// most every tenth slot. A message is a version byte and Protocol Buffers fields, of which unknown ones are
// skipped.
//
// # The rule for a link
//
// The follower's node tests each candidate at lags of 0 to 10 slots, singly and in adjacent pairs, since a fixed
// delay falls on either side of a slot's edge. Only the first slot of each run of the follower's calls counts. A
// link needs all of these:
//
//   - The leader announced at least half of the runs, which is the paper's threshold, and at least five.
//   - The leader is active in at most 30% of the follower's idle slots near its calls.
//   - By Fisher's exact test the fit stands out both from those idle slots and from the other lags, with a chance
//     of an accident under 1 in 100,000 over all candidates and lags.
//
// A function has at most eight leaders, and none if its trigger is timer. It also takes over the links that a
// peer's policy holds for its replica there. A link stands when its leader loses its history. Once a replica has
// eight runs of its own, it drops any link that announced under half. A link whose preloads do not come true is
// dropped too.
//
// # What a peer can do
//
// Whoever has the key is a peer. What it sends is validated and capped, and can only load managed functions: no
// message unloads one. An announced preload is skipped when the memory budget or the node has no room for it, and
// so is a peer's profile. Under a budget, a function that is wanted on a peer's profile alone ranks behind the
// others.
//
//   - Preloads by announcement: 50 a second, 200 at once; one for each function and slot.
//   - Peers: 4,096.
//   - Functions of one app on one node: 1,024.
//   - Remote functions and reports held: 50,000 together.
//   - A name: 255 bytes, printable.
//   - Queues: 1,024 entries each; 32 MiB waiting for TCP.
//
// # A thousand nodes
//
// This is arithmetic, not a measurement, on this shape: 100 functions on a node, an app of ten functions on ten
// nodes, and one-minute slots.
//
//   - Deltas: 900 a slot of 40 B, with 85 B of overhead for each of the 600 peers that share an app: 1.5 KB/s.
//   - Deltas sent for the rosters' false positives, 1 in 1,000: 0.2 KB/s.
//   - Push/pull, twice in 180 s: 310 B for each node, and 20 KB of versions: 3.7 KB/s.
//   - Probes, and announcements of ten leaders: 0.3 KB/s.
//   - Total: 5.7 KB/s.
//
// An announcement takes one hop, and a node holds 900 remote functions at any size. Without spes.app, though, a
// namespace is one app: every node then holds every function, the link search grows with them, and at about 490
// such nodes the limit of 50,000 is reached. Further reports are then refused, with a warning.
//
// # Limits
//
//   - A preload gains the time between the leader's call and the follower's, less a datagram's flight. A chain
//     that is quicker than the follower's wake still waits for the rest of it.
//   - Calls in one slot have no order, so a link of lag 0 is found in both directions. The reverse one costs an
//     announcement, and is dropped if its preloads are wasted.
//   - A function whose name no peer hosts gets no profile, even in a known app.
//   - Nodes learn of a new function, and start to announce a new leader, at the end of a slot.
package cluster
