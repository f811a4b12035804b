package standin

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"

	"github.com/msf-gateway/msf/test/netlab"
	"github.com/msf-gateway/msf/test/wire"
)

// MBMSGW is an LTE MBMS gateway. It speaks SGmb with none of the product's code, gives
// each session a UDP port, and relays what arrives there to an eNB, SYNC and all. It refuses
// the requests that break the rules in mbmsrules.go.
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
	conns          map[net.Conn]string
	restartCounter uint32
	lastHopByHop   uint32
	sessions       map[string]*mbmsSession
	requests       []MBMSRequest
	// endedSessions holds the Session-Ids of the sessions that it has had.
	endedSessions   map[string]bool
	heartbeatAgreed bool
	heartbeats      int
	violations      []string
	// delayed holds the starts that wait for [MBMSGW.AnswerDelayedStarts].
	delayed []delayedStart
	// waiting holds where the answer to each of its own requests goes, by Hop-by-Hop Identifier.
	waiting  map[uint32]chan wire.Message
	accepted int
}

// MBMSQuirks are the ways in which an [MBMSGW] can misbehave.
type MBMSQuirks struct {
	// Refuse gives a result for requests, by MBMS-StartStop-Indication.
	Refuse map[uint32]uint32
	// Mute carries out requests, but answers none; Deaf does neither.
	Mute, Deaf bool
	// IgnoresHeartbeats answers none of them, whatever it has agreed to.
	IgnoresHeartbeats bool
	// NoCounter sends no Restart-Counter, NoStateID no Origin-State-Id, and NoPort no MBMS-GW-UDP-Port.
	NoCounter, NoStateID, NoPort bool
	// CounterInCEA sends the Restart-Counter in the CEA too.
	CounterInCEA bool
	// NoFeatures sends no Supported-Features, and LacksFeatures leaves some bits out of it.
	NoFeatures    bool
	LacksFeatures uint32
	// UnknownSession takes the place of 5002 for an update of a session that it does not have.
	UnknownSession uint32
	// DelaysStarts holds each start back, as if an MME had yet to answer.
	DelaysStarts bool
	// NoRestart refuses to start a session that it has.
	NoRestart bool
}

// NewMBMSGW starts a gateway. With port 0 it chooses its own, and without an eNB it drops the media.
func NewMBMSGW(name string, host *netlab.Host, addr, enb netip.AddrPort) (*MBMSGW, error) {
	g := &MBMSGW{
		Name:           name,
		Addr:           addr,
		host:           host,
		enb:            enb,
		restartCounter: 1,
		conns:          map[net.Conn]string{},
		sessions:       map[string]*mbmsSession{},
		endedSessions:  map[string]bool{},
		waiting:        map[uint32]chan wire.Message{},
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
		g.goroutines.Go(func() { g.accept(listener) })
		return nil
	})
}

// Disconnect ends SGmb until [MBMSGW.Reconnect]. The sessions go on.
func (g *MBMSGW) Disconnect() {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.listener != nil {
		_ = g.listener.Close() // Nothing can be done about a failure.
		g.listener = nil
	}
	for conn := range g.conns {
		_ = conn.Close() // Its reader may have done so.
	}
	clear(g.conns)
}

// Crash disconnects, loses the sessions, and raises the Restart-Counter and the Origin-State-Id.
func (g *MBMSGW) Crash() {
	g.Disconnect()
	g.Forget()
}

// Forget is [MBMSGW.Crash] behind a front end that keeps the connections.
func (g *MBMSGW) Forget() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.restartCounter++
	g.dropAll()
}

// DropSessions ends all sessions in silence, as a gateway does whose BM-SC has been away too long.
func (g *MBMSGW) DropSessions() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.dropAll()
}

func (g *MBMSGW) dropAll() {
	g.delayed = nil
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

// SetQuirks sets the quirks.
func (g *MBMSGW) SetQuirks(q MBMSQuirks) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.quirks = q
}

// Connections counts all the connections that it has accepted.
func (g *MBMSGW) Connections() int {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.accepted
}

// Heartbeats counts the heartbeats that it has received.
func (g *MBMSGW) Heartbeats() int {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.heartbeats
}

// Requests returns all the requests that it has received, except heartbeats.
func (g *MBMSGW) Requests() []MBMSRequest {
	g.mu.Lock()
	defer g.mu.Unlock()
	return slices.Clone(g.requests)
}

// Sessions returns the last start or update of each session, sorted by TMGI and flow.
func (g *MBMSGW) Sessions() (all []MBMSRequest) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, s := range g.sessions {
		all = append(all, s.MBMSRequest)
	}
	slices.SortFunc(all, func(a, b MBMSRequest) int { return cmp.Compare(a.Bearer(), b.Bearer()) })
	return all
}

func (g *MBMSGW) accept(listener net.Listener) {
	for {
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		g.goroutines.Go(func() { g.serve(listener, conn) })
	}
}

