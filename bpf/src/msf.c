/* Replicates MB2-U datagrams to the legs of their bearers. docs/architecture.md
 * follows a packet through the two programs. */
#include "ingress.h"
#include "egress.h"
