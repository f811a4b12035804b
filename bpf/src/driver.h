/* Sees what drivers do with redirected frames. XDP itself is never told. */
#pragma once
#include "maps.h"

/* The interface to try, and whether its driver took the frame. */
volatile u32 probe_ifindex;
volatile u32 probe_taken;

/* What a driver has done with the frames that it was offered, since it first refused one. */
struct transmissions {
	u64 taken;
	u64 refused;
	u64 errors;
};

struct {
	MAP_NUMBER(type, MAP_HASH);
	MAP_NUMBER(max_entries, MAX_REFUSING_LINKS);
	MAP_TYPE(key, u32);
	MAP_TYPE(value, struct transmissions);
} refusing_links SECTION(".maps");

/* Many drivers send XDP frames only while they have a program. This one is for a NIC that
 * needs no other. It has the section of the ingress program, so that a link can swap the two. */
SECTION("xdp.frags")
int msf_idle(void)
{
	return XDP_PASS;
}

/* User space runs this on a frame of its own, where the kernel is too old to say
 * what a driver can do. */
SECTION("xdp")
int msf_probe(void)
{
	struct totals *cpu = at_index(&totals, 0);

	if (cpu)
		cpu->probing = 1;
	return redirect(probe_ifindex, 0);
}

INLINE void note_transmission(u32 ifindex, u32 taken, u32 refused, int error)
{
	struct transmissions *known = map_lookup(&refusing_links, &ifindex);

	if (known) {
		ADD(known->taken, taken);
		ADD(known->refused, refused);
		ADD(known->errors, error != 0);
	} else if (refused) {
		struct transmissions first = {taken, refused, error != 0};
		map_update(&refusing_links, &ifindex, &first, F_NOEXIST);
	}
}

/* The kernel runs the egress program on a queue of frames, gives those that pass
 * to the driver, and comes here at once, on the same CPU. The queues of other
 * programs come here too, but have nothing offered. */
SECTION("raw_tp/xdp_devmap_xmit")
int msf_transmitted(const u64 *arguments)
{
	struct totals *cpu = at_index(&totals, 0);
	int taken = arguments[2], error = arguments[4];

	if (!cpu)
		return 0;
	if (cpu->probing && !error) /* A full queue is no error. */
		probe_taken = 1;
	if (cpu->offered) {
		u32 refused = cpu->offered > taken ? cpu->offered - taken : 0;
		cpu->dropped[DROP_DRIVER] += refused;
		note_transmission(cpu->offered_to, taken, refused, error);
	}
	cpu->offered = cpu->probing = 0;
	return 0;
}
