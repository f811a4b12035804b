/* The ingress program: finds the bearer, checks the packet, strips the MB2-U
 * headers, and has the kernel make one copy per leg. */
#pragma once
#include "counters.h"
#include "frame.h"
#include "handover.h"
#include "pause.h"
#include "parse.h"

INLINE int sender_is_allowed(const struct plan *plan, const struct datagram *d)
{
	const struct sender_list *list = at_index(&sender_lists, plan->senders);
	const be32 *source = d->source;

	if (!list)
		return 0;
	u64 first = d->for_addr6 ? list->count : 0;
	u64 count = d->for_addr6 ? plan->senders6 : list->count;
#pragma nounroll
	for (u32 i = 0; i < MAX_SENDERS && i < count; i++) {
		const struct sender *s = &list->senders[(first + i) % MAX_SENDERS];
		u32 differs = (source[0] & s->mask[0]) ^ s->addr[0];
		if (local_is_ipv6 || d->for_addr6)
			differs |= ((source[1] & s->mask[1]) ^ s->addr[1]) | ((source[2] & s->mask[2]) ^ s->addr[2]) |
				   ((source[3] & s->mask[3]) ^ s->addr[3]);
		if (!differs)
			return 1;
	}
	return 0;
}

/* An IPv6 address, or an IPv4 one that is mapped into one; in Go, forward.AtomicAddr. */
struct address {
	u64 high;
	u64 low;
};

/* The sender that each bearer last refused. It is sized when it is loaded, and is not pinned. */
SHARED_ARRAY(refused_senders, struct address, 1);

INLINE void note_refused_sender(u32 bearer, const struct datagram *d)
{
	struct address *refused = at_index(&refused_senders, bearer);
	const be32 *source = d->source;

	if (!refused)
		return;
	if (local_is_ipv6 || d->for_addr6) {
		ONCE(refused->high) = (u64)source[1] << 32 | source[0];
		ONCE(refused->low) = (u64)source[3] << 32 | source[2];
	} else {
		ONCE(refused->high) = 0;
		ONCE(refused->low) = (u64)source[0] << 32 | swap32(0xFFFF);
	}
}

INLINE u32 count_bits(u32 mask)
{
	mask -= mask >> 1 & 0x5555;
	mask = (mask & 0x3333) + (mask >> 2 & 0x3333);
	mask = (mask + (mask >> 4)) & 0x0F0F;
	return (mask + (mask >> 8)) & 0x1F;
}

/* Reports whether the egress program can finish the payload on each of the kernel's legs.
 * It must never be given a copy to drop: the kernel flushes a driver only with the last
 * frames of a poll, so if those were dropped, the ones before would wait for the next packet. */
INLINE int suits_kernel_legs(struct xdp_md *ctx, const struct plan *plan, u32 length)
{
	if (length > plan->max_payload)
		return 0;
	return !(plan->mapped_legs & plan->kernel_legs) || is_plain_udp(ctx);
}

/* Loads the two cache lines of a bearer that the egress program will need. Here the misses
 * overlap, and there one would follow the other. */
INLINE void prefetch(u32 bearer, u32 place)
{
	struct ledger *ledger = at_index(&ledgers, bearer);
	struct details *version = at_index(&details, place);

	if (ledger && version) {
		(void)ONCE(ledger->own_sent[1].packets);
		(void)ONCE(version->ports[2]);
	}
}

/* With "frags" a driver takes the program on a link with jumbo frames. Those that
 * fill more than one buffer go to the kernel. */
