/* What the programs share with user space.
 *
 * Plans, hops and sender lists never change while a frame can refer to them. User
 * space writes a new one, points an account at it, and reuses the old place after
 * an RCU grace period. */
#pragma once
#include "headers.h"

enum limit {
	MAX_LEGS = 16,
	MAX_SENDERS = 16,
	MAX_TAGS = 2,
	MAX_ENTRANCES = 64,
	MAX_FANOUTS = 1024,
	MAX_SENDER_LISTS = 2048,
	MAX_HOPS = 4096,
	MAX_PAYLOAD = 4096, /* One page never holds more. */
	COST_SHIFT = 10,
};

/* User space goes on from here with reasons of its own. */
enum reason { DROP_SENDER, DROP_NO_LEGS, DROP_CHECKSUM, DROP_RATE, DROP_RING_FULL, DROP_INTERNAL, DROP_DRIVER, REASONS };

struct tally {
	u64 packets;
	u64 bytes;
};

/* What changes as a bearer runs. The sockets of user space write here too, so a
 * bearer has one policer and one set of counters. With up to two legs, a packet
 * touches only the first cache line. */
struct account {
	u32 plan; /* 0 for none. */
	u32 spare;
	u64 paid_until; /* The policer's state. */
	struct tally received;
	struct tally sent[MAX_LEGS]; /* By the slot of the leg. */
	u64 dropped[20];             /* By reason. The length fills the last cache line. */
};

enum hop_kind { MULTICAST, TUNNEL_IPV4, TUNNEL_IPV6 };

/* The way to one host, or onto one link. All the legs that go there share it. */
struct hop {
	u32 ifindex;
	u16 max_payload; /* The longest that fits the MTU. */
	u16 ip_sum;      /* Of an IPv4 header below. */
	u16 udp_sum;     /* Of the pseudo-header and the UDP header below. */
	u8 kind;
	u8 tag_count;
	u8 macs[12];
	u32 tags[MAX_TAGS];
	u8 header[48]; /* IP and UDP, with class, lengths, checksums and destination port zero. */
};

struct leg {
	u16 hop;
	be16 port;
	u8 slot; /* Its counters in the account, and its bit in the masks. */
	u8 run;  /* How many legs from this one on have its interface. */
};

/* One version of a bearer. With up to three legs that keep their addresses, a
 * packet touches only the first cache line. */
struct plan {
	u64 byte_cost; /* In nanoseconds << COST_SHIFT; 0 for no policing. */
	u64 burst;     /* In nanoseconds. */
	u32 version;   /* Unlike the plan's place, it is not soon used again. */
	u16 account;
	u16 fanout;
	u16 senders;
	u16 kernel_legs; /* Mask of the legs below. */
	u16 user_legs;   /* Mask of the legs that only user space can serve. */
	u16 mapped_legs;
	u16 max_payload; /* The least over the legs below. */
	u8 leg_count;
	u8 class;      /* The DSCP, in its place in the traffic class. */
	u8 class_kept; /* The bits of a multicast packet's own class that stay. */
	u8 ttl;        /* Of a multicast packet; 0 keeps its own. */
	u8 spare[2];
	struct leg legs[MAX_LEGS]; /* Those of one interface stand together. */
	be32 channel4[2];          /* source, group */
	be32 channel6[8];
	u8 padding[16];
};

/* An IPv4 sender uses the first word alone. */
struct sender {
	be32 addr[4];
	be32 mask[4];
};

struct sender_list {
	u64 count;
	struct sender senders[MAX_SENDERS];
};

/* One way in which MB2-U may arrive. An address of 0 ends the list. */
struct entrance {
	u64 mac;
	u64 vlans; /* Each ID as its tag has it, the innermost in the low 16 bits. */
};

/* Starts each record in the ring. The MB2-U payload follows. */
struct handover {
	u32 version;
	u16 legs;
	u16 length;
};

/* What one CPU has done. */
struct totals {
	struct tally received;
	struct tally sent;
	u64 ordered; /* Copies asked of the kernel. Those that are never sent were lost on the way. */
	u32 serial;  /* Of the latest packet. */
	u16 offered; /* Frames on their way to a driver. */
	u16 probing; /* The frame on its way is a probe. */
	u64 dropped[REASONS];
};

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

/* These two are sized when they are loaded. Accounts go by port, from first_port. */
SHARED_ARRAY(accounts, struct account, 1);
SHARED_ARRAY(plans, struct plan, 1);
SHARED_ARRAY(hops, struct hop, MAX_HOPS);
SHARED_ARRAY(sender_lists, struct sender_list, MAX_SENDER_LISTS);
SHARED_ARRAY(entrances, struct entrance, MAX_ENTRANCES);
PER_CPU_ARRAY(totals, struct totals, 1);

/* The MB2-U address. An IPv4 one uses the first word alone. */
const volatile be32 local_addr[4];
const volatile u8 local_is_ipv6;
const volatile u16 first_port;

/* These keep the types in the object, for the Go bindings. */
const enum limit *unused_limit;
const enum reason *unused_reason;
const enum hop_kind *unused_hop_kind;
const struct handover *unused_handover;
const struct fanout_entry *unused_fanout_entry;

INLINE void count(struct totals *cpu, struct account *account, const enum reason reason)
{
	cpu->dropped[reason]++;
	if (account)
		ADD(account->dropped[reason], 1);
}

INLINE int drop(struct totals *cpu, struct account *account, const enum reason reason)
{
	count(cpu, account, reason);
	return XDP_DROP;
}

INLINE void tally(struct tally *own, struct tally *shared, u64 bytes)
{
	own->packets++;
	own->bytes += bytes;
	ADD(shared->packets, 1);
	ADD(shared->bytes, bytes);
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
