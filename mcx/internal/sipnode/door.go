package sipnode

import (
	"bytes"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/emiago/sipgo/sip"
	"golang.org/x/time/rate"
)

const (
	// maxStrangers is how many connections untrusted hosts may have, each for strangerTime.
	maxStrangers = 64
	strangerTime = 5 * time.Second
	// refusalRate is how many datagrams a second from them are answered.
	refusalRate = 20
)

// door keeps untrusted hosts from using up memory or descriptors, since sipgo remembers
// each source that it has heard from.
type door struct {
	trusted   []netip.Prefix
	log       *slog.Logger
	refusals  *rate.Limiter
	strangers atomic.Int32
	// asked holds the addresses that we have sent datagrams to, and so take responses from.
	asked sync.Map
}

func newDoor(o Options) *door {
	return &door{trusted: o.Trusted, log: o.Log, refusals: rate.NewLimiter(refusalRate, refusalRate)}
}

func hostOf(address string) netip.Addr {
	at, _ := netip.ParseAddrPort(address) // No network holds the zero address.
	return at.Addr().Unmap().WithZone("")
}

func (d *door) trusts(address string) bool {
	host := hostOf(address)
	return slices.ContainsFunc(d.trusted, func(p netip.Prefix) bool { return p.Contains(host) })
}

func (d *door) refuse(request *sip.Request) *sip.Response {
	d.log.Warn("SIP request from a host that is not in sip.trusted", "from", request.Source())
	return respond(request, &Refusal{Forbidden, "this host may not assert identities"})
}

type packetDoor struct {
	*net.UDPConn
	*door
	reading chan struct{}
	once    sync.Once
}

func (p *packetDoor) WriteTo(datagram []byte, to net.Addr) (int, error) {
	if !p.trusts(to.String()) {
		p.asked.Store(hostOf(to.String()), true)
	}
	return p.UDPConn.WriteTo(datagram, to)
}

func (p *packetDoor) ReadFrom(buffer []byte) (int, net.Addr, error) {
	for p.once.Do(func() { close(p.reading) }); ; {
		n, from, err := p.UDPConn.ReadFrom(buffer)
		if err != nil || p.trusts(from.String()) {
			return n, from, err
		}
		_, asked := p.asked.Load(hostOf(from.String()))
		if asked && bytes.HasPrefix(buffer[:n], []byte("SIP/2.0 ")) {
			return n, from, nil
		}
		if !p.refusals.Allow() {
			continue
		}
		message, err := sip.ParseMessage(buffer[:n])
		request, ok := message.(*sip.Request)
		if err == nil && ok && !request.IsAck() {
			request.SetSource(from.String())
			_, _ = p.UDPConn.WriteTo([]byte(p.refuse(request).String()), from) // It is a courtesy.
		}
	}
}

type streamDoor struct {
	net.Listener
	*door
}

func (s *streamDoor) Accept() (net.Conn, error) {
	for {
		conn, err := s.Listener.Accept()
		switch {
		case errors.Is(err, net.ErrClosed):
			return nil, err
		case err != nil:
			// sipgo would stop listening for good, though descriptors come free again.
			s.log.Warn("cannot accept a SIP connection", "error", err)
			time.Sleep(100 * time.Millisecond)
		case s.trusts(conn.RemoteAddr().String()):
			return conn, nil
		case s.strangers.Add(1) > maxStrangers:
			s.strangers.Add(-1)
			_ = conn.Close() // Nothing was written.
		default:
			time.AfterFunc(strangerTime, func() {
				_ = conn.Close() // It may be closed already.
				s.strangers.Add(-1)
			})
			return conn, nil
		}
	}
}