SECTION("xdp.frags")
int msf_ingress(struct xdp_md *ctx)
{
	struct datagram d = {};

	/* What is not plainly a bearer's is left to the kernel. */
	if (!parse(ctx, &d))
		return XDP_PASS;
	u32 bearer = swap16(d.port) - first_port;
	struct account *account = at_index(&accounts, bearer);
	if (!account)
		return XDP_PASS;
	union setting setting = {ONCE(account->setting)};
	const struct plan *plan = at_index(&plans, setting.plan);
	struct totals *cpu = at_index(&totals, 0);
	if (!setting.word || !plan || !cpu)
		return XDP_PASS;
	if (UNLIKELY(d.for_addr6) && !plan->senders6)
		return XDP_PASS;
	if (is_paused() || !is_on_ingress_list(&d, ctx->ingress_ifindex) || has_more_buffers(ctx, &d))
		return XDP_PASS;

	/* From here on the packet is XDP's, to forward or to drop. */
	u64 now = coarse_nanoseconds();
	capture_in(ctx, bearer, now);
	int owner = claim_account(account, now);
	count_received(cpu, account, bearer, owner, d.length);
	if (UNLIKELY(!sender_is_allowed(plan, &d))) {
		note_refused_sender(bearer, &d);
		return drop(cpu, bearer, DROP_SENDER);
	}
	if (UNLIKELY(!(plan->kernel_legs | plan->user_legs)))
		return drop(cpu, bearer, DROP_NO_LEGS);
	if (UNLIKELY((d.padding && adjust_tail(ctx, -d.padding)) ||
		     (d.offset != PAYLOAD && adjust_head(ctx, d.offset - PAYLOAD))))
		return drop(cpu, bearer, DROP_INTERNAL);
	u16 sum = sum_payload(ctx);
	if (UNLIKELY(!checksum_is_good(&d, sum)))
		return drop(cpu, bearer, DROP_CHECKSUM);
	if (UNLIKELY(!within_rate(account, plan, owner, now, d.length)))
		return drop(cpu, bearer, DROP_RATE);

	void *fanout = at_index(&fanouts, plan->fanout);
	if (UNLIKELY(!fanout))
		return drop(cpu, bearer, DROP_INTERNAL);
	/* The commonest bearer is finished here, where all that it takes is at hand. It still
	 * goes through its fan-out: the kernel queues frames per interface and runs one
	 * program, or none, on the whole queue. */
	if (plan->simple && d.length <= plan->max_payload) {
		const struct hop *hop = at_index(&hops, plan->legs[0].hop);
		if (UNLIKELY(!hop || !frame_tunnel(ctx, hop, 0, setting.ports[0], plan->class, next_id(cpu), sum, d.length, 0)))
			return drop(cpu, bearer, DROP_INTERNAL);
		count_sent(account, bearer, owner, plan->legs[0].slot, d.length);
		cpu->ordered++;
		capture_out(ctx, bearer, plan->legs[0].slot);
		/* This forwards the packet. XDP_DROP is only the result for an empty fan-out. */
		return redirect_map(fanout, 0, XDP_DROP);
	}

	if (plan->leg_count > 2)
		prefetch(bearer, setting.details);
	u32 copies = plan->leg_count, max_payload = plan->max_payload, for_sockets = plan->user_legs;
	if (UNLIKELY(!suits_kernel_legs(ctx, plan, d.length))) {
		u32 in_kernel = d.length <= plan->fallback_max_payload ? plan->fallback_legs : 0;
		for_sockets |= plan->kernel_legs & ~in_kernel;
		copies = count_bits(in_kernel);
		max_payload = plan->fallback_max_payload;
		fanout = at_index(&fanouts, plan->fallback_fanout);
	}
	if (UNLIKELY(for_sockets)) {
		int fault = hand_over(ctx, bearer, setting.details, for_sockets, d.length);
		if (fault == DROP_RING_FULL)
			count_drop(cpu, bearer, DROP_RING_FULL);
		else if (fault)
			count_drop(cpu, bearer, DROP_INTERNAL);
	}
	if (!copies)
		return XDP_DROP; /* It has been handed over for all its legs, or counted above. */
	if (UNLIKELY(!fanout))
		return drop(cpu, bearer, DROP_INTERNAL);

	int tight = d.length + SLACK > max_payload;
	if (UNLIKELY(tight) && adjust_head(ctx, SLACK))
		return drop(cpu, bearer, DROP_INTERNAL);
	struct stamp *stamp = ALIGNED(FRAME(ctx), 8);
	if (UNLIKELY((void *)(stamp + 1) > FRAME_END(ctx)))
		return drop(cpu, bearer, DROP_INTERNAL);
	*stamp = (struct stamp){setting.word, bearer, sum, ++cpu->serial << SERIAL_SHIFT | STAMPED | (tight ? TIGHT : 0), 0};
	cpu->ordered += copies;
	/* This forwards a copy to each leg, with XDP_DROP as above. */
	return redirect_map(fanout, 0, XDP_DROP | (plan->leg_count > 1 ? F_BROADCAST : 0));
}
