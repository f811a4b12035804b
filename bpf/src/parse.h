/* Reading an MB2-U frame. */
#pragma once
#include "maps.h"

struct datagram {
	be32 source[4];
	u64 pseudo_sum;
	u64 header_sum; /* Of the UDP header. */
	be16 port;
	be16 check;
	u64 mac;
	u32 vlans;  /* As in struct entrance. */
	u32 offset; /* Of the payload in the frame. */
	u32 length; /* Of the payload. */
	int padding; /* After the payload. */
	int for_addr6; /* It has come to local_addr6. */
};

/* Reports whether the frame is one whole, ordinary UDP datagram to an MB2-U
 * address. Anything else is for the kernel to deliver, reassemble or refuse. */
INLINE int parse(struct xdp_md *ctx, struct datagram *d)
{
	struct ether *ether = FRAME(ctx);
	void *end = FRAME_END(ctx);
	be16 *type = &ether->type;
	struct udp *udp;
	u32 length;

	if ((void *)(ether + 1) + 4 * MAX_TAGS > end)
		return 0;
	d->mac = *(u64 *)ether << 16 >> 16;
	d->offset = sizeof(*ether);
#pragma unroll
	for (int i = 0; i < MAX_TAGS; i++) {
		if (!UNLIKELY(*type == swap16(ETHER_VLAN) || *type == swap16(ETHER_SERVICE_VLAN)))
			break;
		d->vlans = d->vlans << 16 | (type[1] & swap16(VLAN_ID_BITS));
		d->offset += 4;
		type += 2;
	}
	d->for_addr6 = !local_is_ipv6 && *type == swap16(ETHER_IPV6);
	if (local_is_ipv6 || UNLIKELY(d->for_addr6)) {
		const volatile be32 *local = local_is_ipv6 ? local_addr : local_addr6;
		struct ipv6 *ip = (void *)(type + 1);
		udp = (void *)(ip + 1);
		if ((void *)(udp + 1) > end || *type != swap16(ETHER_IPV6) || ip->version_class >> 4 != 6 ||
		    ip->protocol != PROTO_UDP || !udp->check)
			return 0;
		if ((ip->addrs[4] ^ local[0]) | (ip->addrs[5] ^ local[1]) | (ip->addrs[6] ^ local[2]) | (ip->addrs[7] ^ local[3]))
			return 0;
		copy(d->source, ip->addrs, 16);
		d->pseudo_sum = sum_words(ip->addrs, 8);
		d->offset += sizeof(*ip) + sizeof(*udp);
		length = swap16(ip->length);
	} else {
		struct ipv4 *ip = (void *)(type + 1);
		udp = (void *)(ip + 1);
		if ((void *)(udp + 1) > end || *type != swap16(ETHER_IPV4) || ip->version_length != IPV4_NO_OPTIONS ||
		    ip->protocol != PROTO_UDP || ip->addrs[1] != local_addr[0] || ip->fragment & swap16(IPV4_FRAGMENT_BITS) ||
		    complement(sum_words(ip, 5)))
			return 0;
		d->source[0] = ip->addrs[0];
		d->pseudo_sum = sum_words(ip->addrs, 2);
		d->offset += sizeof(*ip) + sizeof(*udp);
		length = swap16(ip->length) - sizeof(*ip);
	}
	d->port = udp->to;
	d->check = udp->check;
	d->header_sum = sum_words(udp, 2);
	d->pseudo_sum += swap16(PROTO_UDP) + udp->length;
	d->length = length - sizeof(*udp);
	d->padding = distance(ether, end) - d->offset - d->length;
	return length == swap16(udp->length) && d->length <= MAX_PAYLOAD && d->padding >= 0;
}

/* Reports whether the frame came to our Ethernet address, on our VLAN, and by a NIC that
 * the host listens to. If not, the kernel knows best what to make of it. */
INLINE int is_on_ingress_list(const struct datagram *d, u32 ifindex)
{
#pragma nounroll
	for (const volatile struct entrance *e = entrances; e < entrances + MAX_ENTRANCES; e++) {
		u64 mac = e->mac;
		if (!mac)
			break;
		if (mac == d->mac && e->vlans == d->vlans && e->for_addr6 == (u64)d->for_addr6 &&
		    (e->ifindex == ifindex || !e->ifindex))
			return 1;
	}
	return 0;
}

/* A driver fills the first buffer before it takes another, so a short frame has none. */
INLINE int has_more_buffers(struct xdp_md *ctx, const struct datagram *d)
{
	u32 first = d->offset + d->length + d->padding;

	return first > 1024 && frame_length(ctx) != first;
}

/* Returns the folded sum of the payload. */
SEPARATE int sum_payload(struct xdp_md *ctx)
{
	void *at = FRAME(ctx) + PAYLOAD;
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
	return !complement(d->pseudo_sum + d->header_sum + payload_sum) || !d->check || d->check == fold(d->pseudo_sum);
}

/* Reports whether the payload is plain UDP over IP, the one case in which the
 * egress program maps addresses. */
SEPARATE int is_plain_udp(struct xdp_md *ctx)
{
	void *payload = FRAME(ctx) + PAYLOAD;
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
