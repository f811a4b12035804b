package mb2server

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/msf-gateway/msf/internal/certs"
	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/internal/trace"
	"github.com/msf-gateway/msf/msfc/internal/fecsdp"
	"github.com/msf-gateway/msf/msfc/mb2"
)

const (
	// maxMessage holds a request with over thirty of the longest cell lists.
	maxMessage = 1 << 20
	// requestTimeout bounds the work on one request. Operations that it cuts off fail.
	requestTimeout = 30 * time.Second
	// drainTimeout is how long a shutdown waits for the requests under way.
	drainTimeout = 5 * time.Second
)

// Peer is an AS or an agent.
type Peer struct {
	diameter.Peer
	Agent bool
	// Expected means that its absence is an alarm. See [Server.ProbeExpected].
	Expected bool
	// Via lists the agents that may carry the AS's requests.
	Via []string
	// MaxRate limits requests per second, unless it is 0.
	MaxRate int
	// ExtendedEvents allows what came after Release 12: the result "activation
	// ongoing", the events of an activation, diagnostics and DRMP.
	ExtendedEvents bool
}

// Options configures a [Server].
type Options struct {
	diameter.Identity
	// Epoch is the Restart-Counter and the Origin-State-Id.
	Epoch    uint32
	Peers    []Peer
	TLS      *tls.Config
	Watchdog time.Duration
	// Heartbeat is the silence after which an AS is asked for a sign of life, or 0 for never.
	Heartbeat time.Duration
	// PathFailure is the absence after which an AS loses its TMGIs, or 0 for never.
	PathFailure time.Duration
	// RefuseSecured refuses a bearer that asks for MB2-U security, which is
	// otherwise told that it has none.
	RefuseSecured bool
	SDP           fecsdp.Options
	// Leader is set in a cluster. It names the other msfc that leads, if one does.
	Leader func() (host string, uris []string)
	// StandbyBusy has a standby say that it is too busy, for peers that follow no redirect.
	StandbyBusy bool
	// Refused, if set, is told of each activation and modification that is refused. It must not block.
	Refused func(Refusal)
	// Certificates, if set, is told of the certificates of the peers.
	Certificates *certs.Seen
	Log          *slog.Logger
	// Tap, if set, takes the Diameter messages for traces.
	Tap *trace.Tap
}

// Server answers the configured peers.
type Server struct {
	// These are the options that Reconfigure cannot change. The others are in currentSettings.
	identity diameter.Identity
	epoch    uint32
	leader   func() (host string, uris []string)
	refused  func(Refusal)
	log      *slog.Logger

	currentSettings atomic.Pointer[settings]
	local           *diameter.Local
	node            *diameter.Node
	queue           *queue
	answers         *answerCache
	// term is nil while this msfc does not lead.
	term      atomic.Pointer[Term]
	metrics   metrics
	notifiers sync.WaitGroup
	// connected holds the name of each neighbour that has connected during this term.
	connected sync.Map
	// probers belongs to the caller of ProbeExpected.
	probers map[string]*diameter.Prober
}

// New returns a server that is not running yet.
func New(options Options) *Server {
	s := &Server{
		identity: options.Identity,
		epoch:    options.Epoch,
		leader:   options.Leader,
		refused:  options.Refused,
		log:      options.Log,
		local:    diameter.NewLocal(options.Identity, mb2.ApplicationID, options.Epoch),
		queue:    newQueue(defaultLimits()),
		answers:  newAnswerCache(),
		metrics:  newMetrics(),
	}
	s.currentSettings.Store(&settings{})
	refusalBody, _ := s.newAnswer().MarshalBinary() // Only the responses of an answer can be invalid.
	s.node = diameter.NewNode(diameter.NodeOptions{
		Settings: diameter.Settings{
			Local:      s.local,
			MaxMessage: maxMessage,
			Watchdog:   options.Watchdog,
			Handle:     s.receive,
			Dropped:    s.answerDropped,
			Tap:        options.Tap,

			RestartCounter:     &s.epoch,
			RestartInfoChanged: s.noteNeighbour,
			RefusalBodies:      map[uint32][]byte{mb2.CommandAction: refusalBody},
		},
		Certificates: options.Certificates,
		Opened:       s.connectionOpened,
		Log:          options.Log,
	})
	s.Reconfigure(options)
	return s
}

// connectionOpened wakes the notifier of each AS that a new connection leads to.
func (s *Server) connectionOpened(neighbour string) {
	s.connected.Store(neighbour, true)
	conn := s.node.Conn(neighbour)
	if conn != nil {
		s.noteNeighbour(conn)
	}
	for _, as := range s.settings().clients {
		if as.isReachedVia(neighbour) {
			as.wakeNotifier.Notify()
		}
	}
}

func (s *Server) answerDropped(agent, host string) {
	s.log.Warn("answer dropped: the agent reads too slowly; the AS must ask again", "peer", host, "agent", agent)
}

// Run serves until ctx is done. Then it finishes the requests under way, and
// disconnects from its peers.
func (s *Server) Run(ctx context.Context, listeners []net.Listener) {
	var group sync.WaitGroup
	defer group.Wait()
	connected, disconnect := context.WithCancel(context.WithoutCancel(ctx))
	defer disconnect()
	group.Go(func() { s.node.Run(connected, listeners) })

	<-ctx.Done()
	s.queue.close(drainTimeout)
}
