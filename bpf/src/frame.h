/* Writing the headers of a leg. */
#pragma once
#include "maps.h"

/* Replaces all before the payload with the hop's Ethernet header and room for size more bytes.
 * Returns where that room starts, or 0. */
INLINE void *frame_link(struct xdp_md *ctx, const struct hop *hop, int tags, be16 type, const int size)
{
	const int step = PAYLOAD - (int)sizeof(struct ether) - size;

	if ((step || UNLIKELY(tags)) && adjust_head(ctx, step - 4 * tags))
		return 0;
	void *at = FRAME(ctx), *end = FRAME_END(ctx);
	/* Even an empty datagram, or the least IP packet, is longer than this. */
	if (at + sizeof(struct ether) + sizeof(hop->tags) > end)
		return 0;
	copy(ALIGNED(at, 4), ALIGNED(hop->macs, 4), sizeof(hop->macs));
	at += sizeof(hop->macs);
#pragma unroll
	for (int i = 0; i < MAX_TAGS && UNLIKELY(i < tags); i++, at += 4)
		*(u32 *)at = hop->tags[i];
	*(be16 *)at = type;
	at += sizeof(type);
	OPAQUE(at);
	return at + size > end ? 0 : at;
}

/* The Ethernet address of a group follows RFC 1112 and RFC 2464. */
INLINE int frame_multicast(struct xdp_md *ctx, const struct hop *hop)
{
	struct ipv4 *v4 = FRAME(ctx) + PAYLOAD;
	struct ipv6 *v6 = (void *)v4;
	void *end = FRAME_END(ctx);
	be16 type, start;
	be32 rest;

	if ((void *)(v4 + 1) > end)
		return 0;
	if (v4->version_length == IPV4_NO_OPTIONS) {
		type = swap16(ETHER_IPV4), start = swap16(0x0100);
		rest = (v4->addrs[1] & swap32(0x007FFFFF)) | swap32(0x5E000000);
	} else {
		if ((void *)(v6 + 1) > end)
			return 0;
		type = swap16(ETHER_IPV6), start = swap16(0x3333);
		rest = v6->addrs[7];
	}
	if (!frame_link(ctx, hop, hop->tag_count, type, 0))
		return 0;
	struct ether *ether = FRAME(ctx);
	if ((void *)(ether + 1) > FRAME_END(ctx))
		return 0;
	*(be16 *)ether->to = start;
	*(be32 *)(ether->to + 2) = rest;
	return 1;
}

INLINE int frame_tunnel(struct xdp_md *ctx, const struct hop *hop, int tags, be16 port, u8 class, be16 id, u16 sum, u16 length,
			const int ipv6)
{
	const int ip_size = ipv6 ? sizeof(struct ipv6) : sizeof(struct ipv4);
	void *ip = frame_link(ctx, hop, tags, swap16(ipv6 ? ETHER_IPV6 : ETHER_IPV4), ip_size + sizeof(struct udp));

	if (!ip)
		return 0;
	struct udp *udp = ip + ip_size;
	copy(ALIGNED(ip, 8), ALIGNED(hop->header, 8), ip_size + sizeof(*udp));
	length += sizeof(*udp);
	udp->to = port;
	udp->length = swap16(length);
	udp->check = udp_check((u64)hop->udp_sum + port + 2 * swap16(length) + sum);
	if (ipv6) {
		*(be16 *)ip = swap16(6 << 12 | class << 4);
		((struct ipv6 *)ip)->length = swap16(length);
	} else {
		struct ipv4 *v4 = ip;
		be16 total = swap16(length + ip_size);
		v4->class = class;
		v4->length = total;
		v4->id = id;
		v4->check = complement((u64)hop->ip_sum + (class << 8) + total + id);
	}
	return 1;
}

/* Routers may fragment a tunnel's IPv4 packets, so each needs an identification
 * (RFC 6864). The CPUs start far apart. */
INLINE be16 next_id(struct totals *cpu)
{
	return swap16(cpu->id++ + this_cpu() * 40503);
}
