// The kernel's own types, with only the fields that are read. Their offsets come from the running kernel.
#pragma once

#include "common.h"
#include <bpf/bpf_core_read.h>

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
struct kernfs_node { __u64 id; };
struct cgroup_subsys_state { struct cgroup_subsys_state *parent; };
struct cgroup { struct cgroup_subsys_state self; struct kernfs_node *kn; };
struct css_set { struct cgroup *dfl_cgrp; };
struct task_struct {
	struct css_set *cgroups;
	struct task_struct *real_parent, *group_leader;
	struct nsproxy *nsproxy;
	__u64 start_time;
};
struct pid_namespace { struct task_struct *child_reaper; };
struct nsproxy { struct pid_namespace *pid_ns_for_children; };
struct sock { unsigned long sk_lingertime; };
#pragma clang attribute pop
