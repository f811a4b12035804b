/* The egress program: runs on each copy, and makes it one leg's packet. */
#pragma once
#include "counters.h"
#include "frame.h"

/* How many copies of the packet with a serial have reached one interface. */
struct copy_count {
	u32 serial;
	u32 copies;
};

/* It is indexed by the hop of a plan's first leg on an interface. No two interfaces share a hop. */
PER_CPU_ARRAY(turns, struct copy_count, MAX_HOPS);

/* Returns the index of the leg that a copy is for. The kernel tells the program
 * the interface, but not the entry that made the copy. The copies of one packet
 * reach an interface in a row, on the CPU that received it, so we count them. */
SEPARATE int choose_leg(const struct plan *plan, u32 ifindex, u32 serial)
{
	u64 first = 0;

	if (!plan)
		return MAX_LEGS;
#pragma nounroll
	for (int i = 0; i < MAX_LEGS; i++) {
		OPAQUE(first);
		if (first >= MAX_LEGS)
			break;
		const struct leg *leg = &plan->legs[first];
		const struct hop *hop = at_index(&hops, leg->hop);
		if (hop && hop->ifindex == ifindex) {
			struct copy_count *seen = at_index(&turns, leg->hop);
			if (!seen)
				break;
			if (seen->serial != serial)
				*seen = (struct copy_count){.serial = serial};
			return first + seen->copies++;
		}
		first += leg->run;
	}
	return MAX_LEGS;
}

/* Replaces the addresses of an inner packet and updates its UDP checksum. Returns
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

/* Gives a payload that is_plain_udp has passed the addresses of the channel, and
 * for multicast the plan's class and TTL too. Returns -1 on a fault, and otherwise
 * for a tunnel the payload's new sum. */
SEPARATE int map_addrs(struct xdp_md *ctx, const struct plan *plan, const struct details *version, u64 sum, int multicast)
{
	struct ipv4 *v4 = FRAME(ctx) + PAYLOAD;
	struct ipv6 *v6 = (void *)v4;
	void *end = FRAME_END(ctx);

	if (!plan || !version || (void *)(v4 + 1) + sizeof(struct udp) > end)
		return -1;
	if (v4->version_length == IPV4_NO_OPTIONS) {
		if (multicast) {
			v4->class = (v4->class & plan->class_kept) | plan->class;
			v4->ttl = plan->ttl ?: v4->ttl;
		}
		sum += replace_addrs(v4->addrs, version->channel4, 2, (void *)(v4 + 1)) + (u16)~v4->check;
		v4->check = 0;
		v4->check = complement(sum_words(v4, 5));
		return fold(sum + v4->check);
	}
	if ((void *)(v6 + 1) + sizeof(struct udp) > end)
		return -1;
	if (multicast) {
		be16 *start = (void *)v6;
		*start = swap16((swap16(*start) & (0xF00F | plan->class_kept << 4)) | plan->class << 4);
		v6->ttl = plan->ttl ?: v6->ttl;
	}
	return fold(sum + replace_addrs(v6->addrs, version->channel6, 8, (void *)(v6 + 1)));
}

/* Counts a finished copy, and lets it go on to the driver. */
INLINE int pass(struct totals *cpu, u32 ifindex, u64 length)
{
	tally_own(&cpu->sent, length);
	cpu->offered++;
	cpu->offered_to = ifindex;
	cpu->probing = 0;
	return XDP_PASS;
}

/* A copy that is dropped here has been counted as ordered, and is not counted as sent.
 * User space reports the difference as not_copied. */
SECTION("xdp.frags/devmap")
int msf_egress(struct xdp_md *ctx)
{
	struct totals *cpu = at_index(&totals, 0);
	struct stamp *stamp = ALIGNED(FRAME(ctx), 8);
	void *end = FRAME_END(ctx);
	u32 ifindex = ctx->egress_ifindex;
	if (!cpu || (void *)(stamp + 1) > end)
		return XDP_DROP;
	if (!(stamp->serial & STAMPED))
		return pass(cpu, ifindex, distance(stamp, end) - PAYLOAD);

	union setting setting = {stamp->setting};
	u16 bearer = stamp->bearer, skip = stamp->skip, length = distance(stamp + 1, end);
	u32 serial = stamp->serial;
	int sum = stamp->sum;
	if (!UNLIKELY(serial & TIGHT))
		length -= SLACK;
	else if (adjust_head(ctx, -SLACK))
		return XDP_DROP;
	const struct plan *plan = at_index(&plans, setting.plan);
	if (!plan)
		return XDP_DROP;
	u64 index = plan->leg_count > 1 ? (u32)choose_leg(plan, ifindex, serial) : 0;
	OPAQUE(index);
	if (index >= MAX_LEGS)
		return XDP_DROP;
	const struct leg *leg = &plan->legs[index];
	const struct hop *hop = at_index(&hops, leg->hop);
	u32 bit = 1 << leg->slot;
	if (!hop || hop->ifindex != ifindex || bit & skip)
		return XDP_DROP;

	be16 port = index ? setting.ports[1] : setting.ports[0];
	int framed;
	if (index >= 2 || bit & plan->mapped_legs) {
		const struct details *version = at_index(&details, setting.details);
		if (!version)
			return XDP_DROP;
		if (bit & plan->mapped_legs) {
			sum = map_addrs(ctx, plan, version, sum, hop->kind == MULTICAST);
			if (sum < 0)
				return XDP_DROP;
		}
		port = version->ports[index];
	}
	if (hop->kind == TUNNEL_IPV4)
		framed = frame_tunnel(ctx, hop, hop->tag_count, port, plan->class, next_id(cpu), sum, length, 0);
	else if (hop->kind == TUNNEL_IPV6)
		framed = frame_tunnel(ctx, hop, hop->tag_count, port, plan->class, 0, sum, length, 1);
	else
		framed = frame_multicast(ctx, hop);
	if (!framed)
		return XDP_DROP;
	struct account *account = at_index(&accounts, bearer);
	if (account)
		count_sent(account, bearer, (u16)ONCE(account->owner) == this_cpu(), leg->slot, length);
	capture_out(ctx, bearer, leg->slot);
	return pass(cpu, ifindex, length);
}
