// Package processing describes a bearer's legs, and their FEC, ROHC and SYNC, in values that
// every layer shares. It does no processing itself.
package processing

import (
	"cmp"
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

// The kinds of a request that cannot be met.
var (
	ErrMalformed   = errors.New("malformed")
	ErrUnsupported = errors.New("not supported")
	ErrLimit       = errors.New("past a limit")
)

// Plan is what is done to a bearer's packets. A part that has been shared is never changed.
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

// Equal takes nil too.
func (f *FEC) Equal(other *FEC) bool {
	if f == nil || other == nil {
		return f == other
	}
	return f.RepairPercent == other.RepairPercent && slices.EqualFunc(f.Streams, other.Streams, func(a, b Stream) bool {
		return a.Repair == b.Repair && a.SymbolSize == b.SymbolSize && a.MaxSymbols == b.MaxSymbols && a.Window == b.Window && slices.Equal(a.Flows, b.Flows)
	})
}

// Equal takes nil too.
func (r *ROHC) Equal(other *ROHC) bool {
	if r == nil || other == nil {
		return r == other
	}
	return r.MaxCID == other.MaxCID && slices.Equal(r.Rules, other.Rules)
}

// Validate returns why a plan cannot be carried out, or nil.
func (p Plan) Validate() (err error) {
	if p.FEC != nil {
		err = p.FEC.Validate()
	}
	if p.ROHC != nil {
		err = errors.Join(err, p.ROHC.Validate())
	}
	return err
}

func within[T int | uint8 | uint16 | time.Duration](what string, value, low, high T) error {
	if value < low || value > high {
		return fmt.Errorf("%w: %s is %v, and not from %v to %v", ErrLimit, what, value, low, high)
	}
	return nil
}

// Validate returns the first thing that is wrong, or nil.
func (f *FEC) Validate() error {
	faults := []error{within("the number of repair flows", len(f.Streams), 1, MaxStreams), within("the repair rate", f.RepairPercent, 0, MaxRepairPercent)}
	taken := map[netip.AddrPort]bool{}
	claim := func(to netip.AddrPort, ipv4 bool) {
		if !to.IsValid() {
			faults = append(faults, fmt.Errorf("%w: a flow has no address, such as a c= line gives", ErrMalformed))
		} else if taken[to] || to.Port() == 0 || to.Addr().Is4() != ipv4 {
			faults = append(faults, fmt.Errorf("%w: %s is not a flow of its own, with the IP version of its repair flow", ErrMalformed, to))
		}
		taken[to] = true
	}
	for _, s := range f.Streams {
		claim(s.Repair, s.Repair.Addr().Is4())
		for i, flow := range s.Flows {
			claim(flow.To, s.Repair.Addr().Is4())
			if slices.ContainsFunc(s.Flows[:i], func(other Flow) bool { return other.ID == flow.ID }) {
				faults = append(faults, fmt.Errorf("%w: two flows have the id %d", ErrMalformed, flow.ID))
			}
		}
		faults = append(faults, within("the number of a repair flow's flows", len(s.Flows), 1, MaxFlows), within("the symbol size", s.SymbolSize, MinSymbolSize, MaxSymbolSize),
			within("the longest block", s.MaxSymbols, MinBlock, MaxBlock), within("the window", s.Window, MinWindow, MaxWindow))
	}
	return cmp.Or(cmp.Or(faults...), within("the number of source flows", len(taken)-len(f.Streams), 0, MaxFlows))
}

// Validate returns the first thing that is wrong, or nil.
func (r *ROHC) Validate() error {
	faults := []error{within("MAX_CID", r.MaxCID, 0, MaxCID), within("the number of flows", len(r.Rules), 1, MaxFlows)}
	for _, rule := range r.Rules {
		if rule.Profile != 1 && rule.Profile != 2 {
			faults = append(faults, fmt.Errorf("%w: profile %d", ErrUnsupported, rule.Profile))
		}
		if rule.Period != 0 {
			faults = append(faults, within("the time between full headers", rule.Period, MinPeriod, MaxPeriod))
		}
	}
	return cmp.Or(faults...)
}
