// Package probes owns what the agent can see: eBPF programs on the functions' cgroups and
// interfaces, their sockets, and containerd's containers and events. It decides nothing.
//
// # What is a call
//
// Requests that overlap on one connection count as one, and a TLS handshake adds a call or two. Pings of WebSocket
// and HTTP/2 are known by their framing. Under TLS only size and timing show: a reply of up to 96 bytes to the
// function's own heartbeat is no call, but a caller's heartbeat is one.
//
// The agent follows what an exec sends over TCP in its first 10 seconds, and what a server sends in the first 2
// seconds of answering a check, if it has had no call for a second. In a pod with shareProcessNamespace, each
// container's first process looks like an exec. It cannot follow a check from a container that it does not manage,
// from another node, or through a proxy that it does not manage. Those requests count as calls.
//
// # Jobs
//
// Redis's blocking pops in clear text are known by their framing. For every other broker, and under TLS, the agent
// goes by the worker's idle habits:
//
//   - A poll has found a job if its answer is an eighth larger than the same question usually gets.
//   - A message that comes after a second of silence is a job, unless it has at most 12 bytes or is a heartbeat.
//   - Messages of one size at a steady pace, at most 70 seconds apart, are taken for heartbeats after the first
//     four. If they are real jobs, the worker still does them, and keeps what they need in RAM.
//
// Such jobs count as one if they come within a second.
//
// # The kubelet's probes
//
// A probe's socket is in the node's network namespace, is connected straight to the pod, and has SO_LINGER set to
// 1 s, as the kubelet's prober has. A source that the network has rewritten is noticed only for httpGet probes.
// Knative's scrapes go to port 8022, 9090 or 9091 of a pod that has a revision.
//
// # Listeners
//
// Before a page-out, a TCP listener's backlog under 500 is raised to 4,096, or to somaxconn, so that a burst
// queues while memory comes back. The agent puts it back when it exits, but not after a crash. On cgroup v1, that
// listener also takes on the agent's net_cls and net_prio.
package probes
