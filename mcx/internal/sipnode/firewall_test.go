package sipnode_test

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/msf-gateway/msf/mcx/internal/mcxtest"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/need"
)

// filterInput gives the link's peer a firewall with one rule, in place of any other.
func filterInput(t *testing.T, link *mcxtest.Link, rule string) {
	need.Program(t, "nft")
	check.OK(t, link.Peer.LoadRules("flush ruleset\n"+
		"table inet firewall {\n chain input {\n type filter hook input priority 0;\n"+rule+"\n}\n}"))
}

func startPeer(t *testing.T, link *mcxtest.Link, transport string) *node {
	peer := listenOn(t, link.Peer, link.Near, nil, hop(transport, link.Far))
	peer.serve(t)
	return peer
}

func TestALongRequestGoesByUDPIfTCPDoesNotPass(t *testing.T) {
	for _, verdict := range []string{"drop", "reject with icmp type admin-prohibited", "reject with tcp reset"} {
		t.Run(verdict, func(t *testing.T) {
			link := mcxtest.NewLink(t)
			filterInput(t, link, "tcp dport 5060 "+verdict)
			peer := startPeer(t, link, sipnode.UDP)
			n := start(t, link.Near, link.Far, nil, sipnode.UDP)
			n.SetTimeouts(check.Timeout, 100*time.Millisecond, check.Timeout)

			for range 3 {
				check.OK(t, n.Send(t.Context(), message(sipnode.UDP, peer, 1680)))
			}
			check.Equal(t, "requests", len(peer.got), 3)
			check.Equal(t, "requests that tried TCP", strings.Count(n.log.String(), "since TCP has failed"), 1)
		})
	}
}

func TestTCPIsTriedAgainIfUDPGetsNoAnswer(t *testing.T) {
	t.Parallel()
	at := mcxtest.Host()
	n := start(t, mcxtest.Host(), at, nil, sipnode.UDP)
	n.SetTimeouts(time.Second, time.Second, check.Timeout)
	long := message(sipnode.UDP, &node{addr: at}, 1680)
	check.Contains(t, fmt.Sprint(n.Send(t.Context(), long)), "no response")

	start(t, at, n.addr, nil, sipnode.TCP)
	check.Eventually(t, "it answers", func() bool { return n.Send(t.Context(), long) == nil })
}

// acceptOne returns the far end of the connection that a node makes for its first request, and that request.
func acceptOne(t *testing.T, listener net.Listener) (*socket, string) {
	conn := check.Close(t, check.Must(listener.Accept()))
	check.OK(t, conn.SetDeadline(time.Now().Add(check.Timeout)))
	s := &socket{T: t, Conn: conn}
	return s, s.next()
}

func listenTCP(t *testing.T, at netip.Addr) *net.TCPListener {
	listener := check.Must(net.ListenTCP("tcp", net.TCPAddrFromAddrPort(netip.AddrPortFrom(at, 5060))))
	check.OK(t, listener.SetDeadline(time.Now().Add(check.Timeout)))
	return check.Close(t, listener)
}

// sendLater returns where the result of a request by TCP will come.
func sendLater(t *testing.T, from *node, to netip.Addr) <-chan error {
	result := make(chan error, 1)
	go func() { result <- from.Send(t.Context(), message(sipnode.TCP, &node{addr: to}, 1)) }()
	return result
}

func TestAConnectionThatAFirewallForgetsIsReplaced(t *testing.T) {
	link := mcxtest.NewLink(t)
	var listener net.Listener
	check.OK(t, link.Peer.Do(func() error {
		listener = listenTCP(t, link.Far)
		return nil
	}))
	n := start(t, link.Near, link.Far, nil, sipnode.TCP)
	n.SetTimeouts(check.Timeout, check.Timeout, 500*time.Millisecond)
	answerOnANewConnection := func() *socket {
		result := sendLater(t, n, link.Far)
		s, request := acceptOne(t, listener)
		check.Must(s.Write(responseTo([]byte(request), 200)))
		check.OK(t, <-result)
		return s
	}

	first := answerOnANewConnection()
	filterInput(t, link, fmt.Sprint("tcp sport ", first.RemoteAddr().(*net.TCPAddr).Port, " drop"))
	check.Contains(t, fmt.Sprint(<-sendLater(t, n, link.Far)), "connection timed out")
	answerOnANewConnection()
}

func TestASilentHandsetCostsItsProxyNoConnection(t *testing.T) {
	t.Parallel()
	proxy := mcxtest.Host()
	listener := listenTCP(t, proxy)
	n := start(t, mcxtest.Host(), proxy, nil, sipnode.TCP)
	n.SetTimeouts(2*time.Second, check.Timeout, 500*time.Millisecond)

	unanswered := sendLater(t, n, proxy)
	s, _ := acceptOne(t, listener)
	check.Contains(t, fmt.Sprint(<-unanswered), "no response")

	answered := sendLater(t, n, proxy)
	check.Must(s.Write(responseTo([]byte(s.next()), 200)))
	check.OK(t, <-answered)
}

func TestHandsetsThatAreOffDelayNoRequest(t *testing.T) {
	link := mcxtest.NewLink(t)
	peer := startPeer(t, link, sipnode.UDP)
	n := start(t, link.Near, link.Far, nil, sipnode.UDP)

	ctx, cancel := context.WithCancel(t.Context())
	var sending sync.WaitGroup
	defer sending.Wait()
	defer cancel()
	absent := link.FirstAbsent
	for range 50 {
		m := sipnode.Outgoing{Next: hop(sipnode.UDP, absent), From: ann, To: ann}
		for range 20 {
			sending.Go(func() { _ = n.Send(ctx, m) }) // None is answered.
		}
		absent = absent.Next()
		check.OK(t, n.Send(t.Context(), sipnode.Outgoing{Next: hop(sipnode.UDP, link.Far), From: ann, To: ann}))
	}
	check.Equal(t, "requests", len(peer.got), 50)
}
