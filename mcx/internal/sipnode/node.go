package sipnode

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"

	"github.com/msf-gateway/msf/tmgimap"
)

// patience is how long a request waits for its answer, and a peer may keep us from writing.
const patience = 8 * time.Second

// sipgo has these two settings only for the whole process. Send keeps to the rule for
// long messages itself, and sipgo's log would quote whole messages with their keys.
func init() {
	sip.UDPMTUSize = 1 << 16
	sip.SetDefaultLogger(slog.New(slog.DiscardHandler))
}

// Options configures a [Node].
type Options struct {
	// Listen has at least one address. Requests leave from the first one's host.
	Listen []Hop
	// Trusted are the hosts whose asserted identities count. All others get 403.
	Trusted []netip.Prefix
	// TLS has this node's certificate. With RootCAs, clients must show one too.
	TLS *tls.Config
	// Home completes TMGIs that have no PLMN.
	Home tmgimap.PLMN
	Log  *slog.Logger
}

// Node is a SIP user agent.
type Node struct {
	o       Options
	agent   *sipgo.UserAgent
	client  *sipgo.Client
	door    *door
	sockets []io.Closer
	serve   []func(*sipgo.Server) error
	// udp is the socket that requests leave from, or nil.
	udp     *packetDoor
	serving sync.WaitGroup
}

// Listen binds the addresses. Requests wait, and none can be sent, until [Node.Serve].
func Listen(o Options) (n *Node, err error) {
	n = &Node{o: o, door: newDoor(o)}
	stream := func() *sip.TransportTCP {
		return &sip.TransportTCP{WriteTimeout: patience, DialerCreate: func(net.Addr) net.Dialer {
			return net.Dialer{Timeout: patience, LocalAddr: &net.TCPAddr{IP: n.localIP(o.Listen[0])}}
		}}
	}
	n.agent, err = sipgo.NewUA(sipgo.WithUserAgenTLSConfig(o.TLS),
		sipgo.WithUserAgentTransactionLayerOptions(sip.WithTransactionLayerTerminateOnConnClose()),
		sipgo.WithUserAgentTransportLayerOptions(sip.WithTransportLayerTransports(sip.TransportsConfig{TCP: stream(), TLS: &sip.TransportTLS{TransportTCP: stream()}})))
	if err != nil {
		return nil, err
	}
	n.client, err = sipgo.NewClient(n.agent, sipgo.WithClientNAT())
	for i := 0; i < len(o.Listen) && err == nil; i++ {
		err = n.bind(o.Listen[i])
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("sip.listen: %w", err), n.Close())
	}
	return n, nil
}

// localIP returns nil for a wildcard, which then suits both IP versions.
func (*Node) localIP(h Hop) net.IP {
	ip := net.ParseIP(h.Host)
	if !ip.IsUnspecified() {
		return ip
	}
	return nil
}

func (n *Node) bind(h Hop) error {
	at, err := netip.ParseAddrPort(h.address())
	if err != nil {
		return err
	}
	if h.Transport == UDP {
		conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(at))
		if err != nil {
			return err
		}
		guarded := &packetDoor{UDPConn: conn, door: n.door, reading: make(chan struct{})}
		if n.udp == nil {
			n.udp = guarded
		}
		n.sockets, n.serve = append(n.sockets, conn), append(n.serve, func(s *sipgo.Server) error { return s.ServeUDP(guarded) })
		return nil
	}
	tcp, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(at))
	if err != nil {
		return err
	}
	guarded := &streamDoor{tcp, n.door}
	n.sockets, n.serve = append(n.sockets, tcp), append(n.serve, func(s *sipgo.Server) error {
		if h.Transport == TCP {
			return s.ServeTCP(guarded)
		}
		c := n.o.TLS.Clone()
		if c.RootCAs != nil {
			c.ClientAuth = tls.RequireAndVerifyClientCert
			c.ClientCAs = c.RootCAs
		}
		return s.ServeTLS(tls.NewListener(guarded, c))
	})
	return nil
}

// Serve starts giving requests to handle, several at a time. It answers 200 for nil.
func (n *Node) Serve(handle func(Incoming) *Refusal) error {
	server, err := sipgo.NewServer(n.agent)
	if err != nil {
		return err
	}
	server.OnNoRoute(func(request *sip.Request, tx sip.ServerTransaction) {
		if !request.IsAck() {
			_ = tx.Respond(n.answer(request, handle)) // The sender asks again.
		}
	})
	for _, serve := range n.serve {
		n.serving.Go(func() {
			if err := serve(server); err != nil && !errors.Is(err, net.ErrClosed) {
				n.o.Log.Error("a SIP listener has stopped", "error", err)
			}
		})
	}
	if n.udp != nil {
		<-n.udp.reading // Until then sipgo would try to bind that port again to send.
	}
	return nil
}

// Close ends all connections and transactions.
func (n *Node) Close() (err error) {
	for _, socket := range n.sockets {
		err = errors.Join(err, socket.Close())
	}
	n.serving.Wait()
	_ = n.agent.Close() // It complains of connections that their peers have closed.
	return err
}
