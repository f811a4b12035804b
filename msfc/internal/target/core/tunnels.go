package core

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"

	"github.com/msf-gateway/msf/msfc/internal/model"
)

var (
	errNoTunnel       = errors.New("the core gave no usable ingress tunnel; if it has none, set delivery: multicast")
	errTooManyTunnels = fmt.Errorf("the limit is %d for a session", model.MaxTunnels)
)

// address returns the one address of an MB-UPF that packets are sent to. Of two it takes that of
// the source's family, or else IPv4.
func (j tunnelJSON) address(source netip.Addr) (netip.AddrPort, bool) {
	if j.Port <= 0 || j.Port > math.MaxUint16 {
		return netip.AddrPort{}, false
	}
	texts := []string{j.IPv4, j.IPv6}
	if source.Is6() {
		slices.Reverse(texts)
	}
	for _, text := range texts {
		addr, err := netip.ParseAddr(text)
		addr = addr.Unmap()
		reachable := addr.Zone() == "" && (addr.IsGlobalUnicast() || addr.IsLoopback())
		if err == nil && reachable {
			return netip.AddrPortFrom(addr, uint16(j.Port)), true
		}
	}
	return netip.AddrPort{}, false
}

// readTunnels reads an ingressTunAddr. Each entry is an MB-UPF that serves a part of the area, and
// needs its own copy of the media (TS 29.571 clause 5.9.4.6, note 2).
func (t *Target) readTunnels(s *session, offered []tunnelJSON) ([]netip.AddrPort, error) {
	var tunnels []netip.AddrPort
	var unusable int
	for _, entry := range offered {
		tunnel, usable := entry.address(t.settings().Exit.Source)
		switch {
		case !usable:
			unusable++
		case slices.Contains(tunnels, tunnel):
		case len(tunnels) == model.MaxTunnels:
			return nil, fmt.Errorf("the core gave %d ingress tunnels: %w", len(offered), errTooManyTunnels)
		default:
			tunnels = append(tunnels, tunnel)
		}
	}
	if len(tunnels) == 0 {
		return nil, errNoTunnel
	}
	if unusable > 0 {
		t.warn(s.leg, "a part of the area gets no media, since its ingress tunnel has no usable address",
			"unusable", unusable, "usable", len(tunnels))
	}
	return tunnels, nil
}

// replaceTunnels takes a list that replaces the earlier one (TS 29.571 clause 5.9.4.14).
func (t *Target) replaceTunnels(s *session, offered []tunnelJSON) {
	tunnels, err := t.readTunnels(s, offered)
	switch {
	case errors.Is(err, errTooManyTunnels):
		t.warn(s.leg, "ending a session whose new tunnels cannot all be served", "why", err)
		s.Stopped = true
	case err != nil:
		t.warn(s.leg, "the core has moved a tunnel to no usable address")
	default:
		s.setTunnels(tunnels)
	}
}

// setTunnels takes a list that is not empty.
func (s *session) setTunnels(tunnels []netip.AddrPort) {
	s.Tunnel = tunnels[0]
	s.MoreTunnels = tunnels[1:]
}

// exitOf returns where the user plane sends a session's media.
func (t *Target) exitOf(s *session) model.Exit {
	exit := t.settings().Exit
	if exit.Interface != "" || !s.Tunnel.IsValid() {
		return exit
	}
	return exit.WithTunnels(append([]netip.AddrPort{s.Tunnel}, s.MoreTunnels...))
}
