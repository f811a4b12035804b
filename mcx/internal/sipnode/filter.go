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
	// maxUntrustedConns is how many connections untrusted hosts may have between them.
	maxUntrustedConns = 64
	// untrustedConnLifetime is how long such a connection stays open, to carry a refusal.
	untrustedConnLifetime = 5 * time.Second
	// refusalRate is how many datagrams a second from untrusted hosts are answered.
	refusalRate      = 20
	acceptRetryDelay = 100 * time.Millisecond
)

// sourceFilter keeps untrusted hosts from using up memory or descriptors, since sipgo remembers
// each source that it has heard from.
type sourceFilter struct {
	trusted        []netip.Prefix
	log            *slog.Logger
	refusals       *rate.Limiter
	untrustedConns atomic.Int32
	// contacted holds the untrusted hosts that we have sent datagrams to, and so take responses from.
	contacted sync.Map
}

func newSourceFilter(options Options) *sourceFilter {
	return &sourceFilter{
		trusted:  options.Trusted,
		log:      options.Log,
		refusals: rate.NewLimiter(refusalRate, refusalRate),
	}
}

func hostOf(address string) netip.Addr {
	at, _ := netip.ParseAddrPort(address) // An error gives the zero address, which is in no network.
	return at.Addr().Unmap().WithZone("")
}

func (f *sourceFilter) trusts(address string) bool {
	host := hostOf(address)
	return slices.ContainsFunc(f.trusted, func(p netip.Prefix) bool { return p.Contains(host) })
}

func (f *sourceFilter) refuse(request *sip.Request) *sip.Response {
	f.log.Warn("SIP request from a host that is not in sip.trusted", "from", request.Source())
	return respond(request, &Refusal{Status: Forbidden, Warning: "this host may not assert identities"})
}

// filteredUDP is a socket that shows sipgo no request from an untrusted host.
type filteredUDP struct {
	*net.UDPConn
	*sourceFilter
	// reading is closed when sipgo first reads.
	reading chan struct{}
	once    sync.Once
}

func (u *filteredUDP) WriteTo(datagram []byte, to net.Addr) (int, error) {
	if !u.trusts(to.String()) {
		u.contacted.Store(hostOf(to.String()), true)
	}
	return u.UDPConn.WriteTo(datagram, to)
}

func (u *filteredUDP) ReadFrom(buffer []byte) (int, net.Addr, error) {
	u.once.Do(func() { close(u.reading) })
	for {
		n, from, err := u.UDPConn.ReadFrom(buffer)
		if err != nil || u.trusts(from.String()) {
			return n, from, err
		}

		_, contacted := u.contacted.Load(hostOf(from.String()))
		isResponse := bytes.HasPrefix(buffer[:n], []byte("SIP/2.0 "))
		if contacted && isResponse {
			return n, from, nil
		}
		if u.refusals.Allow() {
			u.refuseDatagram(buffer[:n], from)
		}
	}
}

func (u *filteredUDP) refuseDatagram(datagram []byte, from net.Addr) {
	message, err := sip.ParseMessage(datagram)
	request, isRequest := message.(*sip.Request)
	if err != nil || !isRequest || request.IsAck() {
		return
	}
	request.SetSource(from.String())
	response := u.refuse(request).String()
	_, _ = u.UDPConn.WriteTo([]byte(response), from) // Nothing depends on the answer.
}

// filteredListener limits the number and the lifetime of connections from untrusted hosts.
type filteredListener struct {
	net.Listener
	*sourceFilter
}

func (l *filteredListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return nil, err
		}
		if err != nil {
			// sipgo would stop listening for good, though descriptors come free again.
			l.log.Warn("cannot accept a SIP connection", "error", err)
			time.Sleep(acceptRetryDelay)
			continue
		}
		if l.trusts(conn.RemoteAddr().String()) {
			return conn, nil
		}

		open := l.untrustedConns.Add(1)
		if open > maxUntrustedConns {
			l.closeUntrusted(conn)
			continue
		}
		time.AfterFunc(untrustedConnLifetime, func() { l.closeUntrusted(conn) })
		return conn, nil
	}
}

func (l *filteredListener) closeUntrusted(conn net.Conn) {
	_ = conn.Close() // It may be closed already.
	l.untrustedConns.Add(-1)
}
