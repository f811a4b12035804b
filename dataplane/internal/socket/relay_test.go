package socket

import (
	"bytes"
	"net"
	"net/netip"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/dataplane/internal/forward"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/netlab"
)

func TestMain(m *testing.M) { os.Exit(netlab.Isolate(m.Run)) }

// loop is a bearer on loopback, with a kept and a mapped leg to one receiver.
type loop struct {
	*Relay
	port             *Port
	plan             *Plan
	sender, receiver *net.UDPConn
}

func newLoop(t *testing.T) loop {
	here := netip.MustParseAddr("127.0.0.1")
	listen := func() (*net.UDPConn, netip.AddrPort) {
		conn := check.Close(t, check.Must((*netlab.Host)(nil).ListenUDP(netip.AddrPortFrom(here, 0))))
		return conn, netip.MustParseAddrPort(conn.LocalAddr().String())
	}
	var l loop
	var to netip.AddrPort
	l.receiver, to = listen()
	check.OK(t, l.receiver.SetReadDeadline(time.Now().Add(check.Timeout)))
	free, at := listen()
	check.OK(t, free.Close())
	l.Relay = check.Close(t, check.Must(Open(here, 0, [2]uint16{at.Port(), at.Port()})))
	l.port = check.Close(t, check.Must(l.Listen(at.Port(), 0)))
	l.sender = check.Close(t, check.Must(net.DialUDP("udp4", nil, net.UDPAddrFromAddrPort(at))))
	exit := Exit{Output: check.Close(t, check.Must(NewTunnelOutput(here, netip.Addr{}))), MTU: 1500}
	version := firstVersion(forward.Bearer{
		Senders:   []netip.Prefix{netip.PrefixFrom(here, 32)},
		Legs:      []forward.Leg{{Tunnel: to}, {Tunnel: to, Mapped: true}},
		IPv4:      forward.Channel{Source: here, Group: netip.MustParseAddr("232.0.1.0")},
		Treatment: forward.Treatment{MaxBitrate: 1e12, Burst: time.Minute},
	})
	l.plan = l.port.NewPlan(version, []Exit{exit, exit})
	return l
}

func firstVersion(b forward.Bearer) *forward.Version {
	none := &forward.Version{State: forward.NewState()}
	return none.Next(b)
}

func TestAPacketAllocatesNothing(t *testing.T) {
	l := newLoop(t)
	check.OK(t, l.port.Set(l.plan))
	const burst = 10
	packet := voice(1)
	packets := bytes.Repeat(packet, burst)
	segments := netlab.Segments(len(packet))
	buffer := make([]byte, 2048)
	allocations := testing.AllocsPerRun(200, func() {
		_, _, err := l.sender.WriteMsgUDPAddrPort(packets, segments, netip.AddrPort{})
		for n := 0; n < 2*burst && err == nil; n++ {
			_, err = l.receiver.Read(buffer)
		}
		check.OK(t, err)
	})
	check.Equal(t, "allocations for a burst", allocations, 0)
}

func TestWhatAFullBufferLosesIsCounted(t *testing.T) {
	const packets = 100
	l := newLoop(t)
	check.OK(t, unix.SetsockoptInt(l.port.main.fd, unix.SOL_SOCKET, unix.SO_RCVBUF, 8000))
	for range packets {
		check.Must(l.sender.Write(make([]byte, 1000)))
	}
	check.OK(t, l.port.Set(l.plan))
	check.Eventually(t, "each packet is received or counted", func() bool {
		c := l.Counters()
		dropped := c.Dropped[forward.DropReceiveFailed]
		return dropped > 0 && c.Received.Packets+dropped == packets
	})
}

// The datagram wakes the worker, whose epoll_wait then looks at the socket while it is being closed.
func TestAClosedPortCanBeBoundAgainAtOnce(t *testing.T) {
	l := newLoop(t)
	for range 5000 {
		check.OK(t, l.port.Set(l.plan))
		check.Must(l.sender.Write([]byte("wake")))
		check.OK(t, l.port.Close())
		_, err := l.Listen(l.port.number, 0)
		check.OK(t, err)
	}
}

func TestWhatTheKernelDoesNotTakeIsCounted(t *testing.T) {
	l := newLoop(t)
	check.OK(t, l.plan.legs[0].Output.Close())
	s := l.newSender()
	s.replicate(l.plan, 1, [][]byte{[]byte("one"), []byte("two")})
	s.Flush()
	check.Equal(t, "the counters", l.Counters(), forward.Counters{Dropped: forward.Drops{forward.DropSendFailed: 2}})
}

func TestTheOpenPortsAreCountedInTurn(t *testing.T) {
	r := &Relay{ports: make([]Port, 6)}
	for _, i := range []uint16{0, 2, 3} {
		r.ports[i].number = i
		r.ports[i].plan.Store(&Plan{})
	}
	next := func(limit int) (numbers []uint16) {
		for _, port := range r.nextOpenPorts(limit) {
			numbers = append(numbers, port.number)
		}
		return numbers
	}
	check.Equal(t, "the first two", next(2), []uint16{0, 2})
	check.Equal(t, "the next two", next(2), []uint16{3, 0})
	check.Equal(t, "all of them", next(10), []uint16{2, 3, 0})
}
