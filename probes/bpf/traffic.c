// Counts the requests of each watched cgroup, and knocks when a sleeper is called. Drops nothing.
#include "checks.h"
#include "conversation.h"
#include "jobs.h"
#include "monitors.h"
#include "report.h"
#include "roles.h"

#define PASS 1
#define FIRST_EPHEMERAL_PORT 32768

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

static __always_inline struct connection *connection_of(struct bpf_sock *sk)
{
	return bpf_sk_storage_get(&connections, sk, 0, BPF_SK_STORAGE_GET_F_CREATE);
}

// A hearing is what one packet from outside amounts to.
struct hearing {
	enum role role;
	enum meaning meaning;
	// opening is set for a SYN, and first for the data that follows it.
	bool opening, first;
};

// check_of takes the start of a request, or a SYN, for a port on which the function listens.
static __always_inline enum check check_of(struct __sk_buff *skb, struct watch *w, struct packet *p, enum role role)
{
	if (role == ROLE_IGNORED)
		return CHECK_NAMED;
	if (role == ROLE_SERVED && is_monitors(skb, payload_of(skb, p))) {
		w->monitored = true;
		return CHECK_NAMED;
	}
	if (!is_check_segment(p))
		return CHECK_NONE;
	// It may have been work after all, which a stop would end.
	if (role == ROLE_SERVED)
		__sync_fetch_and_add(&w->traffic, 1);
	return CHECK_FOLLOWED;
}

static __always_inline enum role role_in_request(enum role role, bool checked)
{
	return role == ROLE_SERVED && checked ? ROLE_IGNORED : role;
}

static __always_inline bool hear_datagram(struct watch *w, struct bpf_sock *sk, struct packet *p, struct hearing *heard)
{
	struct connection *c = connection_of(sk);
	if (!c)
		return true;
	if (sk->state != BPF_TCP_ESTABLISHED && c->role != ROLE_OUTBOUND) {
		c->role = ROLE_SERVED;
		heard->role = caller_role(p);
		heard->meaning = MEANS_CALL;
	} else if (answers_check(w, c)) {
		heard->meaning = MEANS_UPKEEP;
	}
	return true;
}

static __always_inline bool hear_at_listener(struct __sk_buff *skb, struct watch *w, struct bpf_sock *sk, struct packet *p, struct hearing *heard)
{
	__u32 bytes = payload_of(skb, p).bytes, check = 0;
	heard->opening = (p->flags & (SYN | ACK)) == SYN;
	if (!heard->opening && !bytes)
		return false;
	heard->role = tcp_role(skb, w, sk, p);
	bool checked = check_of(skb, w, p, heard->role);
	heard->role = role_in_request(heard->role, checked);
	if ((heard->first = bytes)) {
		heard->meaning = MEANS_CALL;
		if (checked) {
			// The connection has no socket yet, so its answer is what can tell it.
			note_check_segment(p->ack, p->seq + bytes);
			extend_check(w, &check, SLOWEST_CHECK_NS);
		}
	} else if (w->monitored) {
		// Only the request will show whether this is the monitor again.
		heard->opening = false;
		heard->meaning = MEANS_UPKEEP;
	}
	return true;
}

static __always_inline bool hear_on_connection(struct __sk_buff *skb, struct watch *w, __u32 id, struct bpf_sock *sk, struct packet *p, struct hearing *heard)
{
	struct payload data = payload_of(skb, p);
	struct connection *c = connection_of(sk);
	struct bpf_tcp_sock *tcp = bpf_tcp_sock(sk);
	if (!c)
		return true;
	// Retransmissions, and keep-alives that carry a byte, bring nothing new.
	if (!tcp || !data.bytes || (__s32)(p->seq + data.bytes - tcp->rcv_nxt) <= 0)
		return false;
	enum content content = content_of(skb, data);
	if (content == CONTENT_CONTROL)
		return false;
	if ((heard->first = c->role == ROLE_UNKNOWN))
		c->role = tcp_role(skb, w, sk, p);
	if (c->role == ROLE_OUTBOUND) {
		if (answers_check(w, c)) {
			c->asked_bytes = c->pops = 0;
			heard->meaning = MEANS_UPKEEP;
			return true;
		}
		heard->meaning = hear_server(skb, data, content, w, (struct exchange){id, p->source_port}, c);
		if (heard->meaning == MEANS_CALL && caller_role(p) == ROLE_IGNORED)
			heard->role = ROLE_IGNORED;
		else if (heard->meaning == MEANS_CALL)
			c->asked_ns = bpf_ktime_get_ns();
		return true;
	}
	// Where nothing is answered, only the sender knows where a check's message ends and a real one begins.
	if ((heard->meaning = hear_caller(c, tcp, content)) != MEANS_ACTIVITY)
		c->checked = check_of(skb, w, p, c->role);
	else if (c->checked == CHECK_FOLLOWED && !(c->checked = check_of(skb, w, p, c->role)))
		heard->meaning = MEANS_CALL;
	// A short message may be a goodbye, which gets no answer.
	if (c->checked)
		extend_check(w, &c->check, content == CONTENT_MESSAGE ? SLOWEST_CHECK_NS : AFTER_CHECK_NS);
	if ((heard->role = role_in_request(c->role, c->checked)) == ROLE_SERVED)
		c->asked_ns = bpf_ktime_get_ns();
	return true;
}

