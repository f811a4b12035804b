/* Copies the packets of the bearers that are being captured into a ring of their own.
 *
 * While nothing is captured, a packet pays only for reading captures_until. None of this is pinned,
 * and a tap ends unless user space renews it, so a killed msfu leaves none behind. */
#pragma once
#include "maps.h"

enum capture_limit {
	MAX_TAPS = 128,
	TAPPED_WORDS = (1 << 16) / 64,
	CAPTURE_RING_BYTES = 4 << 20,
	MAX_FRAME = MAX_PAYLOAD + 128, /* The payload, and any headers in front of it. */
};

enum capture_kind { CAPTURED_IN, CAPTURED_OUT, CAPTURED_DROP };

/* When the last tap ends, in nanoseconds of CLOCK_MONOTONIC. It is 0 while there is none. */
volatile u64 captures_until;

/* A bit for the account of each bearer that has a tap. It spares all other bearers the lookup in tap_places. */
volatile u64 tapped[TAPPED_WORDS];

struct tap {
	u64 id; /* Unlike its index, it is never used again. */
	/* How many more bytes it may put into the ring. User space renews that, so one flooded
	 * bearer can take neither another's part of the ring nor more than can be delivered. */
	long long room;
	u64 missed;
};

SHARED_ARRAY(taps, struct tap, MAX_TAPS);

/* From the index of a bearer's account to that of its tap. */
struct {
	MAP_NUMBER(type, MAP_HASH);
	MAP_NUMBER(max_entries, MAX_TAPS);
	MAP_TYPE(key, u32);
	MAP_TYPE(value, u32);
} tap_places SECTION(".maps");

struct {
	MAP_NUMBER(type, MAP_RINGBUF);
	MAP_NUMBER(max_entries, CAPTURE_RING_BYTES);
} capture_ring SECTION(".maps");

/* Starts each record in the ring. The frame follows. */
struct captured {
	u64 tap_id;
	u64 time;
	u32 length;
	u16 kind;
	u16 detail; /* The slot of a leg, or the reason for a drop. */
};

struct captured_frame {
	struct captured header;
	u8 frame[MAX_FRAME];
};

/* The frame that a CPU captured last. */
PER_CPU_ARRAY(last_captured, struct captured_frame, 1);

/* These keep the types in the object, for the Go bindings. */
const enum capture_limit *unused_capture_limit;
const enum capture_kind *unused_capture_kind;

INLINE int is_tapped(u32 bearer)
{
	return tapped[bearer / 64 % TAPPED_WORDS] >> bearer % 64 & 1;
}

INLINE struct tap *tap_of(u32 bearer)
{
	const u32 *place = at_index(&tap_places, bearer);

	return place ? at_index(&taps, *place) : 0;
}

/* User space polls the ring, so no packet pays for waking it. */
INLINE void output_captured(struct tap *tap, struct captured_frame *record, u64 length)
{
	long long size = sizeof(record->header) + length;

	ADD(tap->room, -size);
	if (ringbuf_output(&capture_ring, record, size, RING_NO_WAKEUP))
		ADD(tap->missed, 1);
}

SEPARATE int copy_frame(struct xdp_md *ctx, u32 bearer, u32 kind, u32 slot)
{
	struct tap *tap = tap_of(bearer);
	if (!tap)
		return 0;
	struct captured_frame *record = at_index(&last_captured, 0);
	if (!record)
		return 0;

	/* What follows so many bytes can only be padding. */
	u64 last = frame_length(ctx) - 1;
	if (last >= MAX_FRAME)
		last = MAX_FRAME - 1;
	OPAQUE(last);
	if (last >= MAX_FRAME || ONCE(tap->room) <= 0 || load_bytes(ctx, 0, record->frame, last + 1)) {
		record->header = (struct captured){.tap_id = tap->id};
		ADD(tap->missed, 1);
		return 0;
	}
	record->header = (struct captured){tap->id, nanoseconds(), last + 1, kind, slot};
	output_captured(tap, record, last + 1);
	return 0;
}

/* By now the frame may have lost its headers, so this repeats the copy that was made as it came in. */
SEPARATE int copy_dropped(u32 bearer, u32 reason)
{
	struct tap *tap = tap_of(bearer);
	struct captured_frame *record = at_index(&last_captured, 0);

	/* The tap may have begun since the frame came in. */
	if (!tap || !record || record->header.tap_id != tap->id)
		return 0;
	u64 length = record->header.length;
	OPAQUE(length);
	if (!length || length > MAX_FRAME || record->header.kind == CAPTURED_OUT) {
		ADD(tap->missed, 1);
		return 0;
	}
	record->header.kind = CAPTURED_DROP;
	record->header.detail = reason;
	output_captured(tap, record, length);
	return 0;
}

INLINE void capture_in(struct xdp_md *ctx, u32 bearer, u64 now)
{
	u64 until = captures_until;

	if (!UNLIKELY(until))
		return;
	if (now > until)
		__sync_val_compare_and_swap(&captures_until, until, 0);
	else if (is_tapped(bearer))
		copy_frame(ctx, bearer, CAPTURED_IN, 0);
}

INLINE void capture_out(struct xdp_md *ctx, u32 bearer, u32 slot)
{
	if (UNLIKELY(captures_until) && is_tapped(bearer))
		copy_frame(ctx, bearer, CAPTURED_OUT, slot);
}

/* It is only for the frame that capture_in was last given. */
INLINE void capture_drop(u32 bearer, u32 reason)
{
	if (UNLIKELY(captures_until) && is_tapped(bearer))
		copy_dropped(bearer, reason);
}