// serve handles one connection. It holds g.mu except while it reads.
func (g *MBMSGW) serve(listener net.Listener, conn net.Conn) {
	defer conn.Close()
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.listener != listener {
		return // Disconnect was called after the connection was accepted.
	}
	g.conns[conn] = ""
	g.accepted++
	defer delete(g.conns, conn)

	for {
		g.mu.Unlock()
		message, err := wire.Read(conn)
		g.mu.Lock()
		_, open := g.conns[conn]
		if err != nil || !open {
			return
		}
		if answer, answered := g.handle(conn, message); answered {
			_, _ = conn.Write(answer.Bytes()) // If it fails, the next read does too.
		}
	}
}

func (g *MBMSGW) handle(conn net.Conn, m wire.Message) (answer wire.Message, answered bool) {
	switch {
	case m.Flags&wire.Request == 0:
		if waiting, ok := g.waiting[m.HopByHop]; ok {
			delete(g.waiting, m.HopByHop)
			waiting <- m
		}
		return wire.Message{}, false
	case m.Command == commandCapabilitiesExchange:
		g.conns[conn] = string(m.Get(avpOriginHost))
		return g.capabilitiesAnswer(m), true
	case m.Command != commandReAuth:
		return m.Answer(g.Name, resultSuccess), true
	case g.quirks.Deaf:
		return wire.Message{}, false
	}

	r := mbmsRequestOf(m)
	if r.Action == MBMSHeartbeat {
		g.heartbeats++
	} else {
		g.requests = append(g.requests, r)
	}
	if r.Action == MBMSStart && g.quirks.DelaysStarts {
		g.delayed = append(g.delayed, delayedStart{conn: conn, message: m})
		return wire.Message{}, false
	}
	result, avps := g.reAuth(r)
	isIgnored := r.Action == MBMSHeartbeat && g.quirks.IgnoresHeartbeats
	return g.reAuthAnswer(m, result, avps), !g.quirks.Mute && !isIgnored
}

func (g *MBMSGW) capabilitiesAnswer(request wire.Message) wire.Message {
	result := wire.Base(avpResultCode, wire.Number(resultSuccess))
	application := wire.Base(avpVendorSpecificApplicationID,
		wire.Base(avpVendorID, wire.Number(wire.Vendor)),
		wire.Base(avpAuthApplicationID, wire.Number(SGmb)))
	answer := request
	answer.Flags = 0
	answer.AVPs = slices.Concat(result, wire.Capabilities(g.Name), application)
	if !g.quirks.NoStateID {
		const firstStateID = 1000
		answer.AVPs = append(answer.AVPs, wire.Base(avpOriginStateID, wire.Number(firstStateID+g.restartCounter))...)
	}
	if g.quirks.CounterInCEA {
		answer.AVPs = append(answer.AVPs, g.restartCounterAVP()...)
	}
	return answer
}

func (g *MBMSGW) restartCounterAVP() wire.AVPs {
	if g.quirks.NoCounter {
		return nil
	}
	return wire.AVP(avpRestartCounter, vendorOnly, wire.Number(g.restartCounter))
}

// Ask sends a request to a BM-SC, and returns a channel for its answer.
func (g *MBMSGW) Ask(bmsc string, command uint32, session string, avps ...wire.AVPs) (<-chan wire.Message, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.lastHopByHop++
	request := wire.Message{
		Flags:       wire.Request | wire.Proxiable,
		Command:     command,
		Application: SGmb,
		HopByHop:    g.lastHopByHop,
		EndToEnd:    g.lastHopByHop,
		AVPs: slices.Concat(
			wire.Base(avpSessionID, wire.AVPs(session)),
			wire.Origin(g.Name),
			wire.Base(avpDestinationRealm, wire.AVPs("example.net")),
			wire.Base(avpDestinationHost, wire.AVPs(bmsc)),
			wire.Base(avpAuthApplicationID, wire.Number(SGmb)),
			slices.Concat(avps...),
			g.restartCounterAVP()),
	}
	for conn, host := range g.conns {
		if host != bmsc {
			continue
		}
		answer := make(chan wire.Message, 1)
		g.waiting[request.HopByHop] = answer
		_, err := conn.Write(request.Bytes())
		return answer, err
	}
	return nil, fmt.Errorf("%s is not connected", bmsc)
}

// Terminate ends a session with a Session-Termination-Request to the BM-SC that last started or updated it.
func (g *MBMSGW) Terminate(s MBMSRequest, userPlaneFailure bool) (<-chan wire.Message, error) {
	if userPlaneFailure {
		return g.terminate(s, causeLinkBroken, wire.AVP(avpDiagnosticInfo, vendorOnly, wire.Number(1)))
	}
	return g.terminate(s, causeAdministrative, nil)
}

// TimeOut is [MBMSGW.Terminate] for a session whose duration has run out.
func (g *MBMSGW) TimeOut(s MBMSRequest) (<-chan wire.Message, error) {
	return g.terminate(s, causeSessionTimeout, nil)
}

func (g *MBMSGW) terminate(s MBMSRequest, cause uint32, diagnostic wire.AVPs) (<-chan wire.Message, error) {
	g.mu.Lock()
	g.drop(s.Session)
	g.mu.Unlock()
	causeAVP := wire.Base(avpTerminationCause, wire.Number(cause))
	return g.Ask(s.Origin, commandSessionTermination, s.Session, causeAVP, diagnostic)
}
