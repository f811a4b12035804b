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
func (r MBMSRequest) Bearer() string { return fmt.Sprintf("%X/%X", r.Get(900), r.Get(920)) }

// SAIs returns the service area.
func (r MBMSRequest) SAIs() (sais []uint16) {
	for area := r.Get(903); len(area) >= 3; area = area[2:] {
		sais = append(sais, binary.BigEndian.Uint16(area[1:]))
	}
	return sais
}

// Duration returns how long the session is to last.
func (r MBMSRequest) Duration() time.Duration {
	packed := time.Duration(append(wire.AVPs{0}, r.Get(904)...).Number())
	return packed>>7*time.Second + packed&0x7F*24*time.Hour
}

// String gives the action and the area, and says whether it is a re-establishment.
func (r MBMSRequest) String() string {
	text := []string{"start", "stop", "update", "heartbeat"}[r.Action&3]
	if r.Get(931).Number()&1 != 0 {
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
	r := MBMSRequest{AVPs: m.AVPs, Action: m.Get(902).Number(), Session: string(m.Get(263)), Origin: string(m.Get(264))}
	if r.Action != MBMSHeartbeat {
		g.requests = append(g.requests, r)
	}
	needs := []uint32{263, 264, 296, 283, 293, 258, 285, 902}
	if r.Action == MBMSStart || r.Action == MBMSUpdate {
		needs = append(needs, 900, 903, 904, 911, 1016)
	}
	s := g.sessions[r.Session]
	switch {
	case slices.ContainsFunc(needs, func(code uint32) bool { return m.Get(code) == nil }):
		return 5005, nil
	case g.quirks.Refuse[r.Action] != 0:
		return g.quirks.Refuse[r.Action], nil
	case r.Action == MBMSHeartbeat:
		return 2001, wire.Own(902, wire.Number(MBMSHeartbeat))
	case r.Action == MBMSStart:
		return g.start(r)
	case s == nil:
		return 5002, nil
	case r.Action == MBMSStop:
		g.drop(r.Session)
	default:
		r.Ingress = s.Ingress
		s.MBMSRequest = r
		s.expiry.Reset(r.Duration())
	}
	return 2001, nil
}

func (g *MBMSGW) start(r MBMSRequest) (uint32, wire.AVPs) {
	for id, s := range g.sessions {
		if s.Bearer() == r.Bearer() && (id != r.Session || g.quirks.NoRestart) {
			return 5012, nil
		}
	}
	g.drop(r.Session)
	in, err := g.host.ListenUDP(netip.AddrPortFrom(g.Addr.Addr(), 0))
	if err != nil {
		return 5006, nil
	}
	r.Ingress = netip.MustParseAddrPort(in.LocalAddr().String())
	s := &mbmsSession{MBMSRequest: r, in: in}
	g.sessions[r.Session], s.expiry = s, time.AfterFunc(r.Duration(), func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		if g.sessions[r.Session] == s {
			g.drop(r.Session)
		}
	})
	g.goroutines.Go(func() {
		for pdu := make([]byte, 1<<16); ; {
			n, err := in.Read(pdu)
			if err != nil {
				return
			}
			if g.enb.IsValid() {
				_, _ = in.WriteToUDPAddrPort(pdu[:n], g.enb) // The eNB is the judge.
			}
		}
	})
	code := uint32(917)
	if r.Ingress.Addr().Is4() {
		code = 916
	}
	avps := wire.Own(code, r.Ingress.Addr().AsSlice())
	if !g.quirks.NoPort {
		avps = append(avps, wire.AVP(927, 0x80, wire.Number(uint32(r.Ingress.Port()))[2:])...)
	}
	return 2001, avps
}

func (g *MBMSGW) drop(id string) {
	s := g.sessions[id]
	if s != nil {
		s.expiry.Stop()
		_ = s.in.Close() // It ends the relay.
		delete(g.sessions, id)
	}
}
