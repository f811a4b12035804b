// Package forward says what forwarding means, for both engines: what a bearer
// is, how addresses are mapped, and what is counted.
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

// Equal reports whether two bearers forward alike.
func (b *Bearer) Equal(other *Bearer) bool {
	return b.Owner == other.Owner && slices.Equal(b.Senders, other.Senders) && slices.Equal(b.Legs, other.Legs) &&
		b.IPv4 == other.IPv4 && b.IPv6 == other.IPv6 && b.Treatment == other.Treatment && b.Processing.Equal(other.Processing)
}

// Validate returns why no engine can carry the bearer, or nil.
func (b *Bearer) Validate() error {
	if len(b.Legs) > MaxLegs || len(b.Senders) > MaxSenders {
		return fmt.Errorf("%d legs and %d senders; the limits are %d and %d", len(b.Legs), len(b.Senders), MaxLegs, MaxSenders)
	}
	if slices.ContainsFunc(b.Senders, func(p netip.Prefix) bool { return !p.IsValid() }) {
		return errors.New("a sender is not a network")
	}
	switch {
	case b.DSCP > MaxDSCP:
		return fmt.Errorf("DSCP %d; the limit is %d", b.DSCP, MaxDSCP)
	case b.MaxBitrate != 0 && b.MaxBitrate < MinBitrate:
		return fmt.Errorf("a maximum of %d bit/s; the least is %d", b.MaxBitrate, MinBitrate)
	case b.Burst < 0 || b.Burst > MaxBurst:
		return fmt.Errorf("a burst of %s; the limit is %s", b.Burst, MaxBurst)
	}
	for _, leg := range b.Legs {
		to := leg.Tunnel.Addr()
		switch {
		case to.IsValid() == (leg.Interface != ""):
			return errors.New("a leg needs either a tunnel or an interface")
		case to.IsValid() && (to.IsMulticast() || to.IsUnspecified() || to.Is4In6() || leg.Tunnel.Port() == 0):
			return fmt.Errorf("tunnel %s is not a unicast address and port", leg.Tunnel)
		case leg.Source.IsValid() && !to.IsValid():
			return fmt.Errorf("the multicast leg on %q cannot have a source address", leg.Interface)
		case leg.Source.IsMulticast() || leg.Source.IsUnspecified() || leg.Source.Is4In6():
			return fmt.Errorf("the source %s is not a unicast address", leg.Source)
		case !to.IsValid() && !leg.Mapped:
			return fmt.Errorf("the multicast leg on %q is not mapped", leg.Interface)
		case leg.Mapped && (!b.IPv4.valid(32) || !b.IPv6.valid(128)):
			return errors.New("a mapped leg needs an IPv4 and an IPv6 channel")
		case leg.FEC && b.Processing.FEC == nil, leg.ROHC && b.Processing.ROHC == nil:
			return errors.New("a leg has processing that its bearer does not describe")
		case leg.ROHC && !to.IsValid():
			return fmt.Errorf("the multicast leg on %q cannot have ROHC", leg.Interface)
		case !leg.SYNC.IsZero() && !to.IsValid():
			return fmt.Errorf("the multicast leg on %q cannot have SYNC", leg.Interface)
		}
		if err := leg.SYNC.Validate(); err != nil {
			return err
		}
	}
	return b.Processing.Validate()
}

func (c Channel) valid(bits int) bool {
	return c.Source.BitLen() == bits && c.Group.BitLen() == bits && c.Group.IsMulticast()
}
