// Package standin has stand-ins for the networks that MSF talks to: for 5G an MB-SMF, a NEF, an
// NRF, an SCP, an MB-UPF and a radio, and for LTE an MBMS-GW and an eNB. Each does just enough to test
// MSF, and none shares types with the product.
//
// The core is strict by default. It refuses an unknown member or value, and whatever
// TS 29.532 lets a core refuse. [Quirks] has a switch for each way in which a real one differs.
//
// For 5G, start with core.go. http.go routes each request and injects faults, and tmgis.go,
// sessions.go, events.go and nrf.go carry it out. For LTE, start with mbmsgw.go.
package standin

import (
	"crypto/tls"
	"errors"
	"io"
	"log"
	"maps"
	"math/rand/v2"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"
)

// Options configures a [Core].
type Options struct {
	Quirks
	// UPF takes the media. Without one, tunnels lead to loopback ports where nothing listens.
	UPF *UPF
	// MoreUPFs serve further parts of every area, each by a tunnel of its own. One that is nil is as a missing UPF.
	MoreUPFs []*UPF
	// SubscriptionLifetime, unless 0, is the most that a subscription is granted at a time.
	SubscriptionLifetime time.Duration
	// Lifetime is that of a TMGI; the default is two hours.
	Lifetime time.Duration
	// Tokens makes every MBS request need an access token from the NRF.
	Tokens bool
	// NRFTokens does the same for registration and discovery.
	NRFTokens bool
	// ResourceScopes makes a token for sessions need the scope of that resource too.
	ResourceScopes bool
	// BehindSCP makes it a mistake to send a request directly.
	BehindSCP bool
	// Silent keeps the core from reporting that a broadcast has started.
	Silent bool
	// TLS makes it demand a client certificate, and present its own in notifications.
	TLS *tls.Config
	// MaxStreams limits the requests on one connection, unless it is 0.
	MaxStreams int
	// Dial is how it sends notifications.
	Dial Dialer
	// Observe sees each request.
	Observe func(r *http.Request, body []byte)
}

// Core is the control plane. Each of its listeners serves the MB-SMF, the NEF and the NRF.
type Core struct {
	options    Options
	mux        *http.ServeMux
	client     *http.Transport
	goroutines sync.WaitGroup
	closing    chan struct{}

	mu       sync.Mutex
	servers  []*http.Server
	conns    map[net.Conn]bool
	down     bool
	restarts int
	// lastPort is that of the last tunnel that was made up, for lack of an MB-UPF.
	lastPort uint16
	fault    func(operation string) Fault
	calls    map[string]int
	mistakes []string
	// root is the apiRoot of the first listener.
	root     string
	profiles map[string]Profile
	// tokens has the scopes of each token.
	tokens map[string][]string
	// listed, unless nil, is what the NRF finds in place of this core.
	listed []Profile
	volatileState
}

// volatileState is what a restart loses.
type volatileState struct {
	tmgis    map[string]*allocation
	sessions map[int]*Session
	// issued counts the TMGIs that there have been, and created the sessions.
	issued, created int
	// firstID is where the service IDs start.
	firstID int
}

func newVolatileState() volatileState {
	return volatileState{tmgis: map[string]*allocation{}, sessions: map[int]*Session{}, firstID: rand.N(1 << 24)}
}

// NewCore returns a core that has no listener yet.
func NewCore(options Options) *Core {
	if options.Lifetime == 0 {
		options.Lifetime = 2 * time.Hour
	}
	c := &Core{
		options: options,
		client: &http.Transport{
			DialContext:       options.Dial,
			TLSClientConfig:   options.TLS.Clone(),
			Protocols:         http2Only(),
			DisableKeepAlives: true,
		},
		closing:       make(chan struct{}),
		conns:         map[net.Conn]bool{},
		calls:         map[string]int{},
		profiles:      map[string]Profile{},
		tokens:        map[string][]string{},
		volatileState: newVolatileState(),
	}
	c.addRoutes()
	return c
}

func http2Only() *http.Protocols {
	p := new(http.Protocols)
	p.SetHTTP2(true)
	p.SetUnencryptedHTTP2(true)
	return p
}

// Serve answers on a listener, and returns its URL. The NRF lists the core at the
// first, and only that one's connections end at a restart.
func (c *Core) Serve(listener net.Listener) string {
	server := &http.Server{
		Handler:   c.mux,
		Protocols: http2Only(),
		ErrorLog:  log.New(io.Discard, "", 0),
		HTTP2:     &http.HTTP2Config{MaxConcurrentStreams: c.options.MaxStreams},
	}
	root := "http://" + listener.Addr().String()
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.servers) == 0 {
		listener = trackingListener{Listener: listener, core: c}
	}
	if c.options.TLS != nil {
		config := c.options.TLS.Clone()
		config.ClientAuth = tls.RequireAndVerifyClientCert
		config.NextProtos = []string{"h2"}
		listener = tls.NewListener(listener, config)
		root = "https://" + listener.Addr().String()
	}
	c.servers = append(c.servers, server)
	if c.root == "" {
		c.root = root
	}
	c.goroutines.Go(func() { _ = server.Serve(listener) }) // It ends with Close.
	return root
}

// trackingListener records its connections, so that the core can end them, and refuses them while it is down.
type trackingListener struct {
	net.Listener
	core *Core
}

func (t trackingListener) Accept() (net.Conn, error) {
	for {
		conn, err := t.Listener.Accept()
		if err != nil {
			return nil, err
		}
		t.core.mu.Lock()
		down := t.core.down
		if !down {
			t.core.conns[conn] = true
		}
		t.core.mu.Unlock()
		if !down {
			return conn, nil
		}
		_ = conn.Close() // The client only has to see the connection fail.
	}
}

// Disconnect ends the connections, and forgets nothing.
func (c *Core) Disconnect() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.disconnect()
}

func (c *Core) disconnect() {
	for conn := range c.conns {
		_ = conn.Close() // The peer may have done so.
	}
	clear(c.conns)
}

// SetDown makes the core unreachable, or reachable again.
func (c *Core) SetDown(down bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.down = down
	if down {
		c.disconnect()
	}
}

// Restart ends the connections, and forgets every TMGI and session.
func (c *Core) Restart() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.restart()
}

func (c *Core) restart() {
	c.disconnect()
	for _, s := range c.sessions {
		c.release(s)
	}
	tmgis := c.tmgis
	c.volatileState = newVolatileState()
	c.restarts++
	if c.options.KeepsTMGIs {
		c.tmgis = tmgis
	}
}

// Close stops the core.
func (c *Core) Close() (err error) {
	c.mu.Lock()
	close(c.closing)
	c.restarts++ // So a request that was delayed is not carried out.
	servers := c.servers
	c.mu.Unlock()
	for _, server := range servers {
		closeErr := server.Close()
		if !errors.Is(closeErr, net.ErrClosed) {
			err = errors.Join(err, closeErr)
		}
	}
	c.goroutines.Wait()
	return err
}

// Calls returns how often each operation has been asked for.
func (c *Core) Calls() map[string]int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return maps.Clone(c.calls)
}

// Mistakes lists the requests that no client should have sent.
func (c *Core) Mistakes() []string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.mistakes)
}
