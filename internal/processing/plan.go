// Package processing describes a bearer's legs, and their FEC, ROHC and SYNC, in values that
// every layer shares. It does no processing itself.
package processing

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"
)

// The JSON names in this package are the stored format.

// The limits of one bearer.
const (
	MaxStreams = 4
	// MaxFlows is for the flows of all streams, and again for the rules of ROHC.
	MaxFlows = 32

	MinSymbolSize    = 4
	MaxSymbolSize    = 1400
	MinBlock         = 4
	MaxBlock         = 8191
	MinWindow        = 10 * time.Millisecond
	MaxWindow        = 10 * time.Second
	MaxRepairPercent = 100

	MaxCID    = 16383
	MinPeriod = 10 * time.Millisecond
	MaxPeriod = time.Hour
)

// The reasons why a request cannot be met. The package's errors wrap one of them.
var (
	ErrMalformed   = errors.New("malformed")
	ErrUnsupported = errors.New("not supported")
	ErrLimit       = errors.New("past a limit")
)

// Plan is what is done to a bearer's packets. Copies of a plan share its parts, so a part must never be
// changed.
type Plan struct {
	FEC  *FEC  `json:"fec,omitempty"`
	ROHC *ROHC `json:"rohc,omitempty"`
}

// FEC is Raptor, framed as scheme 1 of RFC 6681.
type FEC struct {
	Streams []Stream `json:"streams"`
	// RepairPercent is how many repair symbols are sent for 100 source symbols.
	RepairPercent uint8 `json:"repair_percent"`
}

// Stream is a repair flow, with the flows that it protects.
type Stream struct {
	Repair     netip.AddrPort `json:"repair"`
	SymbolSize uint16         `json:"symbol_size"`
	MaxSymbols uint16         `json:"max_symbols"`
	// Window is the longest time from a block's first packet to its last repair packet.
	Window time.Duration `json:"window"`
	Flows  []Flow        `json:"flows"`
}

// Flow is the UDP packets to one destination.
type Flow struct {
	ID uint8          `json:"id"`
	To netip.AddrPort `json:"to"`
}

// ROHC is one channel of RFC 5795.
type ROHC struct {
	MaxCID uint16 `json:"max_cid"`
	// Rules are tried in order. A packet that meets none takes profile 0.
	Rules []Rule `json:"rules"`
}

// Rule chooses the profile of some packets.
type Rule struct {
	Filter  Filter `json:"filter"`
	Profile uint16 `json:"profile"`
	// Period is the time between full headers, or 0 for the default.
	Period time.Duration `json:"period,omitempty"`
}

// Equal reports whether two plans do the same.
func (p Plan) Equal(other Plan) bool { return p.FEC.Equal(other.FEC) && p.ROHC.Equal(other.ROHC) }

// Equal reports whether two settings are the same. Either may be nil.
func (f *FEC) Equal(other *FEC) bool {
	if f == nil || other == nil {
		return f == other
	}
	return f.RepairPercent == other.RepairPercent && slices.EqualFunc(f.Streams, other.Streams, Stream.equal)
}

func (s Stream) equal(other Stream) bool {
	return s.Repair == other.Repair &&
		s.SymbolSize == other.SymbolSize &&
		s.MaxSymbols == other.MaxSymbols &&
		s.Window == other.Window &&
		slices.Equal(s.Flows, other.Flows)
}

// Equal reports whether two settings are the same. Either may be nil.
func (r *ROHC) Equal(other *ROHC) bool {
	if r == nil || other == nil {
		return r == other
	}
	return r.MaxCID == other.MaxCID && slices.Equal(r.Rules, other.Rules)
}

// Validate returns why a plan cannot be carried out, or nil.
func (p Plan) Validate() error {
	var fecErr, rohcErr error
	if p.FEC != nil {
		fecErr = p.FEC.Validate()
	}
	if p.ROHC != nil {
		rohcErr = p.ROHC.Validate()
	}
	return errors.Join(fecErr, rohcErr)
}

func checkRange[T int | uint8 | uint16 | time.Duration](what string, value, low, high T) error {
	if value < low || value > high {
		return fmt.Errorf("%w: %s is %v, and not from %v to %v", ErrLimit, what, value, low, high)
	}
	return nil
}

// Validate returns the first thing that is wrong, or nil.
func (f *FEC) Validate() error {
	if err := checkRange("the number of repair flows", len(f.Streams), 1, MaxStreams); err != nil {
		return err
	}
	if err := checkRange("the repair rate", f.RepairPercent, 0, MaxRepairPercent); err != nil {
		return err
	}

	used := destinationSet{}
	for _, stream := range f.Streams {
		if err := stream.validateFlows(used); err != nil {
			return err
		}
		if err := stream.validateLimits(); err != nil {
			return err
		}
	}
	sourceFlows := len(used) - len(f.Streams)
	return checkRange("the number of source flows", sourceFlows, 0, MaxFlows)
}

// validateFlows checks that the repair flow and each source flow has a destination and an ID of its own.
func (s Stream) validateFlows(used destinationSet) error {
	isIPv4 := s.Repair.Addr().Is4()
	if err := used.add(s.Repair, isIPv4); err != nil {
		return err
	}
	for i, flow := range s.Flows {
		if err := used.add(flow.To, isIPv4); err != nil {
			return err
		}
		if slices.ContainsFunc(s.Flows[:i], func(other Flow) bool { return other.ID == flow.ID }) {
			return fmt.Errorf("%w: two flows have the id %d", ErrMalformed, flow.ID)
		}
	}
	return nil
}

func (s Stream) validateLimits() error {
	if err := checkRange("the number of a repair flow's flows", len(s.Flows), 1, MaxFlows); err != nil {
		return err
	}
	if err := checkRange("the symbol size", s.SymbolSize, MinSymbolSize, MaxSymbolSize); err != nil {
		return err
	}
	if err := checkRange("the longest block", s.MaxSymbols, MinBlock, MaxBlock); err != nil {
		return err
	}
	return checkRange("the window", s.Window, MinWindow, MaxWindow)
}

// destinationSet holds the destinations that a bearer's flows use.
type destinationSet map[netip.AddrPort]bool

func (used destinationSet) add(to netip.AddrPort, wantIPv4 bool) error {
	if !to.IsValid() {
		return fmt.Errorf("%w: a flow has no address, such as a c= line gives", ErrMalformed)
	}
	if used[to] || to.Port() == 0 || to.Addr().Is4() != wantIPv4 {
		return fmt.Errorf("%w: %s is not a flow of its own, with the IP version of its repair flow", ErrMalformed, to)
	}
	used[to] = true
	return nil
}

// Validate returns the first thing that is wrong, or nil.
func (r *ROHC) Validate() error {
	if err := checkRange("MAX_CID", r.MaxCID, 0, MaxCID); err != nil {
		return err
	}
	if err := checkRange("the number of flows", len(r.Rules), 1, MaxFlows); err != nil {
		return err
	}
	for _, rule := range r.Rules {
		if rule.Profile != 1 && rule.Profile != 2 {
			return fmt.Errorf("%w: profile %d", ErrUnsupported, rule.Profile)
		}
		if rule.Period == 0 {
			continue
		}
		if err := checkRange("the time between full headers", rule.Period, MinPeriod, MaxPeriod); err != nil {
			return err
		}
	}
	return nil
}
