package standin

import (
	"cmp"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"

	"github.com/msf-gateway/msf/test/netlab"
	"github.com/msf-gateway/msf/test/wire"
)

// SGmb is the application's identifier.
const SGmb = 16777292

// MBMSGW is an LTE MBMS gateway. It speaks SGmb with none of the product's code, gives
// each session a UDP port, and relays what arrives there to an eNB, SYNC and all.
type MBMSGW struct {
	// Name is its Origin-Host, and Addr where it takes SGmb.
	Name string
	Addr netip.AddrPort

	host       *netlab.Host
	enb        netip.AddrPort
	goroutines sync.WaitGroup

	mu       sync.Mutex
	quirks   MBMSQuirks
	listener net.Listener
	// conns holds the Origin-Host of each connection, once it is known.
	conns    map[net.Conn]string
	counter  uint32
	serial   uint32
	sessions map[string]*mbmsSession
	requests []MBMSRequest
	waiting  map[uint32]chan wire.Message
	accepted int
}

// MBMSQuirks are the ways in which an [MBMSGW] can misbehave.
type MBMSQuirks struct {
	// Refuse gives a Result-Code for requests, by MBMS-StartStop-Indication.
	Refuse map[uint32]uint32
	// Mute carries out requests, but answers none; Deaf does neither.
	Mute, Deaf bool
	// NoCounter sends no Restart-Counter, and NoPort no MBMS-GW-UDP-Port.
	NoCounter, NoPort bool
	// NoRestart refuses to start a session that it has.
	NoRestart bool
}

// NewMBMSGW starts one. With port 0 it chooses its own, and without an eNB it drops the media.
func NewMBMSGW(name string, host *netlab.Host, addr, enb netip.AddrPort) (*MBMSGW, error) {
	g := &MBMSGW{
		Name: name, Addr: addr, host: host, enb: enb, counter: 1,
		conns: map[net.Conn]string{}, sessions: map[string]*mbmsSession{}, waiting: map[uint32]chan wire.Message{},
	}
	return g, g.Reconnect()
}

// Reconnect takes connections again.
func (g *MBMSGW) Reconnect() error {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.host.Do(func() error {
		listener, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(g.Addr))
		if err != nil {
			return err
		}
		g.listener = listener
		if g.Addr.Port() == 0 {
			g.Addr = netip.MustParseAddrPort(listener.Addr().String())
		}
		g.goroutines.Go(func() {
			for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
				g.goroutines.Go(func() { g.serve(listener, conn) })
			}
		})
		return nil
	})
}

// Disconnect ends SGmb until [MBMSGW.Reconnect]. The sessions go on.
func (g *MBMSGW) Disconnect() {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.listener != nil {
		_ = g.listener.Close()
		g.listener = nil // Nothing more can be done about it.
	}
	for conn := range g.conns {
		_ = conn.Close() // Its reader may have done so.
	}
	clear(g.conns)
}

// Crash disconnects, loses the sessions, and raises the Restart-Counter.
func (g *MBMSGW) Crash() {
	g.Disconnect()
	g.Forget()
}

// Forget is [MBMSGW.Crash] behind a front end that keeps the connections.
func (g *MBMSGW) Forget() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.counter++
	for id := range g.sessions {
		g.drop(id)
	}
}

// Close ends all its work.
func (g *MBMSGW) Close() error {
	g.Crash()
	g.goroutines.Wait()
	return nil
}

// Behave sets the quirks.
func (g *MBMSGW) Behave(q MBMSQuirks) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.quirks = q
}

// Connections counts all that it has ever accepted.
func (g *MBMSGW) Connections() int {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.accepted
}

// Requests returns all that it has had, but for heartbeats.
func (g *MBMSGW) Requests() []MBMSRequest {
	g.mu.Lock()
	defer g.mu.Unlock()
	return slices.Clone(g.requests)
}

// Sessions returns the last start or update of each, by TMGI and flow.
func (g *MBMSGW) Sessions() (all []MBMSRequest) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for s := range maps.Values(g.sessions) {
		all = append(all, s.MBMSRequest)
	}
	slices.SortFunc(all, func(a, b MBMSRequest) int { return cmp.Compare(a.Bearer(), b.Bearer()) })
	return all
}

func (g *MBMSGW) serve(listener net.Listener, conn net.Conn) {
	defer conn.Close()
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.listener != listener {
		return
	}
	g.conns[conn] = ""
	g.accepted++
	defer delete(g.conns, conn)
	for {
		g.mu.Unlock()
		m, err := wire.Read(conn)
		g.mu.Lock()
		_, open := g.conns[conn]
		if err != nil || !open {
			return
		}
		if answer, answered := g.handle(conn, m); answered {
			_, _ = conn.Write(answer.Bytes()) // The next read fails too.
		}
	}
}

func (g *MBMSGW) handle(conn net.Conn, m wire.Message) (answer wire.Message, answered bool) {
	switch {
	case m.Flags&wire.Request == 0:
		waiting := g.waiting[m.HopByHop]
		if waiting != nil {
			delete(g.waiting, m.HopByHop)
			waiting <- m
		}
		return answer, false
	case m.Command == 257:
		g.conns[conn] = string(m.Get(264))
		m.Flags, m.AVPs = 0, slices.Concat(wire.Base(268, wire.Number(2001)), wire.Capabilities(g.Name), wire.Base(260, wire.Base(266, wire.Number(wire.Vendor)), wire.Base(258, wire.Number(SGmb))))
		return m, true
	case m.Command != 258:
		return m.Answer(g.Name, 2001), true
	case g.quirks.Deaf:
		return answer, false
	}
	result, avps := g.reAuth(m)
	return m.Answer(g.Name, result, avps, g.counterAVP()), !g.quirks.Mute
}

func (g *MBMSGW) counterAVP() wire.AVPs {
	if g.quirks.NoCounter {
		return nil
	}
	return wire.AVP(932, 0x80, wire.Number(g.counter))
}

// Ask sends a request to a BM-SC, and returns where its answer will be.
func (g *MBMSGW) Ask(bmsc string, command uint32, session string, avps ...wire.AVPs) (<-chan wire.Message, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.serial++
	m := wire.Message{Flags: wire.Request | wire.Proxiable, Command: command, Application: SGmb, HopByHop: g.serial, EndToEnd: g.serial, AVPs: slices.Concat(
		wire.Base(263, wire.AVPs(session)), wire.Origin(g.Name), wire.Base(283, wire.AVPs("example.net")), wire.Base(293, wire.AVPs(bmsc)),
		wire.Base(258, wire.Number(SGmb)), slices.Concat(avps...), g.counterAVP())}
	for conn, host := range g.conns {
		if host == bmsc {
			g.waiting[m.HopByHop] = make(chan wire.Message, 1)
			_, err := conn.Write(m.Bytes())
			return g.waiting[m.HopByHop], err
		}
	}
	return nil, fmt.Errorf("%s is not connected", bmsc)
}

// Terminate ends a session with a Session-Termination-Request to whoever spoke for it last.
func (g *MBMSGW) Terminate(s MBMSRequest, userPlaneFailure bool) (<-chan wire.Message, error) {
	g.mu.Lock()
	g.drop(s.Session)
	g.mu.Unlock()
	avps := wire.Base(295, wire.Number(4))
	if userPlaneFailure {
		avps = append(avps, wire.AVP(933, 0x80, wire.Number(1))...)
	}
	return g.Ask(s.Origin, 275, s.Session, avps)
}
