package userplane

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
)

func TestABearersLifecycle(t *testing.T) {
	r := newRig(t)
	n := r.addFixedNode(1)
	r.start()

	b := check.Must(r.addBearer(1))
	check.Equal(t, "its address", b.Ingress.String(), "192.0.2.1:20000")

	b.Legs = append(b.Legs, tunnelLeg(6001))
	check.Equal(t, "its address after a change", check.Must(r.Apply(t.Context(), b)).Address, b.Ingress)
	check.Equal(t, "legs", n.legs(), []int{2})

	r.Remove(t.Context(), b)
	check.Equal(t, "legs in the end", n.legs(), nil)
}

func TestANewBearerGoesByAreaAndThenByLoad(t *testing.T) {
	r := newRig(t)
	first := r.addFixedNode(1)
	second := r.addFixedNode(2)
	north := r.addFixedNode(3, 7)
	r.start()

	for _, sai := range []uint16{7, 7, 7, 1, 1, 1, 1} {
		check.Must(r.addBearer(sai))
	}
	check.Equal(t, "bearers", []int{len(first.legs()), len(second.legs()), len(north.legs())}, []int{2, 2, 3})

	check.OK(t, r.Drain(t.Context(), north.name, true))
	b := check.Must(r.addBearer(7))
	check.Equal(t, "a drained node is picked", b.Node == north.name, false)
	check.Is(t, "draining an unknown node", r.Drain(t.Context(), "192.0.2.9:8805", true), ErrUnknownNode)
}

func TestAFullNodeIsPassedOver(t *testing.T) {
	r := newRig(t)
	full := r.addFixedNode(1, 1)
	other := r.addFixedNode(2)
	full.locked(func() { full.refusal = pfcp.Reject(ie.CauseNoResourcesAvailable, 0, "no port") })
	r.start()

	_, err := r.addBearer(1)
	check.Is(t, "the first bearer", err, model.ErrResources)
	check.Equal(t, "the next one's node", check.Must(r.addBearer(1)).Node, other.name)
}

func TestARestartedNodeGetsItsBearersBackAndLosesTheRest(t *testing.T) {
	r := newRig(t)
	n := r.addFixedNode(1)
	r.start()
	b := check.Must(r.addBearer(1))

	n.locked(func() { n.sessions = map[uint64]pfcp.Session{lastPort: {}} })
	n.SetRecoveryTime(time.Unix(2000, 0))

	check.Eventually(t, "it has just the bearer", func() bool { return slices.Equal(n.legs(), []int{1}) })
	n.locked(func() { check.Equal(t, "the address", n.sessions[firstPort].Ingress, b.Ingress) })
}

func TestASilentNodeFailsAtOnceAndCostsNoOther(t *testing.T) {
	r := newRig(t)
	silent := r.addFixedNode(1, 1)
	other := r.addFixedNode(2)
	r.start()
	b := check.Must(r.addBearer(1))

	check.OK(t, silent.Close())
	check.Eventually(t, "it is down", func() bool { return !r.Up()[silent.name] })

	_, err := r.Apply(t.Context(), b)
	check.Is(t, "its bearer", err, model.ErrUnavailable)
	check.Contains(t, err.Error(), "is not associated")
	check.Equal(t, "a new bearer's node", check.Must(r.addBearer(1)).Node, other.name)
	check.OK(t, r.Ready())
}

func TestTheBearersOfANodeThatStaysSilentAreGivenUp(t *testing.T) {
	r := newRig(t)
	r.options.GiveUp = 100 * time.Millisecond
	silent := r.addFixedNode(1, 1)
	r.addFixedNode(2)
	r.start()
	b := check.Must(r.addBearer(1))

	check.OK(t, silent.Close())

	check.Eventually(t, "its bearer has lost its address", func() bool {
		r.mu.Lock()
		defer r.mu.Unlock()
		return slices.Equal(r.lost, []model.ID{b.ID})
	})
}

func TestASpareTakesTheAddressAndTheBearers(t *testing.T) {
	r := newRig(t)
	failing := r.addNode(pfcp.AddressState{Own: floating, CanTake: []netip.Addr{floating}})
	spare := r.addNode(pfcp.AddressState{CanTake: []netip.Addr{floating}})
	r.start()
	b := check.Must(r.addBearer(1))
	check.Equal(t, "its node", r.NodeOf(b), failing.name)

	check.OK(t, failing.Close())

	check.Eventually(t, "the spare has the bearer", func() bool { return len(spare.legs()) == 1 })
	check.Equal(t, "its node now", r.NodeOf(b), spare.name)
	spare.locked(func() { check.Equal(t, "the spare's address", spare.addressState.Addr, floating) })
}

func TestARemovedNodeIsEmptied(t *testing.T) {
	r := newRig(t)
	removed := r.addFixedNode(1, 1)
	r.addFixedNode(2)
	r.start()
	b := check.Must(r.addBearer(1))

	r.options.Nodes = r.options.Nodes[1:]
	r.Reconfigure(r.options)

	check.Equal(t, "it is configured", r.Has(b.Node), false)
	_, err := r.Apply(t.Context(), b)
	check.Is(t, "its bearer", err, model.ErrIngressLost)
	check.Eventually(t, "it has no session", func() bool { return len(removed.legs()) == 0 })
}
