/* What the programs share with user space.
 *
 * With thousands of bearers, a cache miss costs more than all the instructions. So
 * what a packet needs of its own bearer is one cache line, struct account, and all else
 * that it needs is shared between bearers.
 *
 * Plans, details, hops and sender lists never change while a frame can refer to them.
 * User space writes new ones, swaps the account's setting, and reuses the old entries
 * after an RCU grace period. */
#pragma once
#include "headers.h"

enum limit {
	MAX_LEGS = 16,
	MAX_SENDERS = 16,
	MAX_TAGS = 2,
	MAX_ENTRANCES = 64,
	MAX_BOND_LINKS = 64,
	MAX_REFUSING_LINKS = 256,
	MAX_FANOUTS = 1024,
	MAX_SENDER_LISTS = 2048,
	MAX_HOPS = 4096,
	MAX_PAYLOAD = 4096, /* One page never holds more. */
	COST_SHIFT = 10,
};

/* Why a packet is dropped. dataplane/internal/forward/drops.go explains each reason, and
 * goes on from here with those of the socket path. */
enum reason { DROP_SENDER, DROP_NO_LEGS, DROP_CHECKSUM, DROP_RATE, DROP_RING_FULL, DROP_INTERNAL, DROP_DRIVER, REASONS };

struct tally {
	u64 packets;
	u64 bytes;
};

/* One version of a bearer, in a word that is swapped whole. Zero means none. */
union setting {
	u64 word;
	struct {
		u16 plan;
		u16 details;
		be16 ports[2]; /* The first of those in the details. */
	};
};

/* What each packet needs of its bearer; in Go, forward.HotState. The packets of a bearer nearly
 * always come to one CPU. That one owns the account, and counts here without atomic operations. */
struct account {
	u64 setting;
	u64 paid_until; /* The policer's state, which every CPU and user space share. */
	u64 owner;      /* The CPU in the low 16 bits, and above them when it last had a packet. */
	u64 spare;      /* User space keeps the bearer's revision here. */
	struct tally received;
	struct tally sent; /* On the leg in slot 0. */
};

/* The rest of a bearer's counters; in Go, forward.BearerCounters. */
struct ledger {
	struct tally own_sent[MAX_LEGS]; /* The owner's, by slot. That of slot 0 is in the account. */
	/* These are for any CPU, and for user space. */
	struct tally received;
	struct tally sent[MAX_LEGS]; /* By slot. */
	u64 dropped[14]; /* By reason. The length fills the last cache line. */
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
	u8 header[48]; /* IP and UDP, with class, lengths, checksums, identification and destination port zero. */
};

struct leg {
	u16 hop;
	u8 slot; /* Its counters in the ledger, and its bit in the masks. */
	u8 run;  /* How many legs from this one on have its interface. */
};

/* How to forward. Bearers with the same senders, QoS and destinations share it. */
struct plan {
	u64 byte_cost; /* In nanoseconds << COST_SHIFT; 0 for no policing. */
	u64 burst;     /* In nanoseconds. */
	u16 fanout;
	u16 senders;
	u16 kernel_legs; /* Mask of the legs below. */
	u16 user_legs;   /* Mask of the legs that only user space can serve. */
	u16 mapped_legs;
	u16 max_payload; /* The least over the legs below. */
	u8 leg_count;
	u8 simple;     /* The only leg is an untagged IPv4 tunnel that keeps addresses. */
	u8 class;      /* The DSCP, in its place in the traffic class. */
	u8 class_kept; /* The bits of a multicast packet's own class that stay. */
	u8 ttl;        /* Of a multicast packet; 0 keeps its own. */
	/* How many senders to local_addr6 follow the others in the list. With 0, as in the plans
	 * of an older msfu, what comes to that address is left to the kernel. */
	u8 senders6;
	struct leg legs[MAX_LEGS]; /* Those of one interface stand together, the fallback's first. */
	/* For a payload that does not suit every leg: the legs that keep addresses and have the
	 * largest MTU. Without any, all three are 0, as they are in the plans of an older msfu. */
	u16 fallback_legs;
	u16 fallback_fanout;
	u16 fallback_max_payload;
};

