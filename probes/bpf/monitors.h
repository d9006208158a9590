// Matches a clear-text HTTP/1 request against the operator's paths and user agents.
#pragma once

#include "conversation.h"

// probes.LongestRule leaves one byte of this for what ends a path.
#define RULE_BYTES 64
// The end of "User-Agent:" in lower case, as the last eight bytes read.
#define AGENT_FIELD 0x722d6167656e743aULL

struct text {
	__u32 bits;
	__u32 words[RULE_BYTES / 4];
};

struct text_rules {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 512);
	__type(key, struct text);
	__type(value, __u8);
};

struct text_rules ignored_paths SEC(".maps"), ignored_agents SEC(".maps");

// Set by the agent, so that a node without such rules reads no request.
__u32 path_rules, agent_rules;

// These two are global, so that the verifier goes through each once.
__noinline int begins_rule(struct __sk_buff *skb, __u32 offset, __u32 of_agent)
{
	struct text text = {.bits = 8 * RULE_BYTES};
	if (!load_some(skb, offset, text.words, RULE_BYTES))
		return 0;
	if (!of_agent)
		return bpf_map_lookup_elem(&ignored_paths, &text) ? 1 : 0;
	for (int i = 0; i < RULE_BYTES / 4; i++)
		text.words[i] |= (__u32)LOWER_CASE;
	return bpf_map_lookup_elem(&ignored_agents, &text) ? 1 : 0;
}

struct agent_search {
	__u64 recent;
	__u32 in_field, ended, found;
};

static __always_inline bool is_letter(__u8 byte)
{
	return (__u8)((byte | 0x20) - 'a') < 26;
}

// search_for_agent tries the rules at each word of the User-Agent field.
__noinline int search_for_agent(struct __sk_buff *skb, struct agent_search *search, __u32 offset)
{
	__u8 block[HEAD_BLOCK] = {};
	if (!search || !load_some(skb, offset, block, HEAD_BLOCK))
		return -1;
	for (int i = 0; i < HEAD_BLOCK && !search->ended; i++) {
		__u8 before = search->recent;
		search->recent = search->recent << 8 | block[i];
		if (!search->in_field) {
			search->in_field = (search->recent | LOWER_CASE) == AGENT_FIELD;
			search->ended = (__u32)search->recent == END_OF_HEAD;
		} else if (block[i] == '\r') {
			search->ended = 1;
		} else if (is_letter(block[i]) && !is_letter(before)) {
			search->ended = search->found = begins_rule(skb, offset + i, 1);
		}
	}
	return 0;
}

static __always_inline bool is_monitors(struct __sk_buff *skb, struct payload data)
{
	__u8 start[sizeof("OPTIONS /") - 1];
	__u32 path = 0;
	if (!(path_rules | agent_rules) || !peek(skb, data, 0, start))
		return false;
	for (int i = sizeof("GET"); i < sizeof(start) && !path; i++)
		if (start[i - 1] == ' ' && start[i] == '/')
			path = i;
	if (!path)
		return false;
	if (path_rules && begins_rule(skb, data.offset + path, 0))
		return true;
	struct agent_search search = {};
	for (__u32 at = 0; agent_rules && at < LONGEST_HEAD && at < data.bytes && !search.ended; at += HEAD_BLOCK)
		search_for_agent(skb, &search, data.offset + at);
	return search.found;
}
