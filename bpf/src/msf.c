/* Replicates MB2-U datagrams to the legs of their bearers.
 * docs/explanation/user-plane.md follows a packet through the programs.
 *
 * Start with msf_ingress in ingress.h, which checks a packet and has the kernel copy it for
 * each leg. msf_egress in egress.h then gives each copy its headers. maps.h has what both
 * share with user space. capture.h copies the packets of a bearer for msfctl capture.
 *
 * Where a packet is dropped:
 *   ingress.h   each drop(..., DROP_...): a wrong sender, no legs, a bad checksum, over the rate
 *   handover.h  DROP_RING_FULL, for the legs that user space serves
 *   egress.h    each XDP_DROP, which user space later counts as not_copied
 *   driver.h    DROP_DRIVER counts the copies that a driver has refused
 *
 * XDP_PASS in msf_ingress is no drop. It leaves the frame to the kernel, which gives MB2-U to
 * the bearer's socket. dataplane/internal/forward/drops.go lists the reasons of both paths. */
#include "ingress.h"
#include "egress.h"
#include "driver.h"
