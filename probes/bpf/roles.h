// Tells what a connection is to a function: a caller's, its own, its platform's, or one to ignore.
#pragma once

#include "kubelet.h"
#include "watch.h"

enum role { ROLE_UNKNOWN, ROLE_SERVED, ROLE_IGNORED, ROLE_OUTBOUND, ROLE_INTERNAL };

struct prefix {
	__u32 bits;
	__be32 address[4];
};

struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 256);
	__type(key, struct prefix);
	__type(value, __u8);
} ignored_sources SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 256);
	__type(key, __u16);
	__type(value, __u8);
} ignored_ports SEC(".maps");

static __always_inline enum role caller_role(struct packet *p)
{
	struct prefix source = {.bits = 128};
	__u16 port = bpf_ntohs(p->destination_port);
	__builtin_memcpy(source.address, p->source, 16);
	if (bpf_map_lookup_elem(&ignored_sources, &source) || bpf_map_lookup_elem(&ignored_ports, &port))
		return ROLE_IGNORED;
	return ROLE_SERVED;
}

// receiver returns the TCP socket that would receive a packet, to be released.
static __always_inline struct bpf_sock *receiver(struct __sk_buff *skb, __s64 netns, bool ipv6, __be32 *from,
						 __be16 from_port, __be32 *to, __be16 to_port)
{
	struct bpf_sock_tuple tuple = {};
	struct bpf_sock *sk;
	if (ipv6) {
		__builtin_memcpy(tuple.ipv6.saddr, from, 16);
		__builtin_memcpy(tuple.ipv6.daddr, to, 16);
		tuple.ipv6.sport = from_port;
		tuple.ipv6.dport = to_port;
		sk = bpf_sk_lookup_tcp(skb, &tuple, sizeof(tuple.ipv6), netns, 0);
	} else {
		tuple.ipv4.saddr = from[3];
		tuple.ipv4.daddr = to[3];
		tuple.ipv4.sport = from_port;
		tuple.ipv4.dport = to_port;
		sk = bpf_sk_lookup_tcp(skb, &tuple, sizeof(tuple.ipv4), netns, 0);
	}
	return sk;
}

static __always_inline bool is_within(struct bpf_sock *sk, __u64 cgroup)
{
	for (int level = 1; level < DEEPEST_CGROUP; level++)
		if (bpf_sk_ancestor_cgroup_id(sk, level) == cgroup)
			return true;
	return false;
}

// from_platform tells the kubelet's probes, and scrapes of a sidecar.
static __always_inline bool from_platform(struct __sk_buff *skb, struct watch *w, struct packet *p)
{
	if (is_platforms_port(w, bpf_ntohs(p->destination_port)))
		return true;
	struct bpf_sock *caller = receiver(skb, w->node_netns, p->ipv6, p->destination, p->destination_port, p->source, p->source_port);
	if (!caller)
		return false;
	bool probe = is_probers(caller);
	bpf_sk_release(caller);
	return probe;
}

// Asking for the listener, not watching handshakes, also places connections older than the agent.
static __always_inline enum role tcp_role(struct __sk_buff *skb, struct watch *w, struct bpf_sock *sk, struct packet *p)
{
	// A watchdog that forwards to its own worker, or a sidecar, must not count twice.
	struct bpf_sock *other = receiver(skb, BPF_F_CURRENT_NETNS, p->ipv6, p->destination, p->destination_port, p->source, p->source_port);
	if (other) {
		bool internal = other->state != BPF_TCP_LISTEN && is_within(other, w->cgroup);
		bpf_sk_release(other);
		if (internal)
			return ROLE_INTERNAL;
	}
	if (sk->state != BPF_TCP_LISTEN) {
		if (!(other = receiver(skb, BPF_F_CURRENT_NETNS, p->ipv6, p->source, 0, p->destination, p->destination_port)))
			return ROLE_OUTBOUND;
		bpf_sk_release(other);
	}
	return w->probed && from_platform(skb, w, p) ? ROLE_IGNORED : caller_role(p);
}
