package sipnode

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/msf-gateway/msf/mcx/internal/udpport"
	"github.com/msf-gateway/msf/tmgimap"
)

// sipgo has one log for the whole process, which would quote messages with their keys.
func init() { sip.SetDefaultLogger(slog.New(slog.DiscardHandler)) }

// Options configures a [Node].
type Options struct {
	// Listen has at least one address. A request leaves from the first that suits its IP version.
	Listen []Hop
	// Trusted are the hosts whose asserted identities count. All others get 403.
	Trusted []netip.Prefix
	// TLS returns this node's present certificate, for each new connection. With RootCAs, clients
	// must show one too. The function or its result may be nil.
	TLS func() *tls.Config
	// Home completes TMGIs that have no PLMN.
	Home tmgimap.PLMN
	Log  *slog.Logger
}

// timeouts are fixed, except in tests.
type timeouts struct {
	// answer is how long one server has to answer a request, and to accept a connection.
	answer time.Duration
	// connect is how long a request waits for a connection, if it has another way to go.
	connect time.Duration
	// unacknowledged is how long a peer's TCP may leave data unacknowledged. It is shorter than
	// answer, so that the next request takes a new connection.
	unacknowledged time.Duration
}

// Node is a SIP user agent. sipgo parses its messages and runs the timers of its transactions.
type Node struct {
	options  Options
	timeouts timeouts
	filter   *sourceFilter
	locator  *locator
	failures failures
	// unreadable counts the messages that were dropped, by reason.
	unreadable *prometheus.CounterVec

	// hosts are the addresses of options.Listen.
	hosts     []netip.Addr
	ports     []*udpport.Port
	listeners []listener
	handle    func(Incoming) *Refusal
	// serving is closed once handle is set.
	serving chan struct{}
	work    *workers

	mu sync.Mutex
	// sendingPorts are for requests by UDP if no port in ports suits. They are by their host.
	sendingPorts map[netip.Addr]*udpport.Port
	// connections has those that requests may use, including any that are being made.
	connections map[server]*connection
	// sent and received are the transactions, by sipgo's keys.
	sent     map[string]*sentRequest
	received map[string]*sip.ServerTx
	// awaited counts the requests in sent, by the host that they went to.
	awaited map[netip.Addr]int
}

// Listen binds the addresses. Requests wait, in both directions, until [Node.Serve].
func Listen(options Options) (*Node, error) {
	n := newNode(options)
	for _, hop := range options.Listen {
		if err := n.bind(hop); err != nil {
			return nil, errors.Join(fmt.Errorf("sip.listen: %w", err), n.Close())
		}
	}
	return n, nil
}

func newNode(options Options) *Node {
	unreadable := prometheus.CounterOpts{
		Name: "msfmcx_unreadable_sip_messages_total",
		Help: "SIP messages that were malformed or too big.",
	}
	n := &Node{
		options:      options,
		timeouts:     timeouts{answer: 8 * time.Second, connect: 2 * time.Second, unacknowledged: 5 * time.Second},
		filter:       newSourceFilter(options),
		unreadable:   prometheus.NewCounterVec(unreadable, []string{"reason"}),
		serving:      make(chan struct{}),
		work:         newWorkers(),
		sendingPorts: map[netip.Addr]*udpport.Port{},
		connections:  map[server]*connection{},
		sent:         map[string]*sentRequest{},
		awaited:      map[netip.Addr]int{},
		received:     map[string]*sip.ServerTx{},
	}
	n.locator = newLocator(net.DefaultResolver, n.work)
	return n
}

func (n *Node) bind(hop Hop) error {
	at, err := netip.ParseAddrPort(hop.address())
	if err != nil {
		return err
	}
	n.hosts = append(n.hosts, at.Addr().Unmap())
	if hop.Transport == UDP {
		port, err := udpport.Listen(at)
		if err == nil {
			n.ports = append(n.ports, port)
		}
		return err
	}

	socket, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(at))
	if err == nil {
		n.listeners = append(n.listeners, listener{TCPListener: socket, transport: hop.Transport})
	}
	return err
}

// canReach reports whether a socket that is bound to local can send to remote. Go's wildcards take
// both IP versions.
func canReach(local, remote netip.Addr) bool {
	return local.IsUnspecified() || local.Unmap().Is4() == remote.Is4()
}

// hostFor returns the address that requests to remote leave from.
func (n *Node) hostFor(remote netip.Addr) (netip.Addr, error) {
	for _, host := range n.hosts {
		if canReach(host, remote) {
			return host, nil
		}
	}
	return netip.Addr{}, fmt.Errorf("sip.listen has no address of the IP version of %s", remote)
}

// Serve starts giving requests to handle, several at a time. It answers 200 for nil.
func (n *Node) Serve(handle func(Incoming) *Refusal) error {
	n.handle = handle
	close(n.serving)
	var err error
	for _, port := range n.ports {
		err = errors.Join(err, n.work.start(func(context.Context) { n.readDatagrams(port, n.takeDatagram) }))
	}
	for _, l := range n.listeners {
		err = errors.Join(err, n.work.start(func(ctx context.Context) { n.acceptConnections(ctx, l) }))
	}
	return err
}

// Collector returns the metrics.
func (n *Node) Collector() prometheus.Collector { return n.unreadable }

// Close ends all connections and transactions.
func (n *Node) Close() (err error) {
	n.work.stop()
	for _, l := range n.listeners {
		err = errors.Join(err, l.Close())
	}
	for _, port := range n.ports {
		err = errors.Join(err, port.Close())
	}
	n.work.wait()

	n.mu.Lock()
	received := slices.Collect(maps.Values(n.received))
	n.mu.Unlock()
	for _, tx := range received {
		tx.Terminate()
	}
	return err
}
