/* Hands payloads over to user space, through one ring for all bearers.
 *
 * Any AS may fill three quarters of the ring. Past that, each has a reserve, which is renewed
 * whenever user space has read another quarter. So a flood loses only its own packets.
 * None of this is pinned: a new msfu starts with whole reserves. */
#pragma once
#include "maps.h"

enum ring_limit {
	MAX_RESERVES = 1024,
	RING_QUARTER = 1 << 20,
	RESERVE_BYTES = 64 << 10,
	RECORD_HEADER = 8, /* The kernel's. */
};

struct reserve {
	u64 quarter; /* How many quarters user space had read when it was renewed. */
	u64 used;
};

/* For each port from first_port on, the index of its owner's reserve. It is sized when it is loaded. */
SHARED_ARRAY(reserve_places, u64, 1);
ARRAY(reserves, MAP_ARRAY, 0, struct reserve, MAX_RESERVES);

/* This keeps the type in the object, for the Go bindings. */
const enum ring_limit *unused_ring_limit;

struct ring_record {
	struct handover record;
	u8 payload[MAX_PAYLOAD];
};

PER_CPU_ARRAY(parcels, struct ring_record, 1);

/* Reports whether a bearer's AS may put a record into the ring. CPUs that race here can
 * let a few records too many through. */
INLINE int has_room(u32 bearer, u64 size)
{
	if (ringbuf_query(&ring, RING_UNREAD_BYTES) < 3 * RING_QUARTER)
		return 1;
	const u64 *place = at_index(&reserve_places, bearer);
	if (!place)
		return 0;
	struct reserve *reserve = at_index(&reserves, *place);
	if (!reserve)
		return 0;
	u64 quarter = ringbuf_query(&ring, RING_READ_POSITION) / RING_QUARTER;
	if (ONCE(reserve->quarter) != quarter) {
		ONCE(reserve->quarter) = quarter;
		ONCE(reserve->used) = 0;
	}
	if (ONCE(reserve->used) + size > RESERVE_BYTES)
		return 0;
	ADD(reserve->used, size);
	return 1;
}

/* Gives user space a copy of the payload, to send on some legs. Returns 0 or
 * the reason why it could not. */
SEPARATE int hand_over(struct xdp_md *ctx, u32 bearer, u32 place, u32 legs, u64 length)
{
	const struct details *version = at_index(&details, place);
	struct ring_record *p = at_index(&parcels, 0);
	/* Linux 6.1 does not learn from "not zero" that a length is at least 1. */
	u64 last = length - 1;

	if (!has_room(bearer, RECORD_HEADER + sizeof(p->record) + length))
		return DROP_RING_FULL;
	OPAQUE(last);
	OPAQUE(length);
	if (!p || !version || length > MAX_PAYLOAD || (last < MAX_PAYLOAD && load_bytes(ctx, PAYLOAD, p->payload, last + 1)))
		return DROP_INTERNAL;
	p->record = (struct handover){
		.version = version->version,
		.time_and_legs = nanoseconds() >> MAX_LEGS << MAX_LEGS | legs,
	};
	return ringbuf_output(&ring, p, sizeof(p->record) + length, 0) ? DROP_RING_FULL : 0;
}
