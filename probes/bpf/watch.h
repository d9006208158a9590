// The record that the kernel and the agent share for each watched container.
#pragma once

#include "common.h"

#define MAX_WATCHES 4096
#define MAX_OWN_PORTS 4
#define OPEN_CHECKS 4
#define DEEPEST_CGROUP 16

enum cause { CAUSE_REQUEST, CAUSE_IGNORED, CAUSE_PACKET, CAUSE_JOB = 5 };

struct watch {
	__u64 cgroup;
	__u64 calls;
	// Grows with everything that shows the function in use.
	__u64 traffic;
	// The same, less what may be a heartbeat.
	__u64 work;
	// The ways in which a health check comes. None of them is a call.
	__u64 ignored;
	__u64 internal;
	__u64 execs;
	__u64 terminated_at;
	// How long callers have waited for the first byte of an answer: how many, in all, and the
	// longest since the agent last cleared it.
	__u64 answers;
	__u64 waited_ns;
	__u64 longest_wait_ns;
	// The last call, until there is any answer.
	__u64 asked_at;
	// The last job, or packet of a call.
	__u64 used_at;
	// When its last few health checks end, and when an exec last sent to another host.
	__u64 check_deadlines[OPEN_CHECKS];
	__u64 exec_spoke_at;
	__u32 checks_begun;
	// Set once a request has matched an ignored path or user agent.
	__u32 monitored;
	// Major faults: all, and those while somebody waits. The agent hears when the second count
	// reaches its alarm.
	__u64 faults;
	__u32 faults_waited;
	__u32 fault_alarm;
	// Set by a caller inside the function's own network namespace, whom no gate would see.
	__u64 called_locally;
	// Set by the agent; cleared here when the one event that each asks for is sent. armed has
	// a bit for each cause.
	__u32 armed;
	__u32 leading;
	__u32 sampling;
	// What cleared armed.
	__u64 knocked_at;
	__be32 peer[4];
	__u32 port;
	__u32 cause;
	// Set by the agent for a pod: the id of the node's network namespace as the pod's knows it,
	// and the ports that only its platform calls.
	__u32 probed;
	__s32 node_netns;
	__u16 own_ports[MAX_OWN_PORTS];
	// The source of a probe that was not recognised.
	__be32 disguised[4];
};

// Entry 0 belongs to no container. Its traffic counts the events lost to a full ring.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, MAX_WATCHES);
	__type(key, __u32);
	__type(value, struct watch);
} watches SEC(".maps");

// A message may need no answer, and a caller may give up. Watch.Unanswered has the same figure.
#define LONGEST_WAIT_NS 30000000000ULL

static __always_inline bool is_awaited(struct watch *w)
{
	return w->asked_at && bpf_ktime_get_ns() - w->asked_at < LONGEST_WAIT_NS;
}

static __always_inline void begin_wait(struct watch *w)
{
	if (!is_awaited(w))
		w->faults_waited = 0;
	w->asked_at = bpf_ktime_get_ns();
}

// A job has no answer that would show its end.
#define JOB_WAIT_NS 1000000000ULL

static __always_inline void begin_job(struct watch *w)
{
	if (is_awaited(w))
		return;
	begin_wait(w);
	w->asked_at -= LONGEST_WAIT_NS - JOB_WAIT_NS;
}

// is_in_use tells whether what the function does now may be for a call.
static __always_inline bool is_in_use(struct watch *w)
{
	return bpf_ktime_get_coarse_ns() - w->used_at < JOB_WAIT_NS || is_awaited(w);
}

static __always_inline void send(enum event_kind kind, __u32 id)
{
	struct event event = {kind, id};
	if (bpf_ringbuf_output(&events, &event, sizeof(event), 0) == 0)
		return;
	__u32 none = 0;
	struct watch *losses = bpf_map_lookup_elem(&watches, &none);
	if (losses)
		__sync_fetch_and_add(&losses->traffic, 1);
}
