/* What the programs share with user space. */
#pragma once
#include "headers.h"

enum limit {
	MAX_LEGS = 16,
	MAX_SENDERS = 16,
	MAX_FANOUTS = 1024,
	MAX_PAYLOAD = 4096, /* Native XDP on one page never sees more. */
};

enum counter {
	RECEIVED,
	SENT,
	DROP_SENDER,
	DROP_NO_LEGS,
	DROP_CHECKSUM,
	DROP_RING_FULL,
	DROP_INTERNAL,
	COUNTERS,
};

enum leg_kind { MULTICAST, TUNNEL_IPV4, TUNNEL_IPV6 };

struct leg {
	u32 ifindex;
	u16 bit;         /* This leg in the plan's masks. */
	u16 max_payload; /* The longest that fits the MTU. */
	u16 ip_sum;      /* Of a tunnel's IPv4 header, with length zero. */
	u16 udp_sum;     /* Of a tunnel's pseudo-header and UDP header, with lengths zero. */
	u8 kind;
	u8 spare[3];
	u8 header[64]; /* From the Ethernet header on, with lengths and checksums zero. */
};

/* An IPv4 sender uses the first word alone. */
struct sender {
	be32 addr[4];
	be32 mask[4];
};

/* One version of a bearer. A plan never changes: user space writes a new one,
 * points the port at it, and deletes the old one when no frame can refer to it. */
struct plan {
	u32 fanout;
	u16 kernel_legs; /* Mask of the legs below. */
	u16 user_legs;   /* Mask of the legs that only user space can serve. */
	u16 mapped_legs;
	u16 max_payload; /* The least over the legs below. */
	u8 leg_count;
	u8 sender_count;
	u8 spare[2];
	be32 channel4[2]; /* source, group */
	be32 channel6[8];
	struct sender senders[MAX_SENDERS];
	struct leg legs[MAX_LEGS]; /* Those of one interface stand together. */
};

/* Starts each record in the ring. The MB2-U payload follows. */
struct handover {
	u32 plan;
	u16 legs;
	u16 length;
};

/* UDP port to plan number; 0 for none. */
struct {
	MAP_NUMBER(type, MAP_ARRAY);
	MAP_NUMBER(max_entries, 65536);
	MAP_TYPE(key, u32);
	MAP_TYPE(value, u32);
} ports SECTION(".maps");

struct {
	MAP_NUMBER(type, MAP_HASH);
	MAP_NUMBER(map_flags, F_NO_PREALLOC);
	MAP_NUMBER(max_entries, 1); /* Sized when loaded. */
	MAP_TYPE(key, u32);
	MAP_TYPE(value, struct plan);
} plans SECTION(".maps");

struct fanout_entry {
	u32 ifindex;
	u32 program;
};

/* One entry per leg. Plans with the same interfaces share a fan-out. */
struct fanout {
	MAP_NUMBER(type, MAP_DEVMAP);
	MAP_NUMBER(max_entries, MAX_LEGS);
	MAP_NUMBER(key_size, sizeof(u32));
	MAP_NUMBER(value_size, sizeof(struct fanout_entry));
};

struct {
	MAP_NUMBER(type, MAP_ARRAY_OF_MAPS);
	MAP_NUMBER(max_entries, MAX_FANOUTS);
	MAP_TYPE(key, u32);
	struct fanout *values[];
} fanouts SECTION(".maps");

struct {
	MAP_NUMBER(type, MAP_RINGBUF);
	MAP_NUMBER(max_entries, 4 << 20);
} ring SECTION(".maps");

struct {
	MAP_NUMBER(type, MAP_PERCPU_ARRAY);
	MAP_NUMBER(max_entries, COUNTERS);
	MAP_TYPE(key, u32);
	MAP_TYPE(value, u64);
} counters SECTION(".maps");

/* The MB2-U address. An IPv4 one uses the first word alone. */
const volatile be32 local_addr[4];
const volatile u8 local_is_ipv6;

/* These keep the types in the object, for the Go bindings. */
const enum limit *unused_limit;
const enum counter *unused_counter;
const enum leg_kind *unused_leg_kind;
const struct handover *unused_handover;
const struct fanout_entry *unused_fanout_entry;

INLINE void count(enum counter which)
{
	u32 key = which;
	u64 *value = map_lookup(&counters, &key);
	if (value)
		++*value;
}

INLINE int drop(enum counter reason)
{
	count(reason);
	return XDP_DROP;
}

/* Between the two programs, this stands in the place of the Ethernet header,
 * and the bare payload follows. */
struct stamp {
	u32 plan;
	u32 serial; /* Differs between successive packets on a CPU. */
	u16 sum;    /* Of the payload. */
	u16 skip;   /* Mask of the legs that user space got instead. */
	u16 length; /* Of the payload. */
} PACKED;
