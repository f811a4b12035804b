/* Pauses XDP from the moment of a change that makes its plans unsafe.
 *
 * These programs are filters on msfu's netlink sockets. The kernel runs them as it announces
 * a change, before the call that made the change returns, so XDP does not depend on how soon
 * msfu wakes. Until msfu has updated the plans, frames go to the bearers' sockets, and
 * the host's own stack decides how the copies leave. */
#pragma once
#include "maps.h"

enum { RTM_NEWLINK = 16, RTM_DELLINK = 17, XFRM_MSG_NEWPOLICY = 19, XFRM_MSG_UPDPOLICY = 25, XFRM_MSG_GETDEFAULT = 40 };
enum { KEEP_MESSAGE = -1 };

/* XDP is paused while these differ. The filters count in the first, and msfu copies that to
 * the second once it has updated the plans. */
volatile u32 changes_announced;
volatile u32 changes_followed;

/* The bonds that XDP uses, and their slaves. An index of 0 ends the list. */
volatile u32 bond_links[MAX_BOND_LINKS];

struct netlink_header {
	u32 length;
	u16 type;
	u16 flags;
	u32 sequence;
	u32 sender;
};

struct link_message {
	struct netlink_header header;
	u32 family_and_type;
	u32 ifindex;
};

INLINE int is_paused(void)
{
	return changes_announced != changes_followed;
}

/* A new IPsec policy may demand protection for a leg that XDP sends in the clear. */
SECTION("socket")
int msf_ipsec_changed(struct __sk_buff *message)
{
	struct netlink_header header;

	if (load_message(message, 0, &header, sizeof(header)))
		return KEEP_MESSAGE;
	if (header.type == XFRM_MSG_NEWPOLICY || header.type == XFRM_MSG_UPDPOLICY || header.type == XFRM_MSG_GETDEFAULT)
		ADD(changes_announced, 1);
	return KEEP_MESSAGE;
}

/* After a failover, XDP would send by a slave that the bond has given up, and take frames from it. */
SECTION("socket")
int msf_link_changed(struct __sk_buff *message)
{
	struct link_message link;

	if (load_message(message, 0, &link, sizeof(link)))
		return KEEP_MESSAGE;
	if (link.header.type != RTM_NEWLINK && link.header.type != RTM_DELLINK)
		return KEEP_MESSAGE;
#pragma nounroll
	for (const volatile u32 *watched = bond_links; watched < bond_links + MAX_BOND_LINKS && *watched; watched++) {
		if (*watched == link.ifindex) {
			ADD(changes_announced, 1);
			break;
		}
	}
	return KEEP_MESSAGE;
}
