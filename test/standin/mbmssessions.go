package standin

import (
	"cmp"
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

// Duration returns how long the session is to last, or 0 for no limit.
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
	if r.reestablishes() {
		text = "re" + text
	}
	sais := r.SAIs()
	if sais != nil {
		text += fmt.Sprint(" ", sais)
	}
	return text
}

func (r MBMSRequest) reestablishes() bool { return r.Get(avpMBMSFlags).Number()&1 != 0 }

func mbmsRequestOf(m wire.Message) MBMSRequest {
	return MBMSRequest{
		AVPs:    m.AVPs,
		Action:  m.Get(avpStartStopIndication).Number(),
		Session: string(m.Get(avpSessionID)),
		Origin:  string(m.Get(avpOriginHost)),
	}
}

type mbmsSession struct {
	MBMSRequest
	// bearer is the result of Bearer, which is too slow to call for every session at each start.
	bearer string
	// negotiated means that its start listed features, and features holds the common ones.
	negotiated bool
	features   uint32
	// in is nil with a local user plane, and expiry if the session has no end.
	in     *net.UDPConn
	expiry *time.Timer
}

type delayedStart struct {
	conn    net.Conn
	message wire.Message
}

// AnswerDelayedStarts carries out the starts that it has held back, or refuses them if its quirks say so.
func (g *MBMSGW) AnswerDelayedStarts() {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, start := range g.delayed {
		result, avps := g.reAuth(mbmsRequestOf(start.message))
		answer := g.reAuthAnswer(start.message, result, avps)
		_, _ = start.conn.Write(answer.Bytes()) // If it fails, the next read does too.
	}
	g.delayed = nil
}

// reAuthAnswer puts the results of TS 29.061 clause 17.8 into Experimental-Result.
func (g *MBMSGW) reAuthAnswer(request wire.Message, result uint32, avps wire.AVPs) wire.Message {
	answer := request.Answer(g.Name, result, avps, g.restartCounterAVP())
	isOf3GPP := result%1000 >= 100
	if isOf3GPP {
		vendor := wire.Base(avpVendorID, wire.Number(wire.Vendor))
		code := wire.Base(avpExperimentalResultCode, wire.Number(result))
		experimental := wire.Base(avpExperimentalResult, vendor, code)
		session := wire.Base(avpSessionID, request.Get(avpSessionID))
		answer.AVPs = slices.Concat(session, wire.Origin(g.Name), experimental, g.restartCounterAVP())
	}
	return answer
}

// reAuth carries out a request, and returns its result and the AVPs of its answer.
func (g *MBMSGW) reAuth(r MBMSRequest) (uint32, wire.AVPs) {
	s := g.sessions[r.Session]
	brokenRule := g.brokenRule(r)
	switch {
	case r.lacksAVP():
		return resultMissingAVP, nil
	case brokenRule != "":
		g.violations = append(g.violations, fmt.Sprint(r, ": ", brokenRule))
		return resultInvalidAVPValue, nil
	case g.quirks.Refuse[r.Action] != 0:
		return g.quirks.Refuse[r.Action], nil
	case r.Action == MBMSHeartbeat:
		return resultSuccess, wire.VendorAVP(avpStartStopIndication, wire.Number(MBMSHeartbeat))
	case r.Action == MBMSStart:
		return g.start(r)
	case s == nil && r.Action == MBMSStop:
		return resultStopIndication, nil
	case s == nil:
		return cmp.Or(g.quirks.UnknownSession, resultUnknownSessionID), nil
	case r.Action == MBMSStop:
		g.drop(r.Session)
	default:
		// The duration stays that of the start, since it is not among what an update changes (clause 20.3.2).
		r.Ingress = s.Ingress
		s.MBMSRequest = r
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

// start lets a re-establishment replace the session that a bearer has (TS 23.007 clause 20.2.3.3).
func (g *MBMSGW) start(r MBMSRequest) (uint32, wire.AVPs) {
	bearer := r.Bearer()
	for id, s := range g.sessions {
		if s.bearer != bearer {
			continue
		}
		if !r.reestablishes() || g.quirks.NoRestart {
			return resultUnableToComply, nil
		}
		g.drop(id)
	}
	delete(g.endedSessions, r.Session)

	s := &mbmsSession{MBMSRequest: r, bearer: bearer}
	avps := g.agreeFeatures(s)
	if r.Get(avpLocalM1Information) == nil {
		in, err := g.host.ListenUDP(netip.AddrPortFrom(g.Addr.Addr(), 0))
		if err != nil {
			return resultResourcesExceeded, nil
		}
		s.in = in
		s.Ingress = netip.MustParseAddrPort(in.LocalAddr().String())
		g.goroutines.Go(func() { g.relay(in) })
		avps = append(avps, g.ingressAVPs(s.Ingress)...)
	}
	if r.Duration() != 0 {
		s.expiry = time.AfterFunc(r.Duration(), func() { g.expire(s) })
	}
	g.sessions[r.Session] = s
	return resultSuccess, avps
}

// expire ends a session, unless another has replaced it.
func (g *MBMSGW) expire(s *mbmsSession) {
	g.mu.Lock()
	last := s.MBMSRequest
	isReplaced := g.sessions[last.Session] != s
	g.mu.Unlock()
	if !isReplaced {
		_, _ = g.TimeOut(last) // Without a connection the session ends in silence.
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
	if s == nil {
		return
	}
	if s.expiry != nil {
		s.expiry.Stop()
	}
	if s.in != nil {
		_ = s.in.Close() // It ends the relay.
	}
	delete(g.sessions, id)
	g.endedSessions[id] = true
}
