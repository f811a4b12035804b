package userplane

import (
	"net/netip"
	"testing"

	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
)

func TestTooManyTunnelsCostNoLegAllOfItsMedia(t *testing.T) {
	var tunnels []netip.AddrPort
	for port := range uint16(model.MaxTunnels) {
		tunnels = append(tunnels, tunnelLeg(7000+port).Exit.Tunnel)
	}
	wide := tunnelLeg(7000)
	wide.Exit = wide.Exit.WithTunnels(tunnels)
	narrow := tunnelLeg(6000)
	b := model.Bearer{State: model.Active, Legs: []model.Leg{wide, narrow}}

	sent := call{}.legsToSend(b)
	check.Equal(t, "copies", len(sent), 16)
	check.Equal(t, "the second copy", sent[1].Tunnel, narrow.Exit.Tunnel)

	reported := call{}.addWithheld(b, make([]pfcp.LegUsage, len(sent)))
	check.Equal(t, "the copy that is left out", reported[16:], []pfcp.LegUsage{{Down: tooManyCopies}})
}
