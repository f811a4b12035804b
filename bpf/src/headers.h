/* Packet headers and the Internet checksum (RFC 1071, RFC 1624). */
#pragma once
#include "kernel.h"

enum { ETHER_IPV4 = 0x0800, ETHER_IPV6 = 0x86DD, ETHER_VLAN = 0x8100, ETHER_SERVICE_VLAN = 0x88A8, VLAN_ID_BITS = 0x0FFF };
enum { PROTO_UDP = 17, IPV4_NO_OPTIONS = 0x45, IPV4_FRAGMENT_BITS = 0x3FFF };

struct ether {
	u8 to[6];
	u8 from[6];
	be16 type;
};

struct ipv4 {
	u8 version_length;
	u8 class;
	be16 length;
	be16 id;
	be16 fragment;
	u8 ttl;
	u8 protocol;
	be16 check;
	be32 addrs[2]; /* source, destination */
};

struct ipv6 {
	u8 version_class;
	u8 class_label[3];
	be16 length;
	u8 protocol;
	u8 ttl;
	be32 addrs[8]; /* source, destination */
};

struct udp {
	be16 from;
	be16 to;
	be16 length;
	be16 check;
};

/* A one's-complement sum is the same in either byte order, so words are added
 * as they lie in memory. */
INLINE u64 sum_words(const void *at, const int words)
{
	u64 sum = 0;
#pragma unroll
	for (int i = 0; i < words; i++)
		sum += ((const u32 *)at)[i];
	return sum;
}

INLINE u16 fold(u64 sum)
{
	u32 half = (sum + (sum >> 32 | sum << 32)) >> 32;
	return (half + (half >> 16 | half << 16)) >> 16;
}

INLINE u16 complement(u64 sum)
{
	return ~fold(sum);
}

/* Zero in a UDP header means "no checksum", so a computed zero goes as ones. */
INLINE u16 udp_check(u64 sum)
{
	return complement(sum) ?: 0xFFFF;
}
