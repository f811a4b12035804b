package bearer

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// This file decides where the owner of a new bearer is told to send its media: to one of our user planes,
// straight to the tunnel of the only leg, or to the local user plane that it has offered.

// withLocalUserPlane gives a new bearer the user plane that its owner offers, if that can serve the whole
// bearer. TS 29.468 5.3.2 leaves the choice to us. Media that goes there reaches neither our FEC and ROHC,
// nor a network that knows nothing of it.
func (s *Service) withLocalUserPlane(b model.Bearer, offered *model.LocalUserPlane) model.Bearer {
	hasProcessing := b.Processing != processing.Plan{}
	if offered != nil && !hasProcessing && s.allLegsTakeLocalUserPlane(b) {
		b.Local = offered
		b.Ingress = offered.Address
		b.Ingress6 = offered.Address6
	}
	return b
}

func (s *Service) allLegsTakeLocalUserPlane(b model.Bearer) bool {
	needsOurUserPlane := func(leg model.Leg) bool { return leg.Wanted && !s.takesLocalUserPlane(leg.Target) }
	return !slices.ContainsFunc(b.Legs, needsOurUserPlane)
}

func (s *Service) takesLocalUserPlane(name string) bool {
	t := s.target(name)
	return t != nil && t.LocalUserPlane
}

// pickUserPlaneIfNeeded chooses the node for a new bearer, unless it needs none.
func (s *Service) pickUserPlaneIfNeeded(ctx context.Context, e *entry, f *flow) error {
	if f.Local != nil || s.canSendStraightToLeg(f.Bearer) {
		return nil
	}
	return s.pickUserPlane(ctx, e, f)
}

func (s *Service) pickUserPlane(ctx context.Context, e *entry, f *flow) error {
	extent, _ := s.settings.Load().Areas.Resolve(f.Area) // The area is only a preference among the nodes.

	e.unlock()
	node, err := s.userPlane.Pick(ctx, extent)
	e.lock()
	if err != nil {
		return err
	}

	if f.proposal != nil { // Otherwise the bearer has ended meanwhile.
		f.Node = node
		f.forwarding = forwarding{}
	}
	return nil
}

// canSendStraightToLeg reports whether the AS can send to the tunnel of a new bearer's only leg. A bearer
// with a start time needs a user plane, to hold its media back until then.
func (s *Service) canSendStraightToLeg(b model.Bearer) bool {
	hasProcessing := b.Processing != processing.Plan{}
	if b.State != model.Active || len(b.Legs) != 1 || hasProcessing {
		return false
	}
	t := s.target(b.Legs[0].Target)
	return t != nil && t.Direct
}

// sendsStraightToLeg reports whether the owner sends to the tunnel of the bearer's only leg.
func sendsStraightToLeg(b model.Bearer) bool { return b.Direct() && b.Local == nil }

// pickUserPlaneForTunnels gives a new bearer a user plane after all, if its only leg has turned out to have
// several tunnels. The owner can be given only one address.
func (s *Service) pickUserPlaneForTunnels(ctx context.Context, e *entry, f *flow) error {
	if !sendsStraightToLeg(f.Bearer) {
		return nil
	}
	leg := f.Legs[0]
	count := len(leg.Exit.Tunnels())
	if count <= 1 {
		return nil
	}
	if err := s.pickUserPlane(ctx, e, f); err != nil {
		return fmt.Errorf("target %s has %d tunnels, which takes a user plane: %w", leg.Target, count, err)
	}
	return nil
}

// obtainIngress has the user plane give a new bearer its MB2-U address. If the chosen node turns out to
// have restarted or gone, it picks a node once more.
func (s *Service) obtainIngress(ctx context.Context, e *entry, f *flow) error {
	if sendsStraightToLeg(f.Bearer) {
		f.Ingress = f.Legs[0].Exit.Tunnel
	}

	p := f.proposal
	err := s.awaitUserPlane(ctx, e, f)
	needsAnotherNode := errors.Is(err, model.ErrUnavailable) && !f.Ingress.IsValid()
	if p.aborted || !needsAnotherNode {
		return err
	}

	// Going back one stage ensures that nothing is forwarded while another node is picked.
	p.stage = atNetworks
	f.forwarding = forwarding{}
	err = s.pickUserPlane(ctx, e, f)
	if err != nil || p.aborted {
		return err
	}
	return s.awaitUserPlane(ctx, e, f)
}

// takeIngress gives a new bearer the addresses that its user plane has chosen. They never change, since MB2
// has no way to tell the owner of others.
func (f *flow) takeIngress(chosen model.Ingress) {
	if f.Ingress.IsValid() {
		return
	}
	f.Ingress = chosen.Address

	// An owner that may not send from IPv6 would lose its media, if it preferred that address.
	isIPv6 := func(prefix netip.Prefix) bool { return prefix.Addr().Is6() }
	maySendIPv6 := slices.ContainsFunc(f.Senders, isIPv6)
	if f.activating() && f.proposal.dualStack && maySendIPv6 {
		f.Ingress6 = chosen.Address6
	}
}

// checkDirect fails for a bearer whose owner sends straight to its leg, if that leg is no longer there.
func checkDirect(b model.Bearer) error {
	expected := []model.Exit{{Tunnel: b.Ingress}}
	if !sendsStraightToLeg(b) || slices.Equal(b.Exits(), expected) {
		return nil
	}
	return fmt.Errorf("%w: the bearer skips the user plane, and its tunnel has moved or gone", model.ErrIngressLost)
}

// checkReachable refuses a modification that gives a bearer a leg which its media would not reach.
func (s *Service) checkReachable(before, after model.Bearer) error {
	if sendsStraightToLeg(after) && len(after.Legs) != 1 {
		return fmt.Errorf("%w: the bearer skips the user plane, and so can reach only target %s",
			model.ErrAreaNotAuthorized, before.Legs[0].Target)
	}
	for _, leg := range after.Legs {
		old, _ := before.Leg(leg.Target)
		isNew := leg.Wanted && !old.Wanted
		if after.Local != nil && isNew && !s.takesLocalUserPlane(leg.Target) {
			return fmt.Errorf("%w: the bearer has a local user plane, which target %s cannot use",
				model.ErrAreaNotAuthorized, leg.Target)
		}
	}
	return nil
}
