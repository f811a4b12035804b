/* The second program: runs on each copy, and makes it one leg's packet. */
#pragma once
#include "maps.h"

struct turn {
	u32 serial;
	u32 copies;
};

/* One per interface of each fan-out. */
struct {
	MAP_NUMBER(type, MAP_PERCPU_ARRAY);
	MAP_NUMBER(max_entries, MAX_FANOUTS *MAX_LEGS);
	MAP_TYPE(key, u32);
	MAP_TYPE(value, struct turn);
} turns SECTION(".maps");

/* Returns the index of the leg that a copy is for. The kernel tells the program
 * the interface, but not the entry that made the copy. The copies of one packet
 * reach an interface in a row, on the CPU that received it, so we count them. */
SEPARATE int choose_leg(const struct plan *plan, u32 ifindex, u32 serial)
{
	u32 first = 0;

	if (!plan)
		return MAX_LEGS;
#pragma nounroll
	while (first < MAX_LEGS && plan->legs[first].ifindex != ifindex)
		first++;

	u32 key = plan->fanout * MAX_LEGS + first;
	struct turn *turn = map_lookup(&turns, &key);
	if (!turn)
		return MAX_LEGS;
	if (turn->serial != serial)
		*turn = (struct turn){.serial = serial};
	return first + turn->copies++;
}

/* Replaces the addresses of an inner packet and mends its UDP checksum. Returns
 * what that adds to the sum of the packet. */
INLINE u64 replace_addrs(be32 *addrs, const be32 *channel, const int words, struct udp *udp)
{
	u64 change = complement(sum_words(addrs, words)) + sum_words(channel, words);

	copy(addrs, channel, 4 * words);
	if (!udp->check)
		return change;
	udp->check = udp_check((u16)~udp->check + change);
	return 0; /* The checksum makes up for the addresses. */
}

/* Gives a payload that is_plain_udp has passed the addresses of the channel.
 * Returns the payload's new sum, or -1. */
INLINE int map_addrs(struct xdp_md *ctx, const struct plan *plan, u64 sum)
{
	struct ipv4 *v4 = FRAME(ctx) + sizeof(struct stamp);
	struct ipv6 *v6 = (void *)v4;
	void *end = FRAME_END(ctx);

	if ((void *)(v4 + 1) + sizeof(struct udp) > end)
		return -1;
	if (v4->version_length == IPV4_NO_OPTIONS) {
		sum += replace_addrs(v4->addrs, plan->channel4, 2, (void *)(v4 + 1)) + (u16)~v4->check;
		v4->check = 0;
		v4->check = complement(sum_words(v4, 5));
		return fold(sum + v4->check);
	}
	if ((void *)(v6 + 1) + sizeof(struct udp) > end)
		return -1;
	return fold(sum + replace_addrs(v6->addrs, plan->channel6, 8, (void *)(v6 + 1)));
}

/* The Ethernet address of a group follows RFC 1112 and RFC 2464. */
INLINE int frame_multicast(struct xdp_md *ctx, const struct plan *plan, const struct leg *leg)
{
	struct ether *ether = FRAME(ctx);
	u8 *version = (void *)(ether + 1);

	if ((void *)(version + 1) > FRAME_END(ctx))
		return 0;
	copy(ether, leg->header, sizeof(*ether));
	if (*version >> 4 == 4) {
		const u8 *group = (const u8 *)&plan->channel4[1];
		copy(ether->to, ((u8[]){0x01, 0x00, 0x5E, group[1] & 0x7F, group[2], group[3]}), 6);
		ether->type = swap16(ETHER_IPV4);
	} else {
		ether->to[0] = ether->to[1] = 0x33;
		copy(ether->to + 2, &plan->channel6[7], 4);
		ether->type = swap16(ETHER_IPV6);
	}
	return 1;
}

INLINE int frame_tunnel(struct xdp_md *ctx, const struct leg *leg, u16 sum, u16 length, const int ip_size)
{
	const int size = sizeof(struct ether) + ip_size + sizeof(struct udp);

	length += sizeof(struct udp);
	if (adjust_head(ctx, (int)sizeof(struct stamp) - size))
		return 0;
	void *frame = FRAME(ctx);
	if (frame + size > FRAME_END(ctx))
		return 0;
	copy(__builtin_assume_aligned(frame, 4), __builtin_assume_aligned(leg->header, 4), size);

	void *ip = frame + sizeof(struct ether);
	struct udp *udp = ip + ip_size;
	udp->length = swap16(length);
	udp->check = udp_check((u64)leg->udp_sum + 2 * swap16(length) + sum);
	if (ip_size == sizeof(struct ipv6)) {
		((struct ipv6 *)ip)->length = swap16(length);
	} else {
		struct ipv4 *v4 = ip;
		v4->length = swap16(length + ip_size);
		v4->check = complement((u64)leg->ip_sum + v4->length);
	}
	return 1;
}

SECTION("xdp/devmap")
int msf_egress(struct xdp_md *ctx)
{
	struct stamp *at = FRAME(ctx);
	if ((void *)(at + 1) > FRAME_END(ctx))
		return drop(DROP_INTERNAL);
	u32 number = at->plan, serial = at->serial;
	u16 skip = at->skip, length = at->length;
	int sum = at->sum;

	const struct plan *plan = map_lookup(&plans, &number);
	if (!plan)
		return drop(DROP_INTERNAL);
	u64 index = plan->leg_count > 1 ? (u32)choose_leg(plan, ctx->egress_ifindex, serial) : 0;
	OPAQUE(index);
	if (index >= MAX_LEGS)
		return drop(DROP_INTERNAL);
	const struct leg *leg = &plan->legs[index];
	if (leg->ifindex != ctx->egress_ifindex)
		return drop(DROP_INTERNAL);
	if (leg->bit & skip)
		return XDP_DROP;

	if (leg->bit & plan->mapped_legs && (sum = map_addrs(ctx, plan, sum)) < 0)
		return drop(DROP_INTERNAL);
	int framed;
	if (leg->kind == TUNNEL_IPV4)
		framed = frame_tunnel(ctx, leg, sum, length, sizeof(struct ipv4));
	else if (leg->kind == TUNNEL_IPV6)
		framed = frame_tunnel(ctx, leg, sum, length, sizeof(struct ipv6));
	else
		framed = frame_multicast(ctx, plan, leg);
	if (!framed)
		return drop(DROP_INTERNAL);
	count(SENT);
	return XDP_PASS;
}
