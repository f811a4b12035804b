// Package admission decides whether an AS may have what it asks for. [Policy] refuses a QoS or an
// area that the AS is not allowed, and [Quotas] refuses what would exceed its limits. Package
// bearer puts each request to them, in its file admit.go.
package admission

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// Policy is what one owner may do. A zero limit or an empty list allows anything.
type Policy struct {
	// Senders may send the media of the owner's bearers.
	Senders    []netip.Prefix
	MaxTMGIs   int
	MaxBearers int
	// MaxBitrate limits the sum of the guaranteed rates, in bit/s.
	MaxBitrate uint64
	// MaxPeakRate limits the sum of the maximum rates, in bit/s.
	MaxPeakRate uint64
	QCIs        []uint8
	SAIs        []uint16
	// BestPriority is the lowest ARP level that the owner may ask for.
	BestPriority uint8
}

// Policies holds the policy of each configured AS.
type Policies map[model.Owner]Policy

// Of returns an owner's policy, and refuses one that has none.
func (all Policies) Of(owner model.Owner) (Policy, error) {
	policy, known := all[owner]
	if !known {
		return Policy{}, fmt.Errorf("%w: the AS is not configured", model.ErrNotAuthorized)
	}
	return policy, nil
}

// AllowQoS returns why the owner may not have a QoS, or nil.
func (p Policy) AllowQoS(q model.QoS) error {
	switch {
	case len(p.QCIs) > 0 && !slices.Contains(p.QCIs, q.QCI):
		return fmt.Errorf("%w: QCI %d is not among the peer's", model.ErrQoS, q.QCI)
	case q.ARP.Level != 0 && q.ARP.Level < p.BestPriority:
		return fmt.Errorf("%w: priority %d is better than the peer's best, %d",
			model.ErrQoS, q.ARP.Level, p.BestPriority)
	case q.Maximum != 0 && q.Guaranteed > q.Maximum:
		return fmt.Errorf("%w: the guaranteed rate is above the maximum", model.ErrQoS)
	}
	return nil
}

// GrantQoS returns the QoS that a new bearer gets. Under MaxPeakRate every bearer needs a maximum rate,
// since the user plane would let any amount pass without one. If none is given, the guaranteed rate is used.
func (p Policy) GrantQoS(asked model.QoS) (model.QoS, error) {
	granted := asked
	if p.MaxPeakRate > 0 && asked.Maximum == 0 {
		if asked.Guaranteed == 0 {
			return granted, fmt.Errorf("%w: it names no bit rate, and the peer has a max_peak_rate", model.ErrQoS)
		}
		granted.Maximum = asked.Guaranteed
	}
	return granted, p.AllowQoS(granted)
}

// AllowArea returns what an area covers, if the owner may broadcast there.
func (p Policy) AllowArea(table area.Table, asked area.Area) (area.Extent, error) {
	extent, err := table.Resolve(asked)
	if err != nil {
		return extent, err
	}
	if !extent.Within(p.SAIs) {
		return extent, fmt.Errorf("%w: it is not within the peer's SAIs", model.ErrAreaNotAuthorized)
	}
	return extent, nil
}
