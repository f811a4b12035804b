package mb2server

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/mb2"
)

// offeredUserPlane returns the local user plane that an activation offers, or none. An offer that cannot be
// used fails nothing, since the BM-SC may always answer with its own address (TS 29.468 clause 5.3.2).
func (a action) offeredUserPlane(request mb2.BearerRequest) *model.LocalUserPlane {
	if request.LocalM1 == nil && request.LocalMB2U == nil {
		return nil
	}
	local, err := localUserPlaneOf(request, a.peer)
	if err != nil {
		a.log.Warn("local user plane not used", "peer", a.as.host, "why", err)
		return nil
	}
	return local
}

func localUserPlaneOf(request mb2.BearerRequest, peer model.Peer) (*model.LocalUserPlane, error) {
	switch {
	case !peer.LocalUserPlane:
		return nil, errors.New("the AS does not list the feature")
	case request.LocalM1 == nil || request.LocalMB2U == nil:
		return nil, errors.New("it needs both Local-M1-Information and Local-MB2-U-Information")
	}
	if err := errors.Join(checkLocalM1(*request.LocalM1), checkLocalMB2U(*request.LocalMB2U)); err != nil {
		return nil, err
	}

	addresses := request.LocalMB2U.Addresses
	local := &model.LocalUserPlane{M1: model.LocalM1(*request.LocalM1)}
	switch {
	case len(addresses) == 1 || !peer.IPv4v6:
		local.Address = netip.AddrPortFrom(addresses[0], request.LocalMB2U.Port)
	case addresses[0].Is4():
		local.Address = netip.AddrPortFrom(addresses[0], request.LocalMB2U.Port)
		local.Address6 = addresses[1]
	default:
		local.Address = netip.AddrPortFrom(addresses[1], request.LocalMB2U.Port)
		local.Address6 = addresses[0]
	}
	return local, nil
}

// checkLocalM1 returns why base stations could not join the channel, or nil.
func checkLocalM1(m1 mb2.LocalM1) error {
	for _, group := range []netip.Addr{m1.Group4, m1.Group6} {
		if group.IsValid() && !group.IsMulticast() {
			return fmt.Errorf("the M1 group %s is not a multicast address", group)
		}
	}
	for _, source := range []netip.Addr{m1.Source4, m1.Source6} {
		if source.IsValid() && !isUnicast(source) {
			return fmt.Errorf("the M1 source %s is not a unicast address", source)
		}
	}
	hasIPv4Channel := m1.Group4.IsValid() && m1.Source4.IsValid()
	hasIPv6Channel := m1.Group6.IsValid() && m1.Source6.IsValid()
	if !hasIPv4Channel && !hasIPv6Channel {
		return errors.New("the M1 channel needs a group and a source of one IP version")
	}
	if m1.TEID == 0 {
		return errors.New("the M1 channel needs a common TEID other than 0")
	}
	return nil
}

// checkLocalMB2U returns why the AS could not send to the local user plane, or nil.
func checkLocalMB2U(mb2u mb2.LocalMB2U) error {
	if len(mb2u.Addresses) == 0 || mb2u.Port == 0 {
		return errors.New("the local MB2-U needs an address and a port")
	}
	for _, addr := range mb2u.Addresses {
		if !isUnicast(addr) {
			return fmt.Errorf("the local MB2-U address %s is not a unicast address", addr)
		}
	}
	if len(mb2u.Addresses) > 1 && mb2u.Addresses[0].Is4() == mb2u.Addresses[1].Is4() {
		return errors.New("the two local MB2-U addresses are of one IP version")
	}
	return nil
}

func isUnicast(addr netip.Addr) bool {
	return addr.IsGlobalUnicast() || addr.IsLinkLocalUnicast() || addr.IsLoopback()
}
