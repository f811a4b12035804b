package udpport_test

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/msf-gateway/msf/mcx/internal/mcxtest"
	"github.com/msf-gateway/msf/mcx/internal/udpport"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/netlab"
)

func TestMain(m *testing.M) { os.Exit(netlab.Isolate(m.Run)) }

func TestAbsentHostsHoldUpNoOther(t *testing.T) {
	link := mcxtest.NewLink(t)
	cases := map[string]struct{ at, living, firstAbsent netip.Addr }{
		"IPv4":             {link.Near, link.Far, link.FirstAbsent},
		"IPv6":             {link.Near6, link.Far6, link.FirstAbsent6},
		"a wildcard":       {netip.IPv4Unspecified(), link.Far, link.FirstAbsent},
		"an absent router": {link.Near, link.Far, link.FirstBehindAbsentRouter},
	}
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			port := check.Close(t, check.Must(udpport.Listen(netip.AddrPortFrom(c.at, 0))))
			living := netip.AddrPortFrom(c.living, 7100)
			receiver := check.Close(t, check.Must(link.Peer.ListenUDP(living)))
			check.OK(t, receiver.SetDeadline(time.Now().Add(check.Timeout)))
			// A write that waits is ended by this, and fails.
			defer time.AfterFunc(check.Timeout, func() { _ = port.Close() }).Stop()

			buffer := make([]byte, 100)
			for packet := range 400 {
				voice := fmt.Append(nil, "packet ", packet)
				absent := c.firstAbsent
				for range 40 {
					check.OK(t, port.Write(voice, netip.AddrPortFrom(absent, 7100)))
					absent = absent.Next()
				}
				check.OK(t, port.Write(voice, living))
				n, from, err := receiver.ReadFromUDPAddrPort(buffer)
				check.OK(t, err)
				check.Equal(t, "what is heard", buffer[:n], voice)
				check.Equal(t, "its source port", from.Port(), port.Addr().Port())
				expectReceives(t, link, port, from)
			}
		})
	}
}

// expectReceives sends from a new source port, by which the kernel would choose among the port's sockets.
func expectReceives(t *testing.T, link *mcxtest.Link, port *udpport.Port, at netip.AddrPort) {
	t.Helper()
	sender := check.Must(link.Peer.Dial(t.Context(), "udp", at.String()))
	defer sender.Close()
	check.Must(sender.Write([]byte("answer")))
	buffer := make([]byte, 100)
	n, from, err := port.Read(buffer)
	check.OK(t, err)
	check.Equal(t, "what is read", string(buffer[:n])+" "+from.String(), "answer "+sender.LocalAddr().String())
}

func TestAPortHasOneOwner(t *testing.T) {
	port := check.Close(t, check.Must(udpport.Listen(netip.AddrPortFrom(mcxtest.Host(), 0))))
	_, err := udpport.Listen(port.Addr())
	check.Is(t, "a second owner", err, syscall.EADDRINUSE)
	_, err = udpport.Listen(netip.AddrPortFrom(netip.IPv4Unspecified(), port.Addr().Port()))
	check.Is(t, "an owner of all addresses", err, syscall.EADDRINUSE)

	check.OK(t, port.Close())
	check.Is(t, "a write after Close", port.Write(nil, port.Addr()), net.ErrClosed)
	check.Close(t, check.Must(udpport.Listen(port.Addr())))
}

func TestAbsentHostsDoNotUseUpTheDescriptors(t *testing.T) {
	link := mcxtest.NewLink(t)
	var usual syscall.Rlimit
	check.OK(t, syscall.Getrlimit(syscall.RLIMIT_NOFILE, &usual))
	check.OK(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: 40, Max: usual.Max}))
	defer func() { check.OK(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &usual)) }()
	port := check.Close(t, check.Must(udpport.Listen(netip.AddrPortFrom(link.Near, 0))))

	var err error
	absent := link.FirstAbsent
	for range 50 {
		for range 200 {
			err = port.Write(make([]byte, 1400), netip.AddrPortFrom(absent, 7100))
		}
		absent = absent.Next()
	}
	check.Equal(t, "the limit is named", strings.Contains(fmt.Sprint(err), "10 sockets are full"), true)
	check.Close(t, check.Must(os.Open(os.DevNull)))
}
