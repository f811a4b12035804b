package dataplane

import (
	"testing"

	"github.com/msf-gateway/msf/dataplane/internal/nic"
	"github.com/msf-gateway/msf/dataplane/internal/route"
	"github.com/msf-gateway/msf/test/check"
)

// No emulated NIC both needs a program and restarts its link for it, as ice and i40e do.
func TestANICIsNotRestartedForALegThatWasReroutedToIt(t *testing.T) {
	var x exit
	moveTo := func(index int) bool {
		hardware := nic.NIC{Link: &route.Link{Index: index, Name: "mgmt", Kind: route.KindDevice}}
		hop := route.Hop{Index: index, WhySockets: "it has no program yet"}
		x.setHop(hop, egressNIC{NIC: hardware, needsProgram: true})
		return x.needsProgram
	}
	check.Equal(t, "a program for a new leg", moveTo(1), true)
	check.Equal(t, "a program for a detour", moveTo(2), false)
	check.Equal(t, "a program for a detour, at the next scan", moveTo(2), false)
	check.Contains(t, x.hop.WhySockets, "mgmt needs an XDP program, which would restart it under a call")
	x.setHop(route.Hop{Down: "no route"}, egressNIC{})
	check.Equal(t, "a program for a leg that was down", moveTo(2), true)
}
