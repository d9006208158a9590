// Knocks when someone outside a watched cgroup signals it or starts a process in it.
#include "watch.h"
#include <bpf/bpf_core_read.h>

// Only the fields read here; their offsets come from the running kernel.
#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
struct kernfs_node { __u64 id; };
struct cgroup { struct kernfs_node *kn; };
struct css_set { struct cgroup *dfl_cgrp; };
struct task_struct { struct css_set *cgroups; };
#pragma clang attribute pop

enum { SIGINT = 2, SIGQUIT = 3, SIGKILL = 9, SIGTERM = 15 };
enum { SI_USER = 0, SI_QUEUE = -1, SI_TKILL = -6, SI_CODE_OFFSET = 8, SEND_SIG_PRIV = 1 };

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, MAX_WATCHES);
	__type(key, __u64);
	__type(value, __u32);
} cgroup_watches SEC(".maps");

static __always_inline void disturb(__u64 cgroup, enum cause cause, __u16 signal)
{
	__u32 *id = bpf_map_lookup_elem(&cgroup_watches, &cgroup);
	struct watch *w;
	if (!id || !(w = bpf_map_lookup_elem(&watches, id)))
		return;
	if (signal == SIGINT || signal == SIGQUIT || signal == SIGTERM)
		w->terminated_at = bpf_ktime_get_ns();
	__sync_fetch_and_add(&w->traffic, 1);
	if (w->armed) {
		w->signal = signal;
		knock(w, *id, cause);
	}
}

SEC("raw_tp/signal_generate")
int spes_signal(struct bpf_raw_tracepoint_args *ctx)
{
	__u64 info = ctx->args[1];
	struct task_struct *task = (void *)ctx->args[2];
	int signal = ctx->args[0], code = SI_USER;
	if (info > SEND_SIG_PRIV)
		bpf_probe_read_kernel(&code, sizeof(code), (void *)info + SI_CODE_OFFSET);
	// The function's own timers and children are no reason to wake it. The OOM killer is: a
	// frozen parent could neither replace its child nor exit.
	bool sent = info != SEND_SIG_PRIV && (code == SI_USER || code == SI_QUEUE || code == SI_TKILL);
	if (!sent && signal != SIGKILL)
		return 0;
	__u64 cgroup = BPF_CORE_READ(task, cgroups, dfl_cgrp, kn, id);
	if (signal == SIGKILL || cgroup != bpf_get_current_cgroup_id())
		disturb(cgroup, CAUSE_SIGNAL, signal);
	return 0;
}

SEC("raw_tp/cgroup_attach_task")
int spes_exec(struct bpf_raw_tracepoint_args *ctx)
{
	struct cgroup *cgroup = (void *)ctx->args[0];
	// Ids of v1 hierarchies can collide with ours, so only trust the task's own v2 cgroup.
	struct task_struct *task = (void *)ctx->args[2];
	if (BPF_CORE_READ(task, cgroups, dfl_cgrp) == cgroup)
		disturb(BPF_CORE_READ(cgroup, kn, id), CAUSE_EXEC, 0);
	return 0;
}
