package e2e

import (
	"bytes"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/standin"
)

var fecRequest = lab.FECRequest(100 * time.Millisecond)

// reaches checks that a handset behind site A hears all that is said, and only in its way.
func (r *rig) reaches(b mb2.BearerResponse, h *lab.Handset) {
	r.Helper()
	const packets = 30
	receiver := check.Must(h.Listen(r.SiteA, lab.TunnelPort))
	defer receiver.Close()
	check.OK(r, r.Talk(r.Context(), b.Address, 0, packets, time.Millisecond))
	check.Eventually(r, "the handset has heard it", func() bool { return h.Reception().Heard == packets && h.FEC == (h.Reception().Packets > packets) })
	got := h.Reception()
	check.Equal(r, "wrong packets, and compression", []bool{got.Wrong > 0, got.HeaderBytes < 40*got.Sources}, []bool{false, h.ROHC})
	time.Sleep(200 * time.Millisecond) // The last block's repair is not for the next handset.
}

func (s *server) protocols(b mb2.BearerResponse, r mb2.BearerRequest) (results []mb2.ProtocolResult) {
	s.Helper()
	r.TMGI = b.TMGI
	r.Flow = b.Flow
	response, err := s.Modify(s.Context(), r)
	check.OK(s, err)
	for _, result := range response.Protocols {
		results = append(results, mb2.ProtocolResult{ROHC: result.ROHC, FEC: result.FEC})
	}
	return results
}

func TestProcessingOnActivationAndModification(t *testing.T) {
	r := newRig(t).tunnelOnly().start()
	as := r.connect(as1)
	b := as.up(1)
	check.Equal(t, "FEC", as.protocols(b, mb2.BearerRequest{FEC: fecRequest}), []mb2.ProtocolResult{{FEC: mb2.FECSuccess}})
	r.reaches(b, &lab.Handset{FEC: true})
	check.Equal(t, "ROHC", as.protocols(b, mb2.BearerRequest{ROHC: lab.ROHCRequests()[:1]}), []mb2.ProtocolResult{{ROHC: mb2.ROHCSuccess}})
	r.reaches(b, &lab.Handset{FEC: true, ROHC: true})

	request := lab.VoiceBearer(1)
	request.ROHC = lab.ROHCRequests()[:1]
	other := check.Must(as.Activate(t.Context(), request))
	check.Equal(t, "the results", other.Protocols, []mb2.ProtocolResult{{Flows: request.ROHC[0].Flows, ROHC: mb2.ROHCSuccess}})
	r.reaches(other, &lab.Handset{ROHC: true})

	r.restart(r.MSFC)
	r.restart(r.MSFU)
	r.holds(2, 2)
	r.reaches(b, &lab.Handset{FEC: true, ROHC: true})
}

func TestRefusedProcessingLeavesTheBearerUp(t *testing.T) {
	r := newRig(t).tunnelOnly().start()
	as := r.connect(as1)
	request := lab.VoiceBearer(1)
	request.FEC = []byte("hello")
	b := check.Must(as.Activate(t.Context(), request))
	check.Equal(t, "bad SDP", b.Protocols, []mb2.ProtocolResult{{FEC: mb2.FECInvalidSDP}})
	changed := func(old, text string) []byte { return bytes.Replace(fecRequest, []byte(old), []byte(text), 1) }
	for want, sdp := range map[mb2.FECResult][]byte{
		mb2.FECNotSupported: changed("encoding-id=1", "encoding-id=6"), mb2.FECResourcesExceeded: changed("time=100", "time=60000"), mb2.FECInvalidSDP: {},
	} {
		check.Equal(t, string(sdp), as.protocols(b, mb2.BearerRequest{FEC: sdp}), []mb2.ProtocolResult{{FEC: want}})
	}
	flows := lab.ROHCRequests()[0].Flows
	check.Equal(t, "ROHC", as.protocols(b, mb2.BearerRequest{ROHC: []mb2.ROHCRequest{
		{Flows: flows, Profile: 0x101}, {Flows: flows, Profile: 0x10001}, {Flows: []string{"deny"}, Profile: 1}, {Flows: slices.Repeat(flows, 33), Profile: 1},
		{Flows: flows, Profile: 1, FullHeaderPeriod: float32(math.Inf(1))}, {Flows: flows, Profile: 1, FullHeaderPeriod: -1},
	}}), []mb2.ProtocolResult{
		{ROHC: mb2.ROHCProfileNotSupported}, {ROHC: mb2.ROHCProfileNotSupported}, {ROHC: mb2.ROHCSystemError}, {ROHC: mb2.ROHCResourcesExceeded},
		{ROHC: mb2.ROHCResourcesExceeded}, {ROHC: mb2.ROHCResourcesExceeded},
	})
	check.Equal(t, "MAX_CID", as.protocols(b, mb2.BearerRequest{ROHC: lab.ROHCRequests()[:1], ROHCMaxCID: new(uint32(16384))}), []mb2.ProtocolResult{{ROHC: mb2.ROHCResourcesExceeded}})
	r.carries(b.Address)
}

func TestProcessingTowardACore(t *testing.T) {
	r := newRig(t).set("tmgi.source", "core", "fec.repair_percent", "50%")
	g := r.withCore(standin.Options{}, "type: mb-smf, direct: true")
	r.AddTarget(`{name: a, type: tunnel, address: "` + r.SiteA.At(lab.TunnelPort).String() + `", sais: 2, fec: false}`)
	as := r.start().connect(as1)
	request := lab.VoiceBearer(1)
	request.FEC, request.ROHC = fecRequest, lab.ROHCRequests()[:1]
	b := check.Must(as.Activate(t.Context(), request))
	check.Equal(t, "no leg compresses", []uint32{uint32(b.Protocols[0].ROHC), uint32(b.Protocols[1].FEC)}, []uint32{uint32(mb2.ROHCNotAuthorized), uint32(mb2.FECSuccess)})
	check.Equal(t, "the rate with repair, and the way through MSF-U", []string{g.Sessions()[0].QoS().Guaranteed, b.Address.Addr().String()}, []string{"112889 bps", r.Gateway.Addr.String()})

	// What was refused does not start by itself on a new leg.
	as.protocols(b, mb2.BearerRequest{SAIs: []uint16{1, 2}})
	r.carries(b.Address)
	check.Eventually(t, "repair packets reach the radio", func() bool { return g.Radio.Received.Load() > 20 })

	direct := as.up(1)
	check.Equal(t, "on a direct bearer", as.protocols(direct, mb2.BearerRequest{FEC: fecRequest}), []mb2.ProtocolResult{{FEC: mb2.FECNotAuthorized}})
	later := as.up(2)
	as.protocols(later, mb2.BearerRequest{FEC: fecRequest})
	check.Equal(t, "the rate after a modification", g.Sessions()[2].QoS().Maximum, "112889 bps")
}
