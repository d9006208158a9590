// Follows a health check from one watched function to those that it asks.
//
// The sender notes each segment that a check causes, and the receiver looks it up. A segment goes by
// its sequence numbers, since NAT changes its addresses and a veth clears the packet's mark.
#pragma once

#include "conversation.h"
#include "kernel.h"
#include "watch.h"

// What an exec, or a server with a check to answer, asks of others after this long is work.
#define LONGEST_EXEC_NS 10000000000ULL
#define SLOWEST_CHECK_NS 2000000000ULL
// A server may give back its connections just after it has answered.
#define AFTER_CHECK_NS 100000000ULL
#define DEEPEST_EXEC 8

// How a request is known for a check's: by its sender's note, or by a rule or its platform.
enum check { CHECK_NONE, CHECK_FOLLOWED, CHECK_NAMED };

struct segment {
	__u32 seq, ack;
};

struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 1024);
	__type(key, struct segment);
	__type(value, __u8);
} check_segments SEC(".maps");

static __always_inline void note_check_segment(__u32 seq, __u32 ack)
{
	struct segment segment = {seq, ack};
	__u8 yes = 1;
	bpf_map_update_elem(&check_segments, &segment, &yes, BPF_ANY);
}

static __always_inline bool is_check_segment(struct packet *p)
{
	struct segment segment = {p->seq, p->ack};
	return bpf_map_lookup_elem(&check_segments, &segment);
}

// exec_deadline returns until when the running process may be a health check, or 0 if it is the
// container's own. An exec's parent is outside the container, and so is only that of its first process.
static __always_inline __u64 exec_deadline(void)
{
	if (!bpf_core_field_exists(struct task_struct, start_time))
		return 0;
	struct task_struct *task = (void *)bpf_get_current_task();
	struct pid_namespace *own = BPF_CORE_READ(task, nsproxy, pid_ns_for_children);
	for (int i = 0; i < DEEPEST_EXEC; i++) {
		task = BPF_CORE_READ(task, group_leader);
		struct task_struct *parent = BPF_CORE_READ(task, real_parent);
		if (BPF_CORE_READ(parent, nsproxy, pid_ns_for_children) != own)
			return task == BPF_CORE_READ(own, child_reaper, group_leader) ? 0 : BPF_CORE_READ(task, start_time) + LONGEST_EXEC_NS;
		task = parent;
	}
	return 0;
}

static __always_inline bool is_execs(struct connection *c)
{
	return c->exec_until && bpf_ktime_get_coarse_ns() < c->exec_until;
}

// extend_check says how much longer a check may last. Each has a deadline of its own: a count of
// open ones would drift whenever a socket died unseen.
static __always_inline void extend_check(struct watch *w, __u32 *check, __u64 ns)
{
	if (!*check)
		*check = ++w->checks_begun;
	w->check_deadlines[*check % OPEN_CHECKS] = bpf_ktime_get_coarse_ns() + ns;
}

// only_checks tells whether the function is answering a check, and no caller.
static __always_inline bool only_checks(struct watch *w)
{
	__u64 now = bpf_ktime_get_coarse_ns();
	for (int i = 0; i < OPEN_CHECKS; i++)
		if (now < w->check_deadlines[i])
			return !is_in_use(w);
	return false;
}

// answers_check takes data on a socket that the function opened. An exec may reach its own server
// through a broker, so what comes unasked just after it has spoken is the check's too.
static __always_inline bool answers_check(struct watch *w, struct connection *c)
{
	return is_execs(c) || (c->checked && only_checks(w)) ||
	       (!c->asked_bytes && bpf_ktime_get_coarse_ns() - w->exec_spoke_at < AFTER_CHECK_NS);
}
