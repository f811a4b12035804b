/* The benchmark's instruments, and its bare redirect. All of them see only IPv4. */
#include "../../../bpf/src/headers.h"

enum meter_limit { LOAD_PORT = 9, MAX_BEARERS = 10000, MAX_DELAYS = 1 << 18 };

/* The start of struct __sk_buff, up to the frame. */
struct sk_buff {
	u32 before[19];
	u32 data;
	u32 data_end;
};

static long (*const store_bytes)(struct sk_buff *skb, u32 offset, const void *from, u32 length, u64 flags) = (void *)9;

/* What the benchmark sets. */
volatile be16 ports[MAX_BEARERS];
volatile u32 bearers;
volatile u32 payload_length; /* Or 0 for any. */
volatile u32 timed;
volatile u32 egress;
/* What it reads. One queue runs each program, so plain additions will do. */
volatile u64 delivered;
volatile u32 delay_count;
volatile u32 delays[MAX_DELAYS];

static u32 next_bearer;

INLINE struct udp *find_udp(struct ether *ether, void *end)
{
	struct ipv4 *ip = (void *)(ether + 1);
	struct udp *udp = (void *)(ip + 1);

	return (void *)(udp + 1) <= end && ether->type == swap16(ETHER_IPV4) && ip->protocol == PROTO_UDP ? udp : 0;
}

/* On the sender's link: gives each packet of a burst to the next bearer, and the
 * time if asked. The checksum is left for offload, so it needs no update. */
SECTION("tc")
int spread(struct sk_buff *skb)
{
	struct udp *udp = find_udp((void *)(long)skb->data, (void *)(long)skb->data_end);

	if (!udp || udp->to != swap16(LOAD_PORT))
		return 0;
	u64 next = next_bearer + 1 < bearers ? next_bearer + 1 : 0;
	OPAQUE(next);
	if (next < MAX_BEARERS)
		udp->to = ports[next];
	next_bearer = next;
	if (timed) {
		u64 now = nanoseconds();
		store_bytes(skb, sizeof(struct ether) + sizeof(struct ipv4) + sizeof(*udp), &now, sizeof(now), 0);
	}
	return 0;
}

/* On the receiver's link. */
SECTION("xdp")
int receive(struct xdp_md *ctx)
{
	void *end = FRAME_END(ctx);
	struct udp *udp = find_udp(FRAME(ctx), end);

	if (!udp)
		return XDP_PASS;
	u64 *sent = (void *)(udp + 1);
	if ((void *)(sent + 1) > end || (payload_length && distance(sent, end) != payload_length))
		return XDP_DROP;
	u64 next = delay_count;
	if (timed && next < MAX_DELAYS) {
		u64 delay = nanoseconds() - *sent;
		delays[next] = delay >> 32 ? ~0u : delay;
		delay_count = next + 1;
	}
	delivered++;
	return XDP_DROP;
}

/* The least that a gateway in XDP can do: no lookup, and not a byte written. */
SECTION("xdp")
int bare_redirect(struct xdp_md *ctx)
{
	return find_udp(FRAME(ctx), FRAME_END(ctx)) ? redirect(egress, 0) : XDP_PASS;
}

const enum meter_limit *unused_limit;
