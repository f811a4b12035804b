/* Counting and policing. */
#pragma once
#include "capture.h"
#include "maps.h"

/* No datagram is charged for fewer octets: see forward.LeastCharge. */
enum charge { LEAST_CHARGE = 40 };
/* This keeps the type in the object, for the Go bindings. */
const enum charge *unused_charge;

/* Counts a drop for this CPU and for the bearer. */
INLINE void count_drop(struct totals *cpu, u32 bearer, const enum reason reason)
{
	struct ledger *ledger = at_index(&ledgers, bearer);

	cpu->dropped[reason]++;
	if (ledger)
		ADD(ledger->dropped[reason], 1);
	capture_drop(bearer, reason);
}

/* Counts a drop, and returns the verdict for it. */
INLINE int drop(struct totals *cpu, u32 bearer, const enum reason reason)
{
	count_drop(cpu, bearer, reason);
	return XDP_DROP;
}

INLINE void tally_own(struct tally *tally, u64 bytes)
{
	tally->packets++;
	tally->bytes += bytes;
}

INLINE void tally_shared(struct tally *tally, u64 bytes)
{
	ADD(tally->packets, 1);
	ADD(tally->bytes, bytes);
}

/* Reports whether this CPU owns the account. It may take one whose owner has had no
 * packet for over a second, which follows a flow that has moved to another queue. */
INLINE int claim_account(struct account *account, u64 now)
{
	u64 mine = now >> 30 << 16 | this_cpu(); /* The time is in units of about a second. */
	u64 seen = ONCE(account->owner);

	if (!UNLIKELY(seen != mine))
		return 1;
	if ((u16)seen != (u16)mine && (mine >> 16) < (seen >> 16) + 2)
		return 0;
	return __sync_val_compare_and_swap(&account->owner, seen, mine) == seen;
}

INLINE void count_received(struct totals *cpu, struct account *account, u32 bearer, int owner, u64 bytes)
{
	struct ledger *ledger;

	tally_own(&cpu->received, bytes);
	if (owner)
		tally_own(&account->received, bytes);
	else if ((ledger = at_index(&ledgers, bearer)))
		tally_shared(&ledger->received, bytes);
}

INLINE void count_sent(struct account *account, u32 bearer, int owner, u64 slot, u64 bytes)
{
	if (owner && !slot)
		return tally_own(&account->sent, bytes);
	struct ledger *ledger = at_index(&ledgers, bearer);
	OPAQUE(slot);
	if (!ledger || slot >= MAX_LEGS)
		return;
	if (owner)
		tally_own(&ledger->own_sent[slot], bytes);
	else
		tally_shared(&ledger->sent[slot], bytes);
}

/* The generic cell rate algorithm: each byte moves paid_until on by its time at
 * the maximum bit rate, and that may run ahead of the clock by one burst. CPUs
 * that race here can let a packet too many through, but never refuse one. */
INLINE int within_rate(struct account *account, const struct plan *plan, int owner, u64 now, u64 length)
{
	if (!plan->byte_cost)
		return 1;
	u64 charged = length < LEAST_CHARGE ? LEAST_CHARGE : length;
	u64 cost = charged * plan->byte_cost >> COST_SHIFT;
	u64 debt = ONCE(account->paid_until) - now;

	/* The time is past, or so far ahead that it was computed at another rate. */
	if (debt > 2 * plan->burst)
		debt = 0;
	if (debt + cost > plan->burst)
		return 0;
	if (owner || !debt)
		ONCE(account->paid_until) = now + debt + cost;
	else
		ADD(account->paid_until, cost);
	return 1;
}
