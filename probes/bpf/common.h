// What the programs share: the event ring and the packet parser.
#pragma once

#include <stdbool.h>
#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/in6.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/tcp.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

char LICENSE[] SEC("license") = "Dual MIT/GPL";

enum event_kind { EVENT_KNOCK, EVENT_CALL, EVENT_SYN, EVENT_ALARM, EVENT_SAMPLE };

// Room for the longest IPv4 header and the longest TCP header.
#define SYN_BYTES 120

struct event {
	__u32 kind;
	__u32 id;
};

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 512 * 1024);
} events SEC(".maps");

// IPv4 addresses are kept IPv4-mapped, so that one table serves both families.
struct packet {
	__be32 source[4], destination[4];
	__be16 source_port, destination_port;
	__u32 seq, ack;
	__u32 headers;
	__u8 protocol, flags;
	bool ipv6;
};

enum { FIN = 0x01, SYN = 0x02, RST = 0x04, ACK = 0x10 };

#define load(skb, offset, to, size) \
	(bpf_skb_load_bytes_relative(skb, offset, to, size, BPF_HDR_START_NET) == 0)

// load_some copies what the packet has from offset on, as far as there is room, and returns how much that was.
static __always_inline __u32 load_some(struct __sk_buff *skb, __u32 offset, void *to, __u32 room)
{
	// Linux 6.1 cannot tell that a size is above zero from a comparison, but can from a sum.
	__u64 last = (__u64)skb->len - offset - 1;
	barrier_var(last);
	if (last >= room)
		last = room - 1;
	barrier_var(last);
	return bpf_skb_load_bytes(skb, offset, to, last + 1) ? 0 : last + 1;
}

static __always_inline bool parse_network(struct __sk_buff *skb, struct packet *p)
{
	if (skb->protocol == bpf_htons(ETH_P_IP)) {
		struct iphdr ip;
		if (!load(skb, 0, &ip, sizeof(ip)) || ip.frag_off & bpf_htons(0x1fff))
			return false;
		p->source[2] = p->destination[2] = bpf_htonl(0xffff);
		p->source[3] = ip.saddr;
		p->destination[3] = ip.daddr;
		p->protocol = ip.protocol;
		p->headers = ip.ihl * 4;
		return true;
	}
	struct ipv6hdr ip;
	if (skb->protocol != bpf_htons(ETH_P_IPV6) || !load(skb, 0, &ip, sizeof(ip)))
		return false;
	__builtin_memcpy(p->source, &ip.saddr, 16);
	__builtin_memcpy(p->destination, &ip.daddr, 16);
	p->ipv6 = true;
	p->protocol = ip.nexthdr;
	p->headers = sizeof(ip);
	for (int i = 0; i < 3; i++) {
		struct ipv6_opt_hdr option;
		if (p->protocol != IPPROTO_HOPOPTS && p->protocol != IPPROTO_ROUTING &&
		    p->protocol != IPPROTO_DSTOPTS)
			break;
		if (!load(skb, p->headers, &option, sizeof(option)))
			return false;
		p->protocol = option.nexthdr;
		p->headers += (option.hdrlen + 1) * 8;
	}
	return true;
}

// parse fills a zeroed packet, and fails on anything but TCP and UDP.
static __always_inline bool parse(struct __sk_buff *skb, struct packet *p)
{
	if (!parse_network(skb, p))
		return false;
	if (p->protocol == IPPROTO_UDP)
		return load(skb, p->headers, &p->source_port, 4);
	struct tcphdr tcp;
	if (p->protocol != IPPROTO_TCP || !load(skb, p->headers, &tcp, sizeof(tcp)))
		return false;
	p->source_port = tcp.source;
	p->destination_port = tcp.dest;
	p->seq = bpf_ntohl(tcp.seq);
	p->ack = bpf_ntohl(tcp.ack_seq);
	p->flags = ((__u8 *)&tcp)[13];
	p->headers += tcp.doff * 4;
	return true;
}
