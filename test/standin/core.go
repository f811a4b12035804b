// Package standin is test equipment: an MB-SMF, a NEF, an NRF, an MB-UPF and a radio,
// with just enough of each to judge MSF. It shares no types with the product.
//
// The core is strict by default. It refuses an unknown member or value, and whatever
// TS 29.532 lets a core refuse. [Quirks] has a switch for each way in which a real one differs.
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
	// Lifetime is that of a TMGI; the default is two hours.
	Lifetime time.Duration
	// Tokens makes every MBS request need an access token from the NRF.
	Tokens bool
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
	o       Options
	mux     *http.ServeMux
	client  *http.Transport
	working sync.WaitGroup
	closing chan struct{}

	mu       sync.Mutex
	servers  []*http.Server
	conns    map[net.Conn]bool
	down     bool
	restarts int
	lastPort uint16
	fault    func(operation string) Fault
	calls    map[string]int
	mistakes []string
	root     string
	profiles map[string]Profile
	tokens   map[string]bool
	memory
}

// memory is what a restart loses.
type memory struct {
	tmgis    map[string]*tmgi
	sessions map[int]*Session
	// issued and created count all that there have been.
	issued, created int
	// scatter is where its service IDs start.
	scatter int
}

func newMemory() memory {
	return memory{tmgis: map[string]*tmgi{}, sessions: map[int]*Session{}, scatter: rand.N(1 << 24)}
}

// NewCore returns a core that has no listener yet.
func NewCore(o Options) *Core {
	if o.Lifetime == 0 {
		o.Lifetime = 2 * time.Hour
	}
	c := &Core{
		o: o, closing: make(chan struct{}), conns: map[net.Conn]bool{}, calls: map[string]int{},
		profiles: map[string]Profile{}, tokens: map[string]bool{}, memory: newMemory(),
		client: &http.Transport{DialContext: o.Dial, TLSClientConfig: o.TLS.Clone(), Protocols: http2Only(), DisableKeepAlives: true},
	}
	c.route()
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
	server := &http.Server{Handler: c.mux, Protocols: http2Only(), ErrorLog: log.New(io.Discard, "", 0), HTTP2: &http.HTTP2Config{MaxConcurrentStreams: c.o.MaxStreams}}
	root := "http://" + listener.Addr().String()
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.servers) == 0 {
		listener = tracked{listener, c}
	}
	if c.o.TLS != nil {
		config := c.o.TLS.Clone()
		config.ClientAuth = tls.RequireAndVerifyClientCert
		config.NextProtos = []string{"h2"}
		listener, root = tls.NewListener(listener, config), "https://"+listener.Addr().String()
	}
	c.servers = append(c.servers, server)
	if c.root == "" {
		c.root = root
	}
	c.working.Go(func() { _ = server.Serve(listener) }) // It ends with Close.
	return root
}

type tracked struct {
	net.Listener
	core *Core
}

func (t tracked) Accept() (net.Conn, error) {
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
		_ = conn.Close() // That is all that it is good for.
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
	c.memory, c.restarts = newMemory(), c.restarts+1
	if c.o.KeepsTMGIs {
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
		fault := server.Close()
		if !errors.Is(fault, net.ErrClosed) {
			err = errors.Join(err, fault)
		}
	}
	c.working.Wait()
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
