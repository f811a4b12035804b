/* The first program: finds the bearer, checks the packet, strips the MB2-U
 * headers, and has the kernel make one copy per leg. */
#pragma once
#include "maps.h"

struct scratch {
	u32 serial;
	struct handover record;
	u8 payload[MAX_PAYLOAD];
};

struct {
	MAP_NUMBER(type, MAP_PERCPU_ARRAY);
	MAP_NUMBER(max_entries, 1);
	MAP_TYPE(key, u32);
	MAP_TYPE(value, struct scratch);
} scratch SECTION(".maps");

struct datagram {
	be32 source[4];
	struct udp udp;
	u64 pseudo_sum;
	u32 offset; /* Of the payload in the frame. */
	u32 length; /* Of the payload. */
	int padding; /* After the payload. */
};

/* Reports whether the frame is one whole, ordinary UDP datagram to the MB2-U
 * address. Anything else is for the kernel to deliver, reassemble or refuse. */
INLINE int parse(struct xdp_md *ctx, struct datagram *d)
{
	struct ether *ether = FRAME(ctx);
	void *end = FRAME_END(ctx);
	struct udp *udp;
	u32 length;

	if (local_is_ipv6) {
		struct ipv6 *ip = (void *)(ether + 1);
		udp = (void *)(ip + 1);
		if ((void *)(udp + 1) > end || ether->type != swap16(ETHER_IPV6) || ip->version_class >> 4 != 6 ||
		    ip->protocol != PROTO_UDP || !udp->check)
			return 0;
		if ((ip->addrs[4] ^ local_addr[0]) | (ip->addrs[5] ^ local_addr[1]) | (ip->addrs[6] ^ local_addr[2]) |
		    (ip->addrs[7] ^ local_addr[3]))
			return 0;
		copy(d->source, ip->addrs, 16);
		d->pseudo_sum = sum_words(ip->addrs, 8);
		d->offset = sizeof(*ether) + sizeof(*ip) + sizeof(*udp);
		length = swap16(ip->length);
	} else {
		struct ipv4 *ip = (void *)(ether + 1);
		udp = (void *)(ip + 1);
		if ((void *)(udp + 1) > end || ether->type != swap16(ETHER_IPV4) || ip->version_length != IPV4_NO_OPTIONS ||
		    ip->protocol != PROTO_UDP || ip->addrs[1] != local_addr[0] || ip->fragment & swap16(IPV4_FRAGMENT_BITS) ||
		    complement(sum_words(ip, 5)))
			return 0;
		d->source[0] = ip->addrs[0];
		d->pseudo_sum = sum_words(ip->addrs, 2);
		d->offset = sizeof(*ether) + sizeof(*ip) + sizeof(*udp);
		length = swap16(ip->length) - sizeof(*ip);
	}
	d->udp = *udp;
	d->pseudo_sum += swap16(PROTO_UDP) + udp->length;
	d->length = length - sizeof(*udp);
	d->padding = distance(ether, end) - d->offset - d->length;
	return length == swap16(udp->length) && d->length <= MAX_PAYLOAD && d->padding >= 0;
}

INLINE int may_send(const struct plan *plan, const be32 *source)
{
#pragma nounroll
	for (u32 i = 0; i < MAX_SENDERS && i < plan->sender_count; i++) {
		const struct sender *s = &plan->senders[i];
		u32 differs = (source[0] & s->mask[0]) ^ s->addr[0];
		if (local_is_ipv6)
			differs |= ((source[1] & s->mask[1]) ^ s->addr[1]) | ((source[2] & s->mask[2]) ^ s->addr[2]) |
				   ((source[3] & s->mask[3]) ^ s->addr[3]);
		if (!differs)
			return 1;
	}
	return 0;
}

/* Returns the folded sum of everything after the stamp. */
SEPARATE int sum_payload(struct xdp_md *ctx)
{
	void *at = FRAME(ctx) + sizeof(struct stamp);
	void *end = FRAME_END(ctx);
	u64 sum = 0;

#pragma nounroll
	for (int i = 0; i < MAX_PAYLOAD / 64 && at + 64 <= end; i++, at += 64)
		sum += sum_words(at, 16);
#pragma unroll
	for (int words = 8; words > 0; words /= 2) {
		if (at + 4 * words <= end) {
			sum += sum_words(at, words);
			at += 4 * words;
		}
	}
	if (at + 2 <= end) {
		sum += *(u16 *)at;
		at += 2;
	}
	OPAQUE(at);
	if (at + 1 <= end)
		sum += *(u8 *)at;
	return fold(sum);
}

/* A sender on this machine that counts on checksum offload leaves the sum of
 * the pseudo-header in the field, and over a veth nothing ever finishes it. */
