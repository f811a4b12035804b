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

// requestTimeout is how long a request waits for its answer, and a peer may keep us from writing.
const requestTimeout = 8 * time.Second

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
	options Options
	agent   *sipgo.UserAgent
	client  *sipgo.Client
	filter  *sourceFilter
	sockets []io.Closer
	serve   []func(*sipgo.Server) error
	// udp is the socket that requests leave from, or nil.
	udp     *filteredUDP
	serving sync.WaitGroup
}

// Listen binds the addresses. Requests wait, and none can be sent, until [Node.Serve].
func Listen(options Options) (*Node, error) {
	n := &Node{options: options, filter: newSourceFilter(options)}
	transports := sip.TransportsConfig{
		TCP: n.newTCPTransport(),
		TLS: &sip.TransportTLS{TransportTCP: n.newTCPTransport()},
	}
	agent, err := sipgo.NewUA(
		sipgo.WithUserAgenTLSConfig(options.TLS),
		sipgo.WithUserAgentTransactionLayerOptions(sip.WithTransactionLayerTerminateOnConnClose()),
		sipgo.WithUserAgentTransportLayerOptions(sip.WithTransportLayerTransports(transports)),
	)
	if err != nil {
		return nil, err
	}
	n.agent = agent

	if err := n.open(); err != nil {
		return nil, errors.Join(fmt.Errorf("sip.listen: %w", err), n.Close())
	}
	return n, nil
}

func (n *Node) newTCPTransport() *sip.TransportTCP {
	return &sip.TransportTCP{
		WriteTimeout: requestTimeout,
		DialerCreate: func(net.Addr) net.Dialer {
			return net.Dialer{Timeout: requestTimeout, LocalAddr: &net.TCPAddr{IP: n.localIP()}}
		},
	}
}

// localIP returns the address that requests leave from. It is nil for a wildcard, which then suits
// both IP versions.
func (n *Node) localIP() net.IP {
	ip := net.ParseIP(n.options.Listen[0].Host)
	if ip.IsUnspecified() {
		return nil
	}
	return ip
}

// open creates the client and the sockets.
func (n *Node) open() (err error) {
	n.client, err = sipgo.NewClient(n.agent, sipgo.WithClientNAT())
	if err != nil {
		return err
	}
	for _, hop := range n.options.Listen {
		if err := n.bind(hop); err != nil {
			return err
		}
	}
	return nil
}

func (n *Node) bind(hop Hop) error {
	at, err := netip.ParseAddrPort(hop.address())
	if err != nil {
		return err
	}
	if hop.Transport == UDP {
		return n.bindUDP(at)
	}

	listener, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(at))
	if err != nil {
		return err
	}
	filtered := &filteredListener{Listener: listener, sourceFilter: n.filter}
	n.sockets = append(n.sockets, listener)
	n.serve = append(n.serve, func(s *sipgo.Server) error {
		if hop.Transport == TCP {
			return s.ServeTCP(filtered)
		}
		return s.ServeTLS(tls.NewListener(filtered, n.serverTLS()))
	})
	return nil
}

func (n *Node) bindUDP(at netip.AddrPort) error {
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(at))
	if err != nil {
		return err
	}
	filtered := &filteredUDP{UDPConn: conn, sourceFilter: n.filter, reading: make(chan struct{})}
	if n.udp == nil {
		n.udp = filtered
	}
	n.sockets = append(n.sockets, conn)
	n.serve = append(n.serve, func(s *sipgo.Server) error { return s.ServeUDP(filtered) })
	return nil
}

func (n *Node) serverTLS() *tls.Config {
	config := n.options.TLS.Clone()
	if config.RootCAs != nil {
		config.ClientAuth = tls.RequireAndVerifyClientCert
		config.ClientCAs = config.RootCAs
	}
	return config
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
			err := serve(server)
			if err != nil && !errors.Is(err, net.ErrClosed) {
				n.options.Log.Error("a SIP listener has stopped", "error", err)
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
