/* Sees what drivers do with redirected frames. XDP itself is never told. */
#pragma once
#include "maps.h"

/* The interface to try, and whether its driver took the frame. */
volatile u32 probe_ifindex;
volatile u32 probe_taken;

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

/* The kernel runs the second program on a queue of frames, gives those that pass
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
	if (cpu->offered > taken)
		cpu->dropped[DROP_DRIVER] += cpu->offered - taken;
	cpu->offered = cpu->probing = 0;
	return 0;
}