/* What is left of a version once its plan is taken out. */
struct details {
	be16 ports[MAX_LEGS]; /* Of the tunnels, in the order of the plan's legs. */
	be32 channel4[2];     /* source, group */
	be32 channel6[8];
	u64 version; /* Unlike an index, it is never used again. */
};

/* An IPv4 sender uses the first word alone. */
struct sender {
	be32 addr[4];
	be32 mask[4];
};

struct sender_list {
	u64 count; /* Of those that have the IP version of local_addr. */
	struct sender senders[MAX_SENDERS];
};

/* One way in which MB2-U may arrive. An address of 0 ends the list. */
struct entrance {
	u64 mac;
	u32 vlans;   /* Each ID as its tag has it, the innermost in the low 16 bits. */
	u32 ifindex; /* Of the NIC, or 0 for any. */
	u64 for_addr6; /* It is a way to local_addr6, and not to local_addr. */
};

/* Starts each record in the ring. The MB2-U payload follows. */
struct handover {
	u64 version;
	u64 time_and_legs; /* The low 16 bits are the legs, which is all that an older msfu reads.
			    * The rest are those of the nanoseconds of CLOCK_MONOTONIC. */
};

/* What one CPU has done. */
struct totals {
	struct tally received;
	struct tally sent;
	u64 ordered; /* Copies asked of the kernel. Those that are never sent were lost on the way. */
	u32 serial;  /* Of the latest packet. */
	u16 offered; /* Frames on their way to a driver. */
	u16 probing; /* The frame on its way is a probe. */
	u64 id;      /* Of the next IPv4 tunnel packet. */
	u64 dropped[REASONS];
	u32 offered_to; /* The interface of the frames on their way. */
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

/* These four are sized when they are loaded. The first two go by port, from first_port. */
SHARED_ARRAY(accounts, struct account, 1);
SHARED_ARRAY(ledgers, struct ledger, 1);
SHARED_ARRAY(plans, struct plan, 1);
SHARED_ARRAY(details, struct details, 1);
SHARED_ARRAY(hops, struct hop, MAX_HOPS);
SHARED_ARRAY(sender_lists, struct sender_list, MAX_SENDER_LISTS);
PER_CPU_ARRAY(totals, struct totals, 1);

volatile struct entrance entrances[MAX_ENTRANCES];

/* The MB2-U address. An IPv4 one uses the first word alone. */
const volatile be32 local_addr[4];
const volatile u8 local_is_ipv6;
const volatile u16 first_port;

/* The IPv6 address that may go with an IPv4 local_addr, on the same ports. */
volatile be32 local_addr6[4];

/* These keep the types in the object, for the Go bindings. */
const enum limit *unused_limit;
const enum reason *unused_reason;
const enum hop_kind *unused_hop_kind;
const struct handover *unused_handover;
const struct fanout_entry *unused_fanout_entry;

/* Between the two programs, a frame that is not finished starts with this. */
struct stamp {
	u64 setting;
	u16 bearer; /* The index of its account. */
	u16 sum;    /* Of the payload. */
	u32 serial; /* Differs between successive packets on a CPU. Its low bits are flags. */
	u16 skip;   /* Mask of legs to drop. Only the ingress program of an older msfu sets any. */
} PACKED;

/* A finished frame has its EtherType where the serial is, and that of IPv4 lacks STAMPED. */
enum { TIGHT = 1, STAMPED = 2, SERIAL_SHIFT = 2 };

/* The payload stays where untagged IPv4 has it, so in the usual case neither program
 * moves the start of the frame. But the kernel holds a stamped frame to the MTU too, with
 * room for one tag. Near the MTU the frame is therefore tight: it lacks the slack. */
enum { PAYLOAD = sizeof(struct ether) + sizeof(struct ipv4) + sizeof(struct udp), SLACK = PAYLOAD - sizeof(struct stamp) };
