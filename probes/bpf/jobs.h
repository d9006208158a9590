// Tells jobs from empty polls and heartbeats, on the connections that a function has opened.
//
// An idle function repeats itself: the same question gets the same small answer, and a heartbeat keeps
// its size and its pace. So each kind of exchange has a habit, and what breaks the habit is a job.
#pragma once

#include "conversation.h"
#include "watch.h"

// Nothing smaller than this holds a job, and TLS adds at most so much to a message.
#define LEAST_JOB_BYTES 13
#define TLS_BYTES 29
// A larger answer is work, however often it comes.
#define LARGEST_ROUTINE_BYTES 4096
// What comes more seldom is worth a wake, even if it is a heartbeat.
#define SLOWEST_BEAT_MS 70000
// A habit counts once it has been kept this much more often than broken.
#define ENOUGH_TRUST 2
#define MOST_TRUST 16
// The heartbeats of so many peers may take turns.
#define PACES 3

enum { TLS_ALERT = 0x15, TLS_DATA = 0x17 };

struct exchange {
	__u32 watch;
	// The server's port, and the size of the question: 0 for what comes unasked.
	__u16 port, question;
};

struct habit {
	// The size of the usual answer, of the smallest that has ever been usual, and of the last one so far.
	__u32 usual, least, last;
	__u32 trust;
	// Whether the last one came at once, or in step with those before it.
	__u32 in_time;
	// The silences before the last few that came late.
	__u32 paces[PACES];
};

struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 4096);
	__type(key, struct exchange);
	__type(value, struct habit);
} habits SEC(".maps");

// is_tiny also takes a server's goodbye for too little to be a job.
static __always_inline bool is_tiny(struct __sk_buff *skb, struct payload data)
{
	__u8 start[4];
	if (data.bytes < LEAST_JOB_BYTES || !peek(skb, data, 0, start))
		return true;
	if (start[1] == 3 && start[2] == 3)
		return start[0] == TLS_ALERT || (start[0] == TLS_DATA && data.bytes < LEAST_JOB_BYTES + TLS_BYTES);
	return !start[0] && !start[1] && start[3] == H2_GOAWAY && data.bytes == FRAME_HEADER + start[2];
}

// is_blocking_pop knows Redis's BLPOP, BRPOP, BLMOVE, BZPOPMIN and their kin. Jobs of one size at a steady
// pace would otherwise pass for its timeouts.
static __always_inline bool is_blocking_pop(struct __sk_buff *skb, struct payload data)
{
	__u8 start[12];
	if (!peek(skb, data, 0, start) || start[0] != '*')
		return false;
	// The command follows two counts, each of one digit or two.
	for (int i = 8; i <= 10; i++) {
		__u8 second = start[i + 1] | 0x20;
		if (start[i - 1] == '\n' && (start[i] | 0x20) == 'b')
			return second == 'l' || second == 'r' || second == 'z';
	}
	return false;
}

static __always_inline bool is_popped(struct __sk_buff *skb, struct payload data)
{
	__u8 start[2];
	return peek(skb, data, 0, start) && (start[0] == '*' || start[0] == '$') && start[1] >= '1' && start[1] <= '9';
}

// ask_server takes new data from the function, and tells whether that is more than a heartbeat.
static __always_inline bool ask_server(struct __sk_buff *skb, struct payload data, struct connection *c)
{
	if (!c->asked_bytes)
		c->pops = is_blocking_pop(skb, data);
	c->asked_bytes += data.bytes;
	c->sent_ms = now_ms();
	if (is_tiny(skb, data))
		return false;
	c->message_ms = c->sent_ms;
	return true;
}

// Counters and dates in an answer change its size a little.
static __always_inline bool is_above(__u32 bytes, __u32 usual)
{
	return bytes > usual + usual / 8 + 4;
}

static __always_inline bool keeps_pace(struct habit *h, __u32 pace)
{
	__u32 leeway = pace / 128 + 16;
	bool kept = false;
	for (int i = PACES - 1; i >= 0; i--) {
		kept |= h->paces[i] - pace + leeway <= 2 * leeway;
		h->paces[i] = i ? h->paces[i - 1] : pace;
	}
	return kept && pace <= SLOWEST_BEAT_MS;
}

// settle learns from the last answer, whose end only the next one shows.
static __always_inline void settle(struct habit *h)
{
	if (h->last && h->in_time && !is_above(h->last, h->usual)) {
		h->trust += h->trust < MOST_TRUST;
		if (h->last >= h->usual && (!h->least || h->usual < h->least))
			h->least = h->usual;
	} else if (h->trust) {
		h->trust--;
	}
	if (!h->trust || h->last < h->usual)
		h->usual = h->last;
}

static __always_inline struct habit *habit_of(struct exchange exchange)
{
	struct habit *h = bpf_map_lookup_elem(&habits, &exchange), none = {};
	if (h)
		return h;
	bpf_map_update_elem(&habits, &exchange, &none, BPF_NOEXIST);
	return bpf_map_lookup_elem(&habits, &exchange);
}

// hear_server takes new data from a server.
static __always_inline enum meaning hear_server(struct __sk_buff *skb, struct payload data, enum content content,
						struct watch *w, struct exchange exchange, struct connection *c)
{
	__u32 now = now_ms(), silence = now - c->message_ms;
	bool tiny = is_tiny(skb, data), pops = c->pops, late = !tiny && silence >= REPLY_MS;
	bool after_silence = now - c->received_ms >= BEAT_SILENCE_MS, begins = after_silence || c->asked_bytes;
	if (begins) {
		// The function's own heartbeat asks nothing, unless it is answered at once.
		c->question = c->sent_ms == c->message_ms || now - c->sent_ms < REPLY_MS ? c->asked_bytes : 0;
		c->answer_bytes = 0;
		c->after_silence = after_silence;
		// What it fetches for a caller says nothing of its idle habits.
		c->weighed = !pops && (c->question || !tiny) && !is_in_use(w);
	}
	c->answer_bytes += data.bytes;
	c->asked_bytes = c->pops = 0;
	c->received_ms = now;
	if (!tiny)
		c->message_ms = now;
	if (pops && is_popped(skb, data))
		return MEANS_CALL;

	struct habit *h;
	exchange.question = c->question;
	if (c->weighed && (h = habit_of(exchange))) {
		if (begins) {
			settle(h);
			h->in_time = !late || keeps_pace(h, silence);
		}
		h->last = c->answer_bytes;
		bool trusted = h->trust >= ENOUGH_TRUST;
		if (trusted ? is_above(h->last, h->usual) : late)
			return is_in_use(w) ? MEANS_ACTIVITY : MEANS_CALL;
		// A long backlog makes jobs the usual answer, and they are still work.
		if (trusted && c->after_silence && !is_above(h->last, h->least) && h->last <= LARGEST_ROUTINE_BYTES)
			return MEANS_UPKEEP;
	}
	return content == CONTENT_SHORT && after_silence ? MEANS_UPKEEP : MEANS_ACTIVITY;
}
