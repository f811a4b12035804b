package e2e

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/standin"
	"github.com/msf-gateway/msf/test/wire"
)

// The clusters that most tests use.
var (
	oneOfEach      = lab.ClusterOptions{Controls: 1, Users: 1}
	withStandby    = lab.ClusterOptions{Controls: 2, Users: 1}
	withSpare      = lab.ClusterOptions{Controls: 1, Users: 2, Spares: 1}
	firstMB2UAddr  = netip.MustParseAddr("192.0.2.1")
	withoutReports = standin.Options{Silent: true}
)

// clusterRig is a cluster for one test. Its Controls run msfc, and its Users run msfu.
type clusterRig struct {
	testing.TB
	*lab.Cluster
	// as follows the leader. It is set by the first call of start.
	as     *lab.ClusterAS
	events chan mb2.BearerEvent
}

func newClusterRig(t *testing.T, options lab.ClusterOptions) *clusterRig {
	return newClusterRigIn(t, newNamespaceRig(t).Lab, options)
}

func newClusterRigIn(tb testing.TB, l *lab.Lab, options lab.ClusterOptions) *clusterRig {
	need.Program(tb, "etcd")
	need.Program(tb, "nft")
	cluster, err := l.NewCluster(tb.Context(), options)
	check.OK(tb, err)
	return &clusterRig{TB: tb, Cluster: cluster, events: make(chan mb2.BearerEvent, 1024)}
}

// start starts each program that does not run, and returns the leader.
func (c *clusterRig) start() *lab.Machine {
	c.Helper()
	leader, err := c.Start(c.Context())
	check.OK(c, err)
	if c.as == nil {
		c.as = c.ConnectAS(c.Context(), c.queueEvents)
	}
	return leader
}

func (c *clusterRig) queueEvents(notification mb2.Notification) {
	for _, event := range notification.Events {
		c.events <- event
	}
}

func (c *clusterRig) nextEvent() mb2.BearerEvent {
	c.Helper()
	select {
	case event := <-c.events:
		return event
	case <-time.After(2 * check.Timeout):
		c.Fatal("no event came")
		return mb2.BearerEvent{}
	}
}

// awaitLeader returns the leader, once it is associated with some user planes.
func (c *clusterRig) awaitLeader(userPlanes ...*lab.Machine) *lab.Machine {
	c.Helper()
	leader, err := c.AwaitLeader(c.Context(), userPlanes...)
	check.OK(c, err)
	return leader
}

// awaitStandby returns another msfc than the leader, once it knows who leads.
func (c *clusterRig) awaitStandby(leader *lab.Machine) *lab.Machine {
	c.Helper()
	next := (slices.Index(c.Controls, leader) + 1) % len(c.Controls)
	standby := c.Controls[next]
	awaitNotReady(c, standby.Daemon, leader.Host())
	return standby
}

func (c *clusterRig) activate(sais ...uint16) mb2.BearerResponse {
	c.Helper()
	bearer, err := c.as.Activate(c.Context(), sais...)
	check.OK(c, err)
	return bearer
}

func (c *clusterRig) ask(request mb2.Request) *mb2.Answer {
	c.Helper()
	answer, err := c.as.Do(c.Context(), request)
	check.OK(c, err)
	return answer
}

func (c *clusterRig) expectVoiceAtSiteA(to netip.AddrPort) {
	c.Helper()
	expectVoiceAtSiteA(c, c.Lab, to)
}

// connectRaw connects a peer to one msfc. The test writes its messages byte by byte.
func (c *clusterRig) connectRaw(msfc *lab.Machine, host string) *wire.Peer {
	c.Helper()
	peer := wire.NewPeer(c, c.dialDiameter(msfc.Node))
	peer.Expect(resultSuccess, wire.CER(host))
	return peer
}

// dialDiameter connects from the host of the AS.
func (c *clusterRig) dialDiameter(to lab.Node) net.Conn {
	c.Helper()
	conn, err := c.AS.Dial(c.Context(), "tcp", to.At(lab.DiameterPort).String())
	check.OK(c, err)
	return conn
}

func (c *clusterRig) bearersOn(userPlane *lab.Machine) int {
	c.Helper()
	return metric(c, userPlane.Daemon, "msfu_bearers")
}

func (c *clusterRig) awaitBearersOn(userPlane *lab.Machine, want int) {
	c.Helper()
	poll(c, fmt.Sprint(userPlane.Name, " holds ", want), func() bool { return c.bearersOn(userPlane) == want })
}

// awaitBearers waits until the user planes have exactly so many bearers between them.
func (c *clusterRig) awaitBearers(want int) {
	c.Helper()
	poll(c, fmt.Sprint("the user planes hold ", want), func() bool {
		var sum int
		for _, userPlane := range c.Users {
			sum += c.bearersOn(userPlane)
		}
		return sum == want
	})
}

// holderOf returns the name of the user plane that has an MB2-U address.
func (c *clusterRig) holderOf(leader *lab.Machine, addr netip.Addr) string {
	c.Helper()
	for i, node := range list[api.UserPlane](c, leader.Daemon, "user-planes") {
		if node.Address == addr {
			return c.Users[i].Name
		}
	}
	c.Fatalf("no user plane has %s", addr)
	return ""
}

func (c *clusterRig) drain(leader, userPlane *lab.Machine) {
	c.Helper()
	msfctl(c, leader.Daemon, 0, "drain "+userPlane.PFCP())
}

func (c *clusterRig) undrain(leader, userPlane *lab.Machine) {
	c.Helper()
	msfctl(c, leader.Daemon, 0, "undrain "+userPlane.PFCP())
}

// powerOff takes away all that a user plane's machine has in memory: its process, its
// pinned BPF objects and its floating address.
func (c *clusterRig) powerOff(userPlane *lab.Machine) {
	c.Helper()
	node := userPlane.Node
	check.OK(c, c.Switch.SetForwarding(node.Host, false))
	check.OK(c, userPlane.Kill())

	output, status := runCommand(c, node, userPlane.Daemon, c.Binaries.MSFU, "unload")
	check.Equal(c, "the exit status of msfu unload after\n"+output, status, 0)

	link := check.Must(node.Netlink.LinkByName(lab.SiteLink))
	for _, addr := range check.Must(node.Netlink.AddrList(link, netlink.FAMILY_V4)) {
		if !addr.IP.Equal(node.Addr.AsSlice()) {
			check.OK(c, node.Netlink.AddrDel(link, &addr))
		}
	}
}

func (c *clusterRig) powerOn(userPlane *lab.Machine) {
	c.Helper()
	check.OK(c, c.Switch.SetForwarding(userPlane.Node.Host, true))
	check.OK(c, userPlane.Start(c.Context()))
}