SEC("cgroup_skb/ingress")
int spes_ingress(struct __sk_buff *skb)
{
	struct packet p = {};
	bool parsed = parse(skb, &p);
	bool stream = parsed && p.protocol == IPPROTO_TCP;
	if (stream && skb->len == p.headers && !(p.flags & SYN))
		return PASS;

	__u32 id = *(__u32 *)bpf_get_local_storage(&watch_ids, 0);
	struct watch *w = bpf_map_lookup_elem(&watches, &id);
	struct bpf_sock *sk = skb->sk;
	if (!id || !w || !sk || !(sk = bpf_sk_fullsock(sk)))
		return PASS;

	struct hearing heard = {ROLE_OUTBOUND, MEANS_ACTIVITY};
	if (parsed && !(!stream			    ? hear_datagram(w, sk, &p, &heard) :
			sk->state == BPF_TCP_LISTEN ? hear_at_listener(skb, w, sk, &p, &heard) :
						      hear_on_connection(skb, w, id, sk, &p, &heard)))
		return PASS;
	bool job = heard.meaning == MEANS_CALL && heard.role == ROLE_OUTBOUND;
	bool request = heard.meaning == MEANS_CALL && heard.role == ROLE_SERVED;
	if (request)
		begin_wait(w);
	else if (job)
		begin_job(w);
	note(w, id, &p, heard.role, heard.meaning, heard.opening);
	if (request || job)
		send_sample(skb, w, id, &p, job);
	if (heard.first && heard.role == ROLE_SERVED)
		note_disguise(skb, w, &p);
	return PASS;
}

// ask takes what the function sends as a client. Only its first packet is sure to leave in its own process.
static __always_inline void ask(struct __sk_buff *skb, struct watch *w, struct packet *p, struct connection *c, bool first)
{
	if (first) {
		c->exec_until = exec_deadline();
		c->sent_ms = c->message_ms = now_ms();
	} else if (p->protocol == IPPROTO_TCP && c->role == ROLE_OUTBOUND) {
		if (ask_server(skb, payload_of(skb, p), c))
			note_wait(w, c);
		if (is_execs(c))
			w->exec_spoke_at = bpf_ktime_get_coarse_ns();
	}
	bool checked = is_execs(c) || (!c->pops && only_checks(w));
	if (c->role == ROLE_OUTBOUND)
		c->checked = checked;
	if (checked && p->protocol == IPPROTO_TCP)
		note_check_segment(p->seq, p->ack);
}

static __always_inline void answer(struct __sk_buff *skb, struct watch *w, __u32 id, struct packet *p, struct connection *c, bool deferred)
{
	struct payload data = payload_of(skb, p);
	enum content content = content_of(skb, data);
	if (content == CONTENT_CONTROL)
		return;
	if (c->checked)
		extend_check(w, &c->check, AFTER_CHECK_NS);
	if (c->role == ROLE_INTERNAL)
		return;
	follow_response(skb, data, c);
	if (deferred || c->heard == HEARD_REQUEST || c->heard == HEARD_REMARK)
		note_wait(w, c);
	note(w, id, p, role_in_request(c->role, c->checked), speak(c, content), false);
}

SEC("cgroup_skb/egress")
int spes_egress(struct __sk_buff *skb)
{
	struct packet p = {};
	if (!parse(skb, &p))
		return PASS;
	bool connects = (p.flags & (SYN | ACK)) == SYN;
	if (skb->len == p.headers && !connects)
		return PASS;

	__u32 id = *(__u32 *)bpf_get_local_storage(&watch_ids, 0);
	struct watch *w = bpf_map_lookup_elem(&watches, &id);
	struct bpf_sock *sk = skb->sk;
	struct connection *c;
	if (!id || !w || !sk || !(sk = bpf_sk_fullsock(sk)) || !(c = connection_of(sk)))
		return PASS;
	turn_round(&p);

	bool first = c->role == ROLE_UNKNOWN, deferred = false;
	if (p.protocol == IPPROTO_UDP) {
		// A resolver speaks first from an ephemeral port; what it gets back is no call.
		if (first)
			c->role = sk->src_port < FIRST_EPHEMERAL_PORT ? ROLE_SERVED : ROLE_OUTBOUND;
		if (c->role == ROLE_SERVED) {
			w->asked_at = 0;
			return PASS;
		}
	} else if (connects) {
		first = !c->sent_ms;
	} else {
		struct bpf_tcp_sock *tcp = bpf_tcp_sock(sk);
		if (!tcp || (__s32)(p.seq + skb->len - p.headers - tcp->snd_nxt) <= 0)
			return PASS;
		// A request that comes with the handshake is seen at the listener, as under TCP_DEFER_ACCEPT.
		if (first && (c->role = tcp_role(skb, w, sk, &p)) != ROLE_OUTBOUND) {
			c->checked = is_check_segment(&p);
			if ((deferred = c->role == ROLE_SERVED && !c->checked && tcp->data_segs_in))
				c->asked_ns = w->asked_at;
		}
		if (c->role != ROLE_OUTBOUND && !is_execs(c)) {
			answer(skb, w, id, &p, c, deferred);
			return PASS;
		}
		first = false;
	}
	ask(skb, w, &p, c, first);
	return PASS;
}
