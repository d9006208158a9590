// Counts the requests of each watched cgroup, and knocks when a sleeper has work. Drops nothing.
#include "watch.h"

#define PASS 1
#define FIRST_EPHEMERAL_PORT 32768
// A shorter pause within a response is scheduling, not streaming.
#define STREAM_PAUSE_MS 50

enum role { ROLE_UNKNOWN, ROLE_SERVED, ROLE_IGNORED, ROLE_OUTBOUND, ROLE_INTERNAL };

struct connection {
	__u32 role;
	__u32 unanswered;
	// When the present response last sent data, and its longest pause.
	__u32 sent_ms;
	__u32 pause_ms;
};

struct {
	__uint(type, BPF_MAP_TYPE_SK_STORAGE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, int);
	__type(value, struct connection);
} connections SEC(".maps");

// Keyed by the cgroup attached to, so that it also serves the cgroups below that one.
struct {
	__uint(type, BPF_MAP_TYPE_CGROUP_STORAGE);
	__type(key, __u64);
	__type(value, __u32);
} watch_ids SEC(".maps");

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

// From here on a packet's source is the peer and its destination the function, either way.
static __always_inline void turn_round(struct packet *p)
{
	for (int i = 0; i < 4; i++) {
		__be32 word = p->source[i];
		p->source[i] = p->destination[i];
		p->destination[i] = word;
	}
	__be16 port = p->source_port;
	p->source_port = p->destination_port;
	p->destination_port = port;
}

static __always_inline enum role caller_role(struct packet *p)
{
	struct prefix source = {.bits = 128};
	__u16 port = bpf_ntohs(p->destination_port);
	__builtin_memcpy(source.address, p->source, 16);
	if (bpf_map_lookup_elem(&ignored_sources, &source) || bpf_map_lookup_elem(&ignored_ports, &port))
		return ROLE_IGNORED;
	return ROLE_SERVED;
}

// receiver_cgroup returns the cgroup of the TCP socket that would receive a packet, or 0.
static __always_inline __u64 receiver_cgroup(struct __sk_buff *skb, bool ipv6, __be32 *from,
					     __be16 from_port, __be32 *to, __be16 to_port)
{
	struct bpf_sock_tuple tuple = {};
	struct bpf_sock *sk;
	if (ipv6) {
		__builtin_memcpy(tuple.ipv6.saddr, from, 16);
		__builtin_memcpy(tuple.ipv6.daddr, to, 16);
		tuple.ipv6.sport = from_port;
		tuple.ipv6.dport = to_port;
		sk = bpf_sk_lookup_tcp(skb, &tuple, sizeof(tuple.ipv6), BPF_F_CURRENT_NETNS, 0);
	} else {
		tuple.ipv4.saddr = from[3];
		tuple.ipv4.daddr = to[3];
		tuple.ipv4.sport = from_port;
		tuple.ipv4.dport = to_port;
		sk = bpf_sk_lookup_tcp(skb, &tuple, sizeof(tuple.ipv4), BPF_F_CURRENT_NETNS, 0);
	}
	if (!sk)
		return 0;
	__u64 cgroup = bpf_sk_cgroup_id(sk);
	bpf_sk_release(sk);
	return cgroup;
}

// Asking for the listener, not watching handshakes, also places connections older than the agent.
static __always_inline enum role tcp_role(struct __sk_buff *skb, struct bpf_sock *sk, struct packet *p)
{
	bool listening = sk->state == BPF_TCP_LISTEN;
	// A watchdog that forwards to its own worker must not count twice.
	if (receiver_cgroup(skb, p->ipv6, p->destination, p->destination_port, p->source,
			    p->source_port) == bpf_sk_cgroup_id(sk) &&
	    p->source[3] == p->destination[3])
		return ROLE_INTERNAL;
	if (!listening && !receiver_cgroup(skb, p->ipv6, p->source, 0, p->destination, p->destination_port))
		return ROLE_OUTBOUND;
	return caller_role(p);
}

static __always_inline void note(struct watch *w, __u32 id, struct packet *p, enum role role, bool request)
{
	if (role == ROLE_INTERNAL)
		return;
	if (role != ROLE_IGNORED)
		__sync_fetch_and_add(&w->traffic, 1);
	if (!*(volatile __u32 *)&w->armed)
		return;
	__builtin_memcpy(w->peer, p->source, 16);
	w->port = bpf_ntohs(p->destination_port);
	knock(w, id, role == ROLE_IGNORED ? CAUSE_IGNORED : request ? CAUSE_REQUEST : CAUSE_PACKET);
}

