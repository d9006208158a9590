// Package stopping scales a function to zero and back: it records the stop, holds callers at a
// gate, deletes the task, starts a new one, and tells when that is ready. Every step can be
// repeated, so that an agent or `spes release` can pick up after any crash.
//
// # When a stop may happen
//
// A stop waits for execs, and up to 15 minutes for a caller that is owed an answer or has yet to ask.
//
// Which connections may be open depends on who asks for it:
//
//   - auto: None, and no outbound one in the last hour. Also no Unix socket on a bind mount, nobody else in its
//     namespace, and no client on its output.
//   - The label: Resets those whose HTTP/1.1 response, in clear text, is complete.
//   - spes evict --stop: Resets every silent one.
//
// A reset can cross a request, as when any server closes an idle connection. The task gets its stop signal, and
// SIGKILL after stop_timeout, or after one more second once a caller waits. Its logs go where they went.
//
// Callers are held, with their own addresses, until every listener that it had is back and its threads have rested
// for 20 ms; or, with the label spes.ready=/path, until that path answers. They wait at most start_timeout. Past
// 8,192 callers the rest get in by retransmitting. If the start fails they are refused at once, and it is tried
// again after 1 s, doubling to 30 s. A call over a Unix socket starts nothing.
//
// # Records
//
// The label spes.stopped says how to start a task, so it holds the time at which containerd created the container,
// which no image or deployment can know. Any other label of that name is left as it is, with a warning. A real
// record is undone in a dry run too, and on a container that is no longer selected.
//
// Records of earlier releases lack that time. One counts only if the container has been updated since it was made,
// the label is not its image's, and it names the container's own network namespace. It starts a task only while
// its gate stands there. Without the gate it can at most restore the restart label. So if an earlier agent gave up
// on a function that failed to start, start that function yourself.
//
// # Why no request is lost
//
//   - A request races it: The gate is shut, then the sockets are checked, and only then is the signal sent.
//   - A port opens early: A proxy listens before its worker, so the gate waits for every listener and for rest.
//   - A burst overflows the backlog: Held SYNs are replayed as the queue has room.
//   - An eBPF event is lost: Events only hurry things: counters are compared every 250 ms, or 2 s in silence.
//   - A probe or gate is detached: Probes, and two gates, are checked every 2 s. The function is woken.
//   - containerd's events are missed: They only say where to look. It looks again before each eviction, on each
//     connection, and every 5 minutes.
//   - The agent dies: The stop is recorded first, in the label spes.stopped. The gate stays, so callers
//     retransmit. Each step can be repeated, and no task is started while containerd clears up after the last.
//
// # Choices
//
//   - SYNs are replayed through a raw socket inside the namespace, which needs no knowledge of the interface. It
//     needs lo, which the agent brings up.
//   - What a connection is owed is kept on its socket, in eBPF storage. A count of open requests would drift
//     whenever a socket died unseen.
//   - Gates are attached without a link, by tcx or, before Linux 6.6, by clsact, to outlive the agent.
package stopping
