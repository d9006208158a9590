// Notes when someone outside a watched cgroup tells it to exit, and counts its programs and major faults.
#include "kernel.h"
#include "watch.h"

enum { SIGINT = 2, SIGQUIT = 3, SIGTERM = 15 };

// Before Linux 6.1, a perf event's program may use only a map that is allocated ahead.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, MAX_WATCHES);
	__type(key, __u64);
	__type(value, __u32);
} cgroup_watches SEC(".maps");

// watch_of also looks above the task's own cgroup, since a pod's containers are below the pod's.
static __always_inline __u32 watch_of(struct task_struct *task)
{
	struct cgroup *cgroup = BPF_CORE_READ(task, cgroups, dfl_cgrp);
	for (int level = 0; cgroup && level < DEEPEST_CGROUP; level++) {
		__u64 key = BPF_CORE_READ(cgroup, kn, id);
		__u32 *id = bpf_map_lookup_elem(&cgroup_watches, &key);
		if (id)
			return *id;
		// self is a cgroup's first member.
		cgroup = (void *)BPF_CORE_READ(cgroup, self.parent);
	}
	return 0;
}

SEC("raw_tp/signal_generate")
int spes_signal(struct bpf_raw_tracepoint_args *ctx)
{
	int signal = ctx->args[0];
	if (signal != SIGINT && signal != SIGQUIT && signal != SIGTERM)
		return 0;
	__u32 id = watch_of((void *)ctx->args[2]);
	struct watch *w;
	if (!id || id == watch_of((void *)bpf_get_current_task()) || !(w = bpf_map_lookup_elem(&watches, &id)))
		return 0;
	w->terminated_at = bpf_ktime_get_ns();
	// Whoever sent it waits, as a caller does.
	begin_wait(w);
	__sync_fetch_and_add(&w->traffic, 1);
	return 0;
}

SEC("raw_tp/sched_process_exec")
int spes_exec(struct bpf_raw_tracepoint_args *ctx)
{
	__u32 id = watch_of((void *)ctx->args[0]);
	struct watch *w;
	if (id && (w = bpf_map_lookup_elem(&watches, &id)))
		__sync_fetch_and_add(&w->execs, 1);
	return 0;
}

SEC("perf_event")
int spes_fault(void *ctx)
{
	__u32 id = watch_of((void *)bpf_get_current_task());
	struct watch *w;
	if (!id || !(w = bpf_map_lookup_elem(&watches, &id)))
		return 0;
	__sync_fetch_and_add(&w->faults, 1);
	// Two threads at once may count as one, and never skip the alarm.
	if (is_awaited(w) && ++w->faults_waited == w->fault_alarm)
		send(EVENT_ALARM, id);
	return 0;
}
