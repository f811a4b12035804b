package sessions_test

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/test/check"
)

const (
	accepted      = ie.CauseRequestAccepted
	noAssociation = ie.CauseNoEstablishedPFCPAssociation
)

// at moves the controller to another address.
func (c *controller) at(host byte) *controller {
	c.Addr = netip.AddrFrom4([4]byte{127, 0, 0, host})
	return c
}

func (c *controller) claim(cluster string, term uint64) {
	c.Helper()
	c.expect(c.Claim(pfcp.Claim{Cluster: cluster, Term: term}), accepted)
}

func (c *controller) expectFenced(cluster string, term uint64) {
	c.Helper()
	request := c.Claim(pfcp.Claim{Cluster: cluster, Term: term, Assign: true})
	response := c.expect(request, ie.CauseRequestRejected)
	check.Equal(c, "fenced", pfcp.IsFenced(response.Err()), true)
}

func (c *controller) restart(e *engine) {
	c.table.Close()
	c.open(e)
}

func TestANewLeaderTakesOverAndTheOldChangesNothing(t *testing.T) {
	c := newController(t)
	c.addressState.CanTake = []netip.Addr{mb2u}
	c.claim("a", 5)
	seid := c.establish(10, anyPort, 1)
	c.establish(11, anyPort, 2)
	c.at(2).claim("a", 6)
	check.Equal(t, "revoked", fmt.Sprint(c.revoked), "[127.0.0.1:8805]")

	c.at(1).expectFenced("a", 5)
	requests := []*pfcp.Message{
		pfcp.Delete(seid),
		pfcp.Modify(seid, session(anyPort)),
		c.Establish(12, session(anyPort)),
		c.Sweep(),
		c.QueryTotals(),
	}
	for _, request := range requests {
		c.at(1).expect(request, noAssociation)
		c.port++
		c.at(2).expect(request, noAssociation)
		c.port--
	}
	c.expectPorts(1, 2)
	check.Contains(t, c.log.String(), "has reached term 6", "delete "+filepath.Join(c.options.Dir, "terms"))

	c.establish(10, 1, 1)
	c.expect(c.Sweep(), accepted)
	c.expectPorts(1)
}

func TestATermLastsUntilItsFileIsDeleted(t *testing.T) {
	c := newController(t)
	c.claim("a", 7)
	c.establish(10, anyPort, 1)

	c.restart(newEngine())
	c.expect(c.Sweep(), noAssociation)
	c.expectFenced("a", 6)

	check.OK(t, os.Remove(filepath.Join(c.options.Dir, "terms")))
	c.restart(newEngine())
	c.claim("a", 1)
	c.expectPorts(1)
	c.expect(c.Sweep(), accepted)
	c.expectPorts()
}

func TestATermThatCannotBeStoredHoldsAndIsStoredLater(t *testing.T) {
	c := newController(t)
	c.claim("a", 1)
	terms, _ := c.table.Files()
	check.OK(t, os.Remove(terms.Path()))
	check.OK(t, os.Mkdir(terms.Path(), 0o700))
	c.at(2).claim("a", 2)
	c.establish(10, anyPort, 1)
	c.at(1).expectFenced("a", 1)
	check.Equal(t, "failing", terms.IsFailing(), true)

	check.OK(t, os.Remove(terms.Path()))
	terms.Retry()
	check.Equal(t, "failing once there is room", terms.IsFailing(), false)
	c.restart(newEngine())
	c.expectFenced("a", 1)
}

func TestAControllerThatLostItsStateSweepsItsOldSessions(t *testing.T) {
	c := newController(t)
	c.at(9).claim("other", 1)
	c.establish(10, anyPort, 1)
	c.at(1).claim("a", 8)
	c.at(2).claim("a", 9)
	c.establish(10, anyPort, 2)
	c.restart(newEngine())
	c.at(1).claim("b", 1)
	c.expectPorts(1, 2)
	c.expect(c.Sweep(), accepted)
	c.expectPorts(1)

	// The old cluster's leader gets nothing of the new one's.
	c.establish(10, anyPort, 3)
	c.at(2).claim("a", 9)
	c.expect(c.Sweep(), accepted)
	c.expectPorts(1, 3)
}

// Two clusters that should be one would give the same TMGI to different talk groups.
func TestTwoClustersAreWarnedOf(t *testing.T) {
	const warning = "different states use this node"
	c := newController(t)
	c.at(1).claim("a", 1)
	c.establish(10, anyPort, 1)
	c.at(2).claim("a", 2)
	c.at(2).claim("b", 1)
	check.Equal(t, "after a takeover, and a lost state", strings.Contains(c.log.String(), warning), false)
	c.at(3).claim("c", 1)
	check.Contains(t, c.log.String(), warning, "127.0.0.2")
}

func TestEachClusterHasPortsThatNoOtherCanTake(t *testing.T) {
	c := newControllerWithPorts(t, 8)
	c.at(2).claim("modest", 1)
	c.at(1).claim("greedy", 1)
	for port := range uint16(6) {
		c.establish(uint64(port), anyPort, port+1)
	}
	c.expect(c.Establish(6, session(anyPort)), ie.CauseNoResourcesAvailable)
	c.at(2).establish(0, anyPort, 7)
	// A call that its server knows of already is never refused for that.
	c.at(1).establish(6, 8, 8)
}

func TestClustersThatComeAndGoAreForgotten(t *testing.T) {
	c := newController(t)
	c.at(2).claim("kept", 2)
	c.establish(10, anyPort, 1)
	for n := range 40 {
		c.at(1).claim(fmt.Sprint(n), 2)
	}
	c.expectFenced("kept", 1)
	c.expectFenced("38", 1)
	c.claim("0", 1)
}

func TestAssigningAnAddress(t *testing.T) {
	c := newAssociatedController(t)
	other := mb2u.Next()
	assign := func(addr netip.Addr, cause uint8) *pfcp.Message {
		t.Helper()
		return c.expect(c.Claim(pfcp.Claim{Cluster: "a", Assign: true, Addr: addr}), cause)
	}
	c.establish(10, anyPort, 1)

	// A node with a fixed address ignores the assignment.
	addressState := check.Must(assign(other, accepted).AddressState())
	check.Equal(t, "a fixed address", addressState, pfcp.AddressState{Own: mb2u, Addr: mb2u})

	// A floating address that stays as it is keeps its sessions.
	c.addressState.CanTake = []netip.Addr{mb2u, other}
	assign(other.Next(), ie.CauseRuleCreationModificationFailure)
	assign(mb2u, accepted)
	c.claim("a", 0)
	c.expectPorts(1)

	addressState = check.Must(assign(other, accepted).AddressState())
	check.Equal(t, "another address", addressState.Addr, other)
	check.Equal(t, "announced before the sweep", c.announced, 0)
	c.expect(c.Sweep(), accepted)
	check.Equal(t, "announced after it", c.announced, 1)
	c.expect(c.Establish(10, session(1)), ie.CauseRuleCreationModificationFailure)
	c.claim("a", 0)
	check.Equal(t, "announcing after a claim that assigns nothing", c.announced, 0)

	addressState = check.Must(assign(netip.Addr{}, accepted).AddressState())
	check.Equal(t, "no address", addressState.Addr, netip.Addr{})
	c.expect(c.Establish(10, session(anyPort)), ie.CauseNoResourcesAvailable)
	c.expect(c.Sweep(), accepted)
	totals := check.Must(c.expect(c.QueryTotals(), accepted).Totals())
	check.Equal(t, "its capacity", totals.Capacity, 3)

	assign(mb2u, accepted)
	c.restart(newEngine())
	c.expectPorts()
}
