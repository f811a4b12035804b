// Package forward says what forwarding means, for both engines: what a bearer is, how its packets
// are policed, mapped and fragmented, and what is counted.
//
// Start with bearer.go. drops.go lists every reason for which a packet is dropped, each with the
// place where XDP and the socket path decide it.
package forward

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/msf-gateway/msf/internal/processing"
)

// The limits of one bearer.
const (
	MaxLegs    = 16
	MaxSenders = 16
	MaxDSCP    = 63
	MinBitrate = 1000
	MaxBurst   = time.Minute
)

// Bearer says what to do with the datagrams that arrive on one MB2-U port.
type Bearer struct {
	// Owner names the AS. What bearers share in an engine is divided among their owners.
	// Bearers without one count as one AS if they have the same Senders.
	Owner string
	// Senders are the networks that may send. If there are none, nobody may.
	Senders []netip.Prefix
	Legs    []Leg
	// IPv4 and IPv6 are the addresses that mapped legs give to inner packets of
	// each version.
	IPv4, IPv6 Channel
	Treatment
	// Processing is what the legs with FEC or ROHC get.
	Processing processing.Plan
}

// Treatment is how a bearer's packets are marked and policed. Its zero value does neither.
type Treatment struct {
	// DSCP, if Marked, goes into a tunnel's outer header and into multicast packets.
	Marked bool
	DSCP   uint8
	// MulticastTTL, unless 0, replaces the TTL or hop limit of multicast packets.
	MulticastTTL uint8
	// MaxBitrate, unless 0, limits the payloads in bit/s, each counted as at least 40 octets.
	// They may run ahead of it by Burst, and always by the longest datagram.
	MaxBitrate uint64
	Burst      time.Duration
}

// Class returns the DSCP in its place in a traffic class, and the bits of a
// multicast packet's own class that stay.
func (t Treatment) Class() (class, kept uint8) {
	const ecn = 0x03
	if !t.Marked {
		return 0, 0xFF
	}
	return t.DSCP << 2, ecn
}

// Channel is a source-specific multicast channel.
type Channel struct {
	Source, Group netip.Addr
}

// Leg is one copy of a bearer's packets.
type Leg = processing.Leg

// LegSet holds bit i for the leg in slot i of a [Version].
type LegSet uint16

// AllLegs holds every leg of any bearer.
const AllLegs = ^LegSet(0)

// Has reports whether the leg in a slot is in the set.
func (s LegSet) Has(slot uint8) bool { return s&(1<<slot) != 0 }

// Add puts the leg in a slot into the set.
func (s *LegSet) Add(slot uint8) { *s |= 1 << slot }

// Equal reports whether two bearers forward alike.
func (b *Bearer) Equal(other *Bearer) bool {
	return b.Owner == other.Owner &&
		slices.Equal(b.Senders, other.Senders) &&
		slices.Equal(b.Legs, other.Legs) &&
		b.IPv4 == other.IPv4 &&
		b.IPv6 == other.IPv6 &&
		b.Treatment == other.Treatment &&
		b.Processing.Equal(other.Processing)
}

// Validate returns why no engine can carry the bearer, or nil.
func (b *Bearer) Validate() error {
	if len(b.Legs) > MaxLegs || len(b.Senders) > MaxSenders {
		return fmt.Errorf("%d legs and %d senders; the limits are %d and %d",
			len(b.Legs), len(b.Senders), MaxLegs, MaxSenders)
	}
	for _, sender := range b.Senders {
		if !sender.IsValid() {
			return errors.New("a sender is not a network")
		}
	}
	if err := b.validateTreatment(); err != nil {
		return err
	}
	for _, leg := range b.Legs {
		if err := validateLegAddresses(leg); err != nil {
			return err
		}
		if err := b.validateLegProcessing(leg); err != nil {
			return err
		}
	}
	return b.Processing.Validate()
}

func (b *Bearer) validateTreatment() error {
	switch {
	case b.DSCP > MaxDSCP:
		return fmt.Errorf("DSCP %d; the limit is %d", b.DSCP, MaxDSCP)
	case b.MaxBitrate != 0 && b.MaxBitrate < MinBitrate:
		return fmt.Errorf("a maximum of %d bit/s; the least is %d", b.MaxBitrate, MinBitrate)
	case b.Burst < 0 || b.Burst > MaxBurst:
		return fmt.Errorf("a burst of %s; the limit is %s", b.Burst, MaxBurst)
	}
	return nil
}

func validateLegAddresses(leg Leg) error {
	isTunnel := leg.Tunnel.Addr().IsValid()
	isMulticast := leg.Interface != ""
	switch {
	case isTunnel == isMulticast:
		return errors.New("a leg needs either a tunnel or an interface")
	case isTunnel && (!isUnicast(leg.Tunnel.Addr()) || leg.Tunnel.Port() == 0):
		return fmt.Errorf("tunnel %s is not a unicast address and port", leg.Tunnel)
	case isMulticast && leg.Source.IsValid():
		return fmt.Errorf("the multicast leg on %q cannot have a source address", leg.Interface)
	case leg.Source.IsValid() && !isUnicast(leg.Source):
		return fmt.Errorf("the source %s is not a unicast address", leg.Source)
	case isMulticast && !leg.Mapped:
		return fmt.Errorf("the multicast leg on %q is not mapped", leg.Interface)
	}
	return nil
}

func isUnicast(addr netip.Addr) bool {
	return !addr.IsMulticast() && !addr.IsUnspecified() && !addr.Is4In6()
}

func (b *Bearer) validateLegProcessing(leg Leg) error {
	isMulticast := leg.Interface != ""
	hasChannels := b.IPv4.isValid(32) && b.IPv6.isValid(128)
	switch {
	case leg.Mapped && !hasChannels:
		return errors.New("a mapped leg needs an IPv4 and an IPv6 channel")
	case leg.FEC && b.Processing.FEC == nil, leg.ROHC && b.Processing.ROHC == nil:
		return errors.New("a leg has processing that its bearer does not describe")
	case isMulticast && leg.ROHC:
		return fmt.Errorf("the multicast leg on %q cannot have ROHC", leg.Interface)
	case isMulticast && !leg.SYNC.IsZero():
		return fmt.Errorf("the multicast leg on %q cannot have SYNC", leg.Interface)
	}
	return leg.SYNC.Validate()
}

func (c Channel) isValid(addressBits int) bool {
	return c.Source.BitLen() == addressBits && c.Group.BitLen() == addressBits && c.Group.IsMulticast()
}
