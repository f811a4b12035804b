package userplane

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/test/check"
)

var floating6 = netip.MustParseAddr("2001:db8::1")

func (r *rig) addDualStackNode() *fakeNode {
	return r.addNode(pfcp.AddressState{Own: floating, Own6: floating6, CanTake: []netip.Addr{floating, floating6}})
}

func (r *rig) statusOf(n *fakeNode) NodeStatus {
	nodes := r.Nodes()
	i := slices.IndexFunc(nodes, func(status NodeStatus) bool { return status.Name == n.name })
	return nodes[i]
}

func TestTheSpareThatCanTakeBothAddressesTakesOver(t *testing.T) {
	r := newRig(t)
	failing := r.addDualStackNode()
	onlyIPv4 := r.addNode(pfcp.AddressState{CanTake: []netip.Addr{floating}})
	both := r.addNode(pfcp.AddressState{CanTake: []netip.Addr{floating, floating6}})
	r.start()
	b := check.Must(r.addBearer(1))
	check.Equal(t, "its IPv6 address", b.Ingress6, floating6)
	check.Contains(t, r.statusOf(onlyIPv4).Why, "without 2001:db8::1", "mb2u.spare_for")

	check.OK(t, failing.Close())

	check.Eventually(t, "the spare has the bearer", func() bool { return len(both.legs()) == 1 })
	check.Equal(t, "the spare's IPv6 address", r.statusOf(both).Addr6, floating6)
}

func TestASpareWithoutTheIPv6AddressStillTakesOver(t *testing.T) {
	r := newRig(t)
	failing := r.addDualStackNode()
	spare := r.addNode(pfcp.AddressState{CanTake: []netip.Addr{floating}})
	r.start()
	check.Must(r.addBearer(1))

	check.OK(t, failing.Close())

	check.Eventually(t, "the spare is up with the bearer", func() bool {
		return len(spare.legs()) == 1 && r.statusOf(spare).State == up.String()
	})
	check.Contains(t, r.statusOf(spare).Why, "it serves 192.0.2.1 without 2001:db8::1")
}