static __always_inline void count_call(struct watch *w, __u32 id, struct packet *p)
{
	if (p->source[3] == p->destination[3])
		w->called_locally = true;
	__sync_fetch_and_add(&w->calls, 1);
	if (w->leading) {
		w->leading = 0;
		send(EVENT_CALL, id);
	}
}

static __always_inline struct connection *connection_of(struct bpf_sock *sk)
{
	return bpf_sk_storage_get(&connections, sk, 0, BPF_SK_STORAGE_GET_F_CREATE);
}

// is_request updates a connection for incoming data, and tells whether it opens a new request.
static __always_inline bool is_request(struct connection *c, struct bpf_tcp_sock *tcp)
{
	// Data that came with the handshake was counted at the listener.
	bool counted = c->unanswered || (tcp->data_segs_in && !tcp->data_segs_out);
	c->unanswered = true;
	c->sent_ms = c->pause_ms = 0;
	return !counted;
}

SEC("cgroup_skb/ingress")
int spes_ingress(struct __sk_buff *skb)
{
	struct packet p = {};
	bool parsed = parse(skb, &p);
	bool stream = parsed && p.protocol == IPPROTO_TCP;
	__u32 payload = skb->len - p.headers;
	if (stream && !payload && !(p.flags & (SYN | FIN | RST)))
		return PASS;

	__u32 id = *(__u32 *)bpf_get_local_storage(&watch_ids, 0);
	struct watch *w = bpf_map_lookup_elem(&watches, &id);
	struct bpf_sock *sk = skb->sk;
	if (!id || !w || !sk || !(sk = bpf_sk_fullsock(sk)))
		return PASS;

	enum role role = ROLE_OUTBOUND;
	bool call = false, opening = (p.flags & (SYN | ACK)) == SYN;
	struct connection *c;
	if (!stream) {
		if (parsed && sk->state != BPF_TCP_ESTABLISHED && (c = connection_of(sk)) &&
		    c->role != ROLE_OUTBOUND) {
			c->role = ROLE_SERVED;
			role = caller_role(&p);
		}
		call = true;
	} else if (sk->state == BPF_TCP_LISTEN) {
		role = payload ? tcp_role(skb, sk, &p) : caller_role(&p);
		call = payload;
	} else if ((c = connection_of(sk))) {
		struct bpf_tcp_sock *tcp = bpf_tcp_sock(sk);
		// Retransmissions, and keep-alives that carry a byte, bring nothing new.
		if (!tcp || (payload && !(p.flags & FIN) && (__s32)(p.seq + payload - tcp->rcv_nxt) <= 0))
			return PASS;
		if (c->role == ROLE_UNKNOWN)
			c->role = tcp_role(skb, sk, &p);
		role = c->role;
		call = payload && is_request(c, tcp);
	}
	call = call && role == ROLE_SERVED;
	// The knock goes first: a function's own wake matters more than its followers'.
	note(w, id, &p, role, call || opening);
	if (call)
		count_call(w, id, &p);
	return PASS;
}

SEC("cgroup_skb/egress")
int spes_egress(struct __sk_buff *skb)
{
	struct packet p = {};
	if (!parse(skb, &p) || skb->len == p.headers)
		return PASS;

	__u32 id = *(__u32 *)bpf_get_local_storage(&watch_ids, 0);
	struct watch *w = bpf_map_lookup_elem(&watches, &id);
	struct bpf_sock *sk = skb->sk;
	struct connection *c;
	if (!id || !w || !sk || !(sk = bpf_sk_fullsock(sk)))
		return PASS;
	turn_round(&p);

	if (p.protocol == IPPROTO_UDP) {
		// A resolver speaks first from an ephemeral port; what it gets back is no call.
		if ((c = connection_of(sk)) && c->role == ROLE_UNKNOWN)
			c->role = sk->src_port < FIRST_EPHEMERAL_PORT ? ROLE_SERVED : ROLE_OUTBOUND;
		return PASS;
	}

	struct bpf_tcp_sock *tcp = bpf_tcp_sock(sk);
	if (!tcp || (__s32)(p.seq + skb->len - p.headers - tcp->snd_nxt) <= 0 || !(c = connection_of(sk)))
		return PASS;
	if (c->role == ROLE_UNKNOWN)
		c->role = tcp_role(skb, sk, &p);
	if (c->role != ROLE_SERVED && c->role != ROLE_IGNORED)
		return PASS;
	__u32 now = bpf_ktime_get_coarse_ns() / 1000000, pause = now - c->sent_ms;
	if (c->sent_ms && pause >= STREAM_PAUSE_MS && pause > c->pause_ms)
		c->pause_ms = pause;
	c->sent_ms = now;
	c->unanswered = false;
	note(w, id, &p, c->role, false);
	return PASS;
}