INLINE int checksum_is_good(const struct datagram *d, u16 payload_sum)
{
	return !d->udp.check || d->udp.check == fold(d->pseudo_sum) ||
	       !complement(d->pseudo_sum + d->udp.from + d->udp.to + d->udp.length + d->udp.check + payload_sum);
}

/* Reports whether the payload is plain UDP over IP, the one case in which the
 * second program maps addresses. */
SEPARATE int is_plain_udp(struct xdp_md *ctx)
{
	void *payload = FRAME(ctx) + sizeof(struct stamp);
	void *end = FRAME_END(ctx);
	struct ipv4 *v4 = payload;
	struct ipv6 *v6 = payload;
	long length = distance(payload, end);

	if (payload + sizeof(*v4) + sizeof(struct udp) > end)
		return 0;
	if (v4->version_length == IPV4_NO_OPTIONS)
		return v4->protocol == PROTO_UDP && swap16(v4->length) == length && !(v4->fragment & swap16(IPV4_FRAGMENT_BITS));
	return v6->version_class >> 4 == 6 && v6->protocol == PROTO_UDP && swap16(v6->length) >= sizeof(struct udp) &&
	       swap16(v6->length) + sizeof(*v6) == length;
}

/* Returns the mask of the legs on which a payload would pass the MTU. */
SEPARATE int legs_too_small(const struct plan *plan, u32 length)
{
	u16 mask = 0;

	if (!plan)
		return 0;
#pragma unroll
	for (int i = 0; i < MAX_LEGS; i++)
		mask |= plan->legs[i].bit & (plan->legs[i].max_payload - length) >> 16;
	return mask;
}

/* Gives user space a copy of the payload, to send on some legs. */
INLINE void hand_over(struct xdp_md *ctx, struct scratch *s, u32 plan, u16 legs, u64 length)
{
	s->record = (struct handover){.plan = plan, .legs = legs, .length = length};
	/* Linux 6.1 does not learn from "not zero" that a length is at least 1. */
	u64 last = length - 1;
	OPAQUE(last);
	OPAQUE(length);
	if (length > MAX_PAYLOAD || (last < MAX_PAYLOAD && load_bytes(ctx, sizeof(struct stamp), s->payload, last + 1)))
		count(DROP_INTERNAL);
	else if (ringbuf_output(&ring, &s->record, sizeof(s->record) + length, 0))
		count(DROP_RING_FULL);
}

SECTION("xdp")
int msf_ingress(struct xdp_md *ctx)
{
	struct datagram d = {};
	if (!parse(ctx, &d))
		return XDP_PASS;

	u32 key = swap16(d.udp.to);
	volatile u32 *slot = map_lookup(&ports, &key);
	u32 number = slot ? *slot : 0;
	if (!number)
		return XDP_PASS;
	key = 0;
	const struct plan *plan = map_lookup(&plans, &number);
	struct scratch *s = map_lookup(&scratch, &key);
	if (!plan || !s)
		return XDP_PASS;

	count(RECEIVED);
	if (!may_send(plan, d.source))
		return drop(DROP_SENDER);
	if (!(plan->kernel_legs | plan->user_legs))
		return drop(DROP_NO_LEGS);

	if ((d.padding && adjust_tail(ctx, -d.padding)) || adjust_head(ctx, d.offset - sizeof(struct stamp)))
		return drop(DROP_INTERNAL);
	u16 sum = sum_payload(ctx);
	if (!checksum_is_good(&d, sum))
		return drop(DROP_CHECKSUM);

	u16 skip = plan->user_legs;
	if (plan->mapped_legs && !is_plain_udp(ctx))
		skip |= plan->mapped_legs;
	if (d.length > plan->max_payload)
		skip |= legs_too_small(plan, d.length);
	if (skip)
		hand_over(ctx, s, number, skip, d.length);
	if (!(plan->kernel_legs & ~skip))
		return XDP_DROP;

	struct stamp *stamp = FRAME(ctx);
	void *fanout = map_lookup(&fanouts, &plan->fanout);
	if ((void *)(stamp + 1) > FRAME_END(ctx) || !fanout)
		return drop(DROP_INTERNAL);
	*stamp = (struct stamp){.plan = number, .serial = ++s->serial, .sum = sum, .skip = skip, .length = d.length};

	/* A lone leg goes through the fan-out too. The kernel queues frames per
	 * interface and runs one program, or none, on the whole queue, so finished
	 * and stamped frames must not mix. */
	if (redirect_map(fanout, 0, plan->leg_count > 1 ? F_BROADCAST : 0) != XDP_REDIRECT)
		return drop(DROP_INTERNAL);
	return XDP_REDIRECT;
}
