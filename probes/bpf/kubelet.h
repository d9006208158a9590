// Tells the kubelet's probes from calls, though both come from the node's own address.
#pragma once

#include "kernel.h"
#include "watch.h"

// Room for the request line, the Host and the User-Agent of a probe.
#define PROBE_HEAD_BYTES 160
#define KUBE_PROBE 0x6b7562652d70726fULL // "kube-pro"

volatile const __u32 ticks_per_second;

// The kubelet's prober, alone among usual clients, makes its sockets linger for one second. A caller
// through a Service is not found at all, since its socket is connected to another address.
static __always_inline bool is_probers(struct bpf_sock *caller)
{
	if (!bpf_core_field_exists(struct sock, sk_lingertime))
		return false;
	struct sock *sk = (struct sock *)bpf_skc_to_tcp_sock(caller);
	return sk && sk->sk_lingertime == ticks_per_second;
}

static __always_inline bool is_platforms_port(struct watch *w, __u16 port)
{
	for (int i = 0; i < MAX_OWN_PORTS; i++)
		if (w->own_ports[i] == port)
			return true;
	return false;
}

// calls_itself_probe is global, so that its buffer is on the stack only while it runs.
__noinline int calls_itself_probe(struct __sk_buff *skb, __u32 offset)
{
	__u8 head[PROBE_HEAD_BYTES] = {};
	__u64 window = 0;
	if (!load_some(skb, offset, head, sizeof(head)))
		return 0;
	for (int i = 0; i < sizeof(head); i++)
		if ((window = window << 8 | head[i]) == KUBE_PROBE)
			return 1;
	return 0;
}

// note_disguise remembers a caller that was counted, and yet calls itself a probe. The name alone
// decides nothing, since anyone can send it through a gateway's shared connection.
static __always_inline void note_disguise(struct __sk_buff *skb, struct watch *w, struct packet *p)
{
	if (w->probed && calls_itself_probe(skb, p->headers))
		__builtin_memcpy(w->disguised, p->source, 16);
}
