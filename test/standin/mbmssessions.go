package standin

import (
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/msf-gateway/msf/test/wire"
)

// The values of MBMS-StartStop-Indication.
const (
	MBMSStart = iota
	MBMSStop
	MBMSUpdate
	MBMSHeartbeat
)

// MBMSRequest is a Re-Auth-Request.
type MBMSRequest struct {
	wire.AVPs
	Action          uint32
	Session, Origin string
	// Ingress is where its session takes media, if it has one.
	Ingress netip.AddrPort
}

// Bearer returns the TMGI and the flow, in hex.
func (r MBMSRequest) Bearer() string {
	return fmt.Sprintf("%X/%X", r.Get(avpTMGI), r.Get(avpFlowIdentifier))
}

// SAIs returns the service area.
func (r MBMSRequest) SAIs() (sais []uint16) {
	// One octet with the count is followed by two for each SAI.
	area := r.Get(avpServiceArea)
	for offset := 1; offset+2 <= len(area); offset += 2 {
		sais = append(sais, binary.BigEndian.Uint16(area[offset:]))
	}
	return sais
}

// Duration returns how long the session is to last.
func (r MBMSRequest) Duration() time.Duration {
	// The three octets hold 17 bits of seconds and 7 bits of days.
	packed := append(wire.AVPs{0}, r.Get(avpSessionDuration)...).Number()
	seconds := time.Duration(packed >> 7)
	days := time.Duration(packed & 0x7F)
	return seconds*time.Second + days*24*time.Hour
}

// String gives the action and the area, and says whether it is a re-establishment.
func (r MBMSRequest) String() string {
	text := []string{"start", "stop", "update", "heartbeat"}[r.Action&3]
	if r.Get(avpMBMSFlags).Number()&1 != 0 {
		text = "re" + text
	}
	sais := r.SAIs()
	if sais != nil {
		text += fmt.Sprint(" ", sais)
	}
	return text
}

type mbmsSession struct {
	MBMSRequest
	in     *net.UDPConn
	expiry *time.Timer
}

// reAuth carries out a request, and returns its result and the AVPs of its answer.
func (g *MBMSGW) reAuth(m wire.Message) (uint32, wire.AVPs) {
	r := MBMSRequest{
		AVPs:    m.AVPs,
		Action:  m.Get(avpStartStopIndication).Number(),
		Session: string(m.Get(avpSessionID)),
		Origin:  string(m.Get(avpOriginHost)),
	}
	if r.Action != MBMSHeartbeat {
		g.requests = append(g.requests, r)
	}

	s := g.sessions[r.Session]
	switch {
	case r.lacksAVP():
		return resultMissingAVP, nil
	case g.quirks.Refuse[r.Action] != 0:
		return g.quirks.Refuse[r.Action], nil
	case r.Action == MBMSHeartbeat:
		return resultSuccess, wire.VendorAVP(avpStartStopIndication, wire.Number(MBMSHeartbeat))
	case r.Action == MBMSStart:
		return g.start(r)
	case s == nil:
		return resultUnknownSessionID, nil
	case r.Action == MBMSStop:
		g.drop(r.Session)
	default:
		r.Ingress = s.Ingress
		s.MBMSRequest = r
		s.expiry.Reset(r.Duration())
	}
	return resultSuccess, nil
}

func (r MBMSRequest) lacksAVP() bool {
	required := []uint32{
		avpSessionID, avpOriginHost, avpOriginRealm, avpDestinationRealm, avpDestinationHost,
		avpAuthApplicationID, avpReAuthRequestType, avpStartStopIndication,
	}
	if r.Action == MBMSStart || r.Action == MBMSUpdate {
		required = append(required,
			avpTMGI, avpServiceArea, avpSessionDuration, avpTimeToDataTransfer, avpQoSInformation)
	}
	return slices.ContainsFunc(required, func(code uint32) bool { return r.Get(code) == nil })
}

func (g *MBMSGW) start(r MBMSRequest) (uint32, wire.AVPs) {
	for id, s := range g.sessions {
		mayRestart := id == r.Session && !g.quirks.NoRestart
		if s.Bearer() == r.Bearer() && !mayRestart {
			return resultUnableToComply, nil
		}
	}
	g.drop(r.Session)

	in, err := g.host.ListenUDP(netip.AddrPortFrom(g.Addr.Addr(), 0))
	if err != nil {
		return resultResourcesExceeded, nil
	}
	r.Ingress = netip.MustParseAddrPort(in.LocalAddr().String())
	s := &mbmsSession{MBMSRequest: r, in: in}
	s.expiry = time.AfterFunc(r.Duration(), func() { g.expire(s) })
	g.sessions[r.Session] = s
	g.goroutines.Go(func() { g.relay(in) })
	return resultSuccess, g.ingressAVPs(r.Ingress)
}

// expire ends a session, unless another has replaced it.
func (g *MBMSGW) expire(s *mbmsSession) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.sessions[s.Session] == s {
		g.drop(s.Session)
	}
}

// relay sends a session's media to the eNB, until its socket is closed.
func (g *MBMSGW) relay(in *net.UDPConn) {
	pdu := make([]byte, 1<<16)
	for {
		n, err := in.Read(pdu)
		if err != nil {
			return
		}
		if g.enb.IsValid() {
			_, _ = in.WriteToUDPAddrPort(pdu[:n], g.enb) // A failure shows as a loss at the eNB.
		}
	}
}

func (g *MBMSGW) ingressAVPs(ingress netip.AddrPort) wire.AVPs {
	code := uint32(avpGGSNIPv6Address)
	if ingress.Addr().Is4() {
		code = avpGGSNAddress
	}
	avps := wire.VendorAVP(code, ingress.Addr().AsSlice())
	if g.quirks.NoPort {
		return avps
	}
	port := binary.BigEndian.AppendUint16(nil, ingress.Port())
	return append(avps, wire.AVP(avpGWUDPPort, vendorOnly, port)...)
}

func (g *MBMSGW) drop(id string) {
	s := g.sessions[id]
	if s != nil {
		s.expiry.Stop()
		_ = s.in.Close() // It ends the relay.
		delete(g.sessions, id)
	}
}
