// Package dropwatch turns the counters of dropped packets into findings.
package dropwatch

import (
	"cmp"
	"fmt"
	"net/netip"
	"time"

	"github.com/msf-gateway/msf/dataplane/internal/forward"
	"github.com/msf-gateway/msf/internal/evidence"
)

const (
	// silentHold is how long a refusal stands if no media is admitted after it. The group's next talk
	// burst would be refused too.
	silentHold = time.Minute
	// renameAfter is how long a finding names the same sender, so that one who varies his address
	// causes no stream of changes.
	renameAfter = 30 * time.Second
)

// ingressLosses are the reasons for which an allowed packet is lost before it is copied for any leg.
var ingressLosses = [...]forward.Reason{
	forward.DropBadChecksum, forward.DropHandoverFull, forward.DropInternal,
	forward.DropReceiveFailed, forward.DropOverloaded, forward.DropTooLate,
}

// Total adds up the drops that a [Bearer] looks at.
func Total(drops *forward.Drops) uint64 {
	total := drops[forward.DropSenderNotAllowed] + drops[forward.DropOverRate]
	total += drops[forward.DropNotIP] + drops[forward.DropTooBig]
	for _, reason := range ingressLosses {
		total += drops[reason]
	}
	return total
}

// Sample is a bearer's counters at one moment.
type Sample struct {
	Received uint64
	Drops    forward.Drops
	// RefusedSender is the address that was last refused.
	RefusedSender netip.Addr
}

// Bearer follows the drops of one bearer. Its zero value has seen none, and a nil one has no findings.
type Bearer struct {
	seen         forward.Drops
	sender, rate refusal
	// senderAddr is the address that the finding has named since senderNamedAt.
	senderAddr    netip.Addr
	senderNamedAt time.Time

	ingress, notIP, tooBig Series
	// ingressReason is the commonest reason at the time when ingress became a fault.
	ingressReason forward.Reason
}

// refusal is media that was dropped on purpose. One packet is enough.
type refusal struct {
	stands bool
	last   time.Time
	// admitted is how many packets had been admitted by the last drop.
	admitted uint64
}

func (r *refusal) update(drops, admitted uint64, now time.Time) (changed bool) {
	stood := r.stands
	quiet := now.Sub(r.last)
	isAdmittedAgain := admitted > r.admitted
	switch {
	case drops > 0:
		*r = refusal{stands: true, last: now, admitted: admitted}
	case quiet >= silentHold, quiet >= hold && isAdmittedAgain:
		r.stands = false
	}
	return r.stands != stood
}

// HasSeen reports whether the bearer has been updated with all of these drops.
func (b *Bearer) HasSeen(drops *forward.Drops) bool {
	if b == nil {
		return Total(drops) == 0
	}
	return Total(drops) == Total(&b.seen)
}

// Update takes the present counters, and reports whether a finding has changed.
func (b *Bearer) Update(sample Sample, now time.Time) (changed bool) {
	var fresh forward.Drops
	for reason := range fresh {
		fresh[reason] = sample.Drops[reason] - b.seen[reason]
	}
	b.seen = sample.Drops

	// The counters are not read at one instant, so a packet may have been dropped and not yet received.
	refused := sample.Drops[forward.DropSenderNotAllowed] + sample.Drops[forward.DropOverRate]
	admitted := sample.Received - min(refused, sample.Received)

	renamed := fresh[forward.DropSenderNotAllowed] > 0 && b.nameSender(sample.RefusedSender, now)
	return cmp.Or(
		renamed,
		b.sender.update(fresh[forward.DropSenderNotAllowed], admitted, now),
		b.rate.update(fresh[forward.DropOverRate], admitted, now),
		b.addIngressLosses(&fresh, now),
		b.notIP.Add(fresh[forward.DropNotIP], now),
		b.tooBig.Add(fresh[forward.DropTooBig], now),
	)
}

func (b *Bearer) nameSender(addr netip.Addr, now time.Time) (changed bool) {
	mayRename := addr != b.senderAddr && now.Sub(b.senderNamedAt) >= renameAfter
	if b.sender.stands && !mayRename {
		return false
	}
	b.senderAddr = addr
	b.senderNamedAt = now
	return true
}

func (b *Bearer) addIngressLosses(fresh *forward.Drops, now time.Time) (changed bool) {
	var total uint64
	commonest := ingressLosses[0]
	for _, reason := range ingressLosses {
		total += fresh[reason]
		if fresh[reason] > fresh[commonest] {
			commonest = reason
		}
	}
	changed = b.ingress.Add(total, now)
	if changed {
		b.ingressReason = commonest
	}
	return changed
}

// ForgetSender ends the finding about a refused sender.
func (b *Bearer) ForgetSender() { b.sender = refusal{} }

// ForgetRate ends the finding about the bit rate.
func (b *Bearer) ForgetRate() { b.rate = refusal{} }

// IsOver reports whether only a new drop can change anything.
func (b *Bearer) IsOver() bool {
	return !b.sender.stands && !b.rate.stands && b.ingress.IsOver() && b.notIP.IsOver() && b.tooBig.IsOver()
}

// Ingress returns what is wrong where the media arrives.
func (b *Bearer) Ingress() evidence.Finding {
	switch {
	case b == nil:
	case b.sender.stands:
		text := fmt.Sprintf("media from %s is refused, because that sender is not allowed", b.senderAddr)
		return evidence.Finding{Cause: evidence.Sender, Text: text}
	case b.rate.stands:
		text := "media is refused, because it is over the bearer's maximum bit rate"
		return evidence.Finding{Cause: evidence.Rate, Text: text}
	case b.ingress.IsFault():
		text := fmt.Sprintf("media is lost as it arrives (%s)", b.ingressReason)
		return evidence.Finding{Cause: evidence.IngressDrops, Text: text}
	}
	return evidence.Finding{}
}

// Leg returns the finding about the copies for a leg. The counters are the whole bearer's, but
// each reason can only hit legs of some kinds.
func (b *Bearer) Leg(leg forward.Leg) evidence.Finding {
	needsIP := leg.Mapped || leg.ROHC
	hasSizeLimit := leg.Interface != "" || !leg.Plain()
	switch {
	case b == nil:
	case needsIP && b.notIP.IsFault():
		text := "copies are lost, because the leg needs IP packets and the media is something else (not_ip)"
		return evidence.Finding{Cause: evidence.EgressDrops, Text: text}
	case hasSizeLimit && b.tooBig.IsFault():
		text := "copies are lost, because the packets are too long for the leg (too_big)"
		return evidence.Finding{Cause: evidence.EgressDrops, Text: text}
	}
	return evidence.Finding{}
}
