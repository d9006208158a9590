// Counts the requests of each watched cgroup, and knocks when a sleeper is called. Drops nothing.
#include "conversation.h"
#include "kubelet.h"
#include "watch.h"

#define PASS 1
#define FIRST_EPHEMERAL_PORT 32768

enum role { ROLE_UNKNOWN, ROLE_SERVED, ROLE_IGNORED, ROLE_OUTBOUND, ROLE_INTERNAL };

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

// knock tells the agent that a sleeper is needed, if it has asked to hear of this cause.
static __always_inline void knock(struct watch *w, __u32 id, struct packet *p, enum cause cause)
{
	if (!(*(volatile __u32 *)&w->armed & 1 << cause))
		return;
	__builtin_memcpy(w->peer, p->source, 16);
	w->port = bpf_ntohs(p->destination_port);
	w->cause = cause;
	w->knocked_at = bpf_ktime_get_ns();
	*(volatile __u32 *)&w->armed = 0;
	send(EVENT_KNOCK, id);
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

// note records a packet. A SYN is opening: no call yet, but the first sign of one.
static __always_inline void note(struct watch *w, __u32 id, struct packet *p, enum role role, enum meaning meaning, bool opening)
{
	if (role == ROLE_INTERNAL) {
		if (meaning == MEANS_CALL)
			__sync_fetch_and_add(&w->internal, 1);
		return;
	}
	if (role == ROLE_IGNORED) {
		if (meaning == MEANS_CALL)
			__sync_fetch_and_add(&w->ignored, 1);
		knock(w, id, p, CAUSE_IGNORED);
		return;
	}
	bool call = role == ROLE_SERVED && meaning == MEANS_CALL;
	__sync_fetch_and_add(&w->traffic, 1);
	if (meaning != MEANS_UPKEEP)
		__sync_fetch_and_add(&w->work, 1);
	// The knock goes first: a function's own wake matters more than its followers'.
	knock(w, id, p, call || opening ? CAUSE_REQUEST : CAUSE_PACKET);
	if (call)
		count_call(w, id, p);
}

// note_wait takes the first byte of an answer. Two answers at once may leave the shorter wait as the longest.
static __always_inline void note_wait(struct watch *w, struct connection *c)
{
	if (!c->asked_ns)
		return;
	__u64 wait = bpf_ktime_get_ns() - c->asked_ns;
	c->asked_ns = w->asked_at = 0;
	if (wait > w->longest_wait_ns)
		w->longest_wait_ns = wait;
	__sync_fetch_and_add(&w->waited_ns, wait);
	__sync_fetch_and_add(&w->answers, 1);
}

static __always_inline struct connection *connection_of(struct bpf_sock *sk)
{
	return bpf_sk_storage_get(&connections, sk, 0, BPF_SK_STORAGE_GET_F_CREATE);
}

SEC("cgroup_skb/ingress")
int spes_ingress(struct __sk_buff *skb)
{
	struct packet p = {};
	bool parsed = parse(skb, &p);
	bool stream = parsed && p.protocol == IPPROTO_TCP;
	__u32 payload = skb->len - p.headers;
	if (stream && !payload && !(p.flags & SYN))
		return PASS;

	__u32 id = *(__u32 *)bpf_get_local_storage(&watch_ids, 0);
	struct watch *w = bpf_map_lookup_elem(&watches, &id);
	struct bpf_sock *sk = skb->sk;
	if (!id || !w || !sk || !(sk = bpf_sk_fullsock(sk)))
		return PASS;

	enum role role = ROLE_OUTBOUND;
	enum meaning meaning = MEANS_ACTIVITY;
	bool opening = false, first = false;
	struct connection *c;
	if (!stream) {
		if (parsed && sk->state != BPF_TCP_ESTABLISHED && (c = connection_of(sk)) &&
		    c->role != ROLE_OUTBOUND) {
			c->role = ROLE_SERVED;
			role = caller_role(&p);
		}
		meaning = MEANS_CALL;
	} else if (sk->state == BPF_TCP_LISTEN) {
		opening = (p.flags & (SYN | ACK)) == SYN;
		if (!opening && !payload)
			return PASS;
		role = tcp_role(skb, w, sk, &p);
		meaning = payload ? MEANS_CALL : MEANS_ACTIVITY;
		first = payload;
	} else if ((c = connection_of(sk))) {
		struct bpf_tcp_sock *tcp = bpf_tcp_sock(sk);
		// Retransmissions, and keep-alives that carry a byte, bring nothing new.
		if (!tcp || !payload || (__s32)(p.seq + payload - tcp->rcv_nxt) <= 0)
			return PASS;
		enum content content = content_of(skb, (struct payload){p.headers, payload});
		if (content == CONTENT_CONTROL)
			return PASS;
		if ((first = c->role == ROLE_UNKNOWN))
			c->role = tcp_role(skb, w, sk, &p);
		role = c->role;
		meaning = role == ROLE_OUTBOUND ? hear_server(c, content) : hear_caller(c, tcp, content);
		if (role == ROLE_SERVED)
			c->asked_ns = bpf_ktime_get_ns();
	}
	if (role == ROLE_SERVED && meaning == MEANS_CALL)
		begin_wait(w);
	note(w, id, &p, role, meaning, opening);
	if (first && role == ROLE_SERVED && w->probed)
		note_disguise(skb, w, &p);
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
		if (c && c->role == ROLE_SERVED)
			w->asked_at = 0;
		return PASS;
	}

	struct bpf_tcp_sock *tcp = bpf_tcp_sock(sk);
	if (!tcp || (__s32)(p.seq + skb->len - p.headers - tcp->snd_nxt) <= 0 || !(c = connection_of(sk)))
		return PASS;
	// A request that comes with the handshake is seen at the listener, as under TCP_DEFER_ACCEPT.
	bool deferred = false;
	if (c->role == ROLE_UNKNOWN) {
		c->role = tcp_role(skb, w, sk, &p);
		if ((deferred = c->role == ROLE_SERVED && tcp->data_segs_in))
			c->asked_ns = w->asked_at;
	}
	if (c->role != ROLE_SERVED && c->role != ROLE_IGNORED)
		return PASS;
	struct payload data = {p.headers, skb->len - p.headers};
	enum content content = content_of(skb, data);
	if (content == CONTENT_CONTROL)
		return PASS;
	follow_response(skb, data, c);
	if (deferred || c->heard == HEARD_REQUEST || c->heard == HEARD_REMARK)
		note_wait(w, c);
	note(w, id, &p, c->role, speak(c, content), false);
	return PASS;
}
