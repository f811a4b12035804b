/* Replicates MB2-U datagrams to the legs of their bearers. docs/user-plane.md
 * follows a packet through the programs. */
#include "ingress.h"
#include "egress.h"
#include "driver.h"
