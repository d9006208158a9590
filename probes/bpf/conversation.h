// Tells requests from heartbeats on one TCP connection, by timing, size and a few framing bytes.
#pragma once

#include "common.h"

// A heartbeat fits in this, with TLS around it.
#define SHORT_BYTES 96
// A shorter pause is scheduling, and parts no messages.
#define STREAM_PAUSE_MS 50
// What a function says unasked, after this much silence, may be a heartbeat.
#define BEAT_SILENCE_MS 200
// Data that comes later than this neither continues a message nor replies to one.
#define REPLY_MS 1000

enum content {
	CONTENT_MESSAGE,
	// Could be a heartbeat, or the reply to one.
	CONTENT_SHORT,
	// A WebSocket's or HTTP/2's own upkeep, in clear text.
	CONTENT_CONTROL,
};

// What the caller has said since the function last spoke.
enum heard {
	HEARD_NOTHING,
	HEARD_REQUEST,
	// Short, and right after an answer: a request, or an acknowledgement that gets none.
	HEARD_REMARK,
	// Short, and right after a heartbeat. It is a call only if it is answered at once.
	HEARD_ECHO,
};

// How far the function's last response has got. Only HTTP/1.1 in clear text shows that.
enum response { RESPONSE_OPAQUE, RESPONSE_OPEN, RESPONSE_COMPLETE };

struct connection {
	__u32 role;
	__u32 heard;
	__u32 response;
	// The bytes that a response of stated length has yet to send, or 0 without one.
	__u32 owed;
	__u32 received_ms;
	// When the present response last sent data, and its longest pause.
	__u32 sent_ms;
	__u32 pause_ms;
	// The silence before the function's last words, if those may be a heartbeat.
	__u32 beat_ms;
	// When the caller last sent part of a request that has no answer yet, or a job came; or 0.
	__u64 asked_ns;
	// Whether the present request, from either side, is a health check's, and the number of that check.
	__u32 checked, check;

	// The rest is for a connection that the function opened. Until exec_until it may be a health check's own.
	__u64 exec_until;
	// When either side last sent more than a heartbeat.
	__u32 message_ms;
	// What the function has sent since it last heard anything, and whether that waits for a job.
	__u32 asked_bytes, pops;
	// The present answer: its size so far, that of its question, and whether it is compared with a habit.
	__u32 answer_bytes, question, weighed, after_silence;
};

// What a packet's data amounts to. Each includes those before it.
enum meaning { MEANS_UPKEEP, MEANS_ACTIVITY, MEANS_CALL };

#define FRAME_HEADER 9
enum { H2_HEADERS = 1, H2_SETTINGS = 4, H2_PING = 6, H2_GOAWAY = 7, H2_WINDOW_UPDATE = 8 };
enum { WS_PING = 0x89, WS_PONG = 0x8a, WS_MASKED = 0x80 };

struct payload {
	__u32 offset, bytes;
};

static __always_inline struct payload payload_of(struct __sk_buff *skb, struct packet *p)
{
	return (struct payload){p->headers, skb->len - p->headers};
}

#define peek(skb, data, at, to) \
	((at) + sizeof(to) <= (data).bytes && bpf_skb_load_bytes(skb, (data).offset + (at), to, sizeof(to)) == 0)

static __always_inline bool is_crlf(const __u8 *at)
{
	return at[0] == '\r' && at[1] == '\n';
}

static __always_inline enum content content_of(struct __sk_buff *skb, struct payload data)
{
	__u8 start[2], end[4], frame[FRAME_HEADER];
	if (peek(skb, data, 0, start) && (start[0] == WS_PING || start[0] == WS_PONG) &&
	    data.bytes == 2 + (start[1] & WS_MASKED ? 4 : 0) + (start[1] & ~WS_MASKED))
		return CONTENT_CONTROL;
	// The end of an HTTP/1 request's head, or of a chunked response.
	if (data.bytes > SHORT_BYTES ||
	    (data.bytes >= sizeof(end) && peek(skb, data, data.bytes - sizeof(end), end) && is_crlf(end) && is_crlf(end + 2)))
		return CONTENT_MESSAGE;
	for (__u32 i = 0, at = 0; i < 4 && peek(skb, data, at, frame) && !frame[0] && !frame[1]; i++) {
		at += FRAME_HEADER + frame[2];
		if (frame[3] <= H2_HEADERS && at <= data.bytes)
			return CONTENT_MESSAGE;
		if (frame[3] != H2_SETTINGS && frame[3] != H2_PING && frame[3] != H2_WINDOW_UPDATE)
			break;
		if (at == data.bytes)
			return CONTENT_CONTROL;
	}
	return CONTENT_SHORT;
}

static __always_inline __u32 now_ms(void)
{
	return bpf_ktime_get_coarse_ns() / 1000000;
}

