// Turns what a packet means into a watch's counts, and into events for the agent.
#pragma once

#include "conversation.h"
#include "roles.h"

// port_of returns the port that was called: the function's, or for a job its server's.
static __always_inline __u16 port_of(struct packet *p, bool is_job)
{
	return bpf_ntohs(is_job ? p->source_port : p->destination_port);
}

// knock tells the agent that a sleeper is needed, if it has asked to hear of this cause.
static __always_inline void knock(struct watch *w, __u32 id, struct packet *p, enum cause cause)
{
	if (!(*(volatile __u32 *)&w->armed & 1 << cause))
		return;
	__builtin_memcpy(w->peer, p->source, 16);
	w->port = port_of(p, cause == CAUSE_JOB);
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
	bool call = meaning == MEANS_CALL;
	__sync_fetch_and_add(&w->traffic, 1);
	if (meaning != MEANS_UPKEEP)
		__sync_fetch_and_add(&w->work, 1);
	if (call || (role == ROLE_SERVED && meaning != MEANS_UPKEEP))
		w->used_at = bpf_ktime_get_coarse_ns();
	// The knock goes first: a function's own wake matters more than its followers'.
	knock(w, id, p, !call && !opening ? CAUSE_PACKET : role == ROLE_SERVED ? CAUSE_REQUEST : CAUSE_JOB);
	if (call)
		count_call(w, id, p);
}

// note_wait takes the first byte of an answer. Two answers at once may leave the shorter wait as the longest.
static __always_inline void note_wait(struct watch *w, struct connection *c)
{
	if (!c->asked_ns)
		return;
	__u64 wait = bpf_ktime_get_ns() - c->asked_ns;
	c->asked_ns = 0;
	// A worker may ask for its next job before it has begun this one, or say nothing of it at all.
	if (c->role == ROLE_SERVED)
		w->asked_at = 0;
	else if (wait > LONGEST_WAIT_NS)
		return;
	if (wait > w->longest_wait_ns)
		w->longest_wait_ns = wait;
	__sync_fetch_and_add(&w->waited_ns, wait);
	__sync_fetch_and_add(&w->answers, 1);
}

// A sample is a call's origin and its first bytes. probes.parseSample has the same layout.
struct sample {
	struct event event;
	__be32 peer[4];
	__u16 port, is_job;
	__u32 bytes;
	__u8 start[LONGEST_HEAD];
};

static __always_inline void send_sample(struct __sk_buff *skb, struct watch *w, __u32 id, struct packet *p, bool is_job)
{
	struct sample *sample;
	if (!w->sampling || !(sample = bpf_ringbuf_reserve(&events, sizeof(*sample), 0)))
		return;
	w->sampling = 0;
	sample->event = (struct event){EVENT_SAMPLE, id};
	__builtin_memcpy(sample->peer, p->source, 16);
	sample->port = port_of(p, is_job);
	sample->is_job = is_job;
	sample->bytes = load_some(skb, p->headers, sample->start, sizeof(sample->start));
	bpf_ringbuf_submit(sample, 0);
}