// hear_caller takes new data from a caller.
static __always_inline enum meaning hear_caller(struct connection *c, struct bpf_tcp_sock *tcp, enum content content)
{
	__u32 now = now_ms(), silence = now - c->received_ms;
	bool prompt = content == CONTENT_SHORT && c->sent_ms && now - c->sent_ms < REPLY_MS;
	// Data that came with the handshake was counted at the listener.
	bool continues = !c->received_ms ? tcp->data_segs_in && !tcp->data_segs_out :
			 c->heard == HEARD_REQUEST ? silence < REPLY_MS :
			 c->heard && silence < STREAM_PAUSE_MS && (c->heard == HEARD_REMARK || content == CONTENT_SHORT);
	if (!continues)
		c->heard = !prompt ? HEARD_REQUEST : c->beat_ms ? HEARD_ECHO : HEARD_REMARK;
	else if (content != CONTENT_SHORT || !c->heard)
		c->heard = HEARD_REQUEST;
	c->received_ms = now;
	c->sent_ms = c->pause_ms = 0;
	c->response = RESPONSE_OPAQUE;
	return c->heard == HEARD_ECHO ? MEANS_UPKEEP : continues ? MEANS_ACTIVITY : MEANS_CALL;
}

#define HEAD_BLOCK 64
#define LONGEST_HEAD 768
#define END_OF_HEAD 0x0d0a0d0a
// The end of "Content-Length:" in lower case, as the last eight bytes read.
#define LENGTH_FIELD 0x2d6c656e6774683aULL
#define LOWER_CASE 0x2020202020202020ULL

struct head {
	__u64 recent, length;
	__u32 bytes, in_length, has_length, ended;
};

// It is global, so that the verifier goes through its loop once.
__noinline int read_head_block(struct __sk_buff *skb, struct head *head, __u32 offset, __u32 bytes)
{
	__u8 block[HEAD_BLOCK] = {};
	__u64 last = (__u64)bytes - 1;
	// See gate.c for why the 1 is added last.
	asm volatile("" : "+r"(last));
	if (!head || last >= HEAD_BLOCK || bpf_skb_load_bytes(skb, offset, block, last + 1))
		return -1;
	for (int i = 0; i < HEAD_BLOCK && !head->ended; i++) {
		__u8 digit = block[i] - '0';
		head->bytes++;
		head->recent = head->recent << 8 | block[i];
		if ((head->recent | LOWER_CASE) == LENGTH_FIELD)
			head->in_length = head->has_length = 1;
		else if (block[i] == '\r')
			head->in_length = 0;
		else if (head->in_length && digit <= 9)
			head->length = head->length * 10 + digit;
		else if ((__u32)head->recent == END_OF_HEAD)
			head->ended = 1;
	}
	return 0;
}

// follow_response finds the end of an HTTP/1.1 response: its stated length, or its last chunk.
static __always_inline void follow_response(struct __sk_buff *skb, struct payload data, struct connection *c)
{
	__u8 status[12], end[5];
	__u32 body = data.bytes;
	if (c->response != RESPONSE_OPEN) {
		struct head head = {};
		c->response = RESPONSE_OPAQUE;
		if (!peek(skb, data, 0, status) || status[0] != 'H' || status[4] != '/' || status[7] != '1' || status[9] == '1')
			return;
		for (__u32 at = 0; at < LONGEST_HEAD && at < data.bytes && !head.ended; at += HEAD_BLOCK)
			read_head_block(skb, &head, data.offset + at, data.bytes - at < HEAD_BLOCK ? data.bytes - at : HEAD_BLOCK);
		if (!head.ended)
			return;
		// 204 and 304 have no body.
		bool empty = head.has_length ? !head.length : status[9] <= '3' && status[10] == '0' && status[11] == '4';
		c->response = empty ? RESPONSE_COMPLETE : RESPONSE_OPEN;
		c->owed = head.length;
		body -= head.bytes;
	}
	if (c->owed ? (c->owed -= body) == 0 :
	    body >= sizeof(end) && peek(skb, data, data.bytes - sizeof(end), end) && end[0] == '0' && is_crlf(end + 1) && is_crlf(end + 3))
		c->response = RESPONSE_COMPLETE;
}

// speak takes new data from the function to a caller.
static __always_inline enum meaning speak(struct connection *c, enum content content)
{
	__u32 now = now_ms(), silence = now - (c->sent_ms ?: c->received_ms);
	bool answers_echo = c->heard == HEARD_ECHO && silence < c->beat_ms / 2 && silence < REPLY_MS;
	if (c->sent_ms && silence >= STREAM_PAUSE_MS && silence > c->pause_ms)
		c->pause_ms = silence;
	bool answers = c->heard == HEARD_REQUEST || (c->heard == HEARD_REMARK && silence < REPLY_MS) || answers_echo;
	if (content != CONTENT_SHORT || answers)
		c->beat_ms = 0;
	else if (silence >= BEAT_SILENCE_MS)
		c->beat_ms = silence;
	// One heartbeat may take several writes.
	else if (silence >= STREAM_PAUSE_MS)
		c->beat_ms = 0;
	c->sent_ms = now;
	c->heard = HEARD_NOTHING;
	return answers_echo ? MEANS_CALL : c->beat_ms ? MEANS_UPKEEP : MEANS_ACTIVITY;
}
