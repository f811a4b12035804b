package e2e

import (
	"bytes"
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/standin"
)

// fecWindow is the longest that a source block of fecRequest stays open.
const fecWindow = 100 * time.Millisecond

var (
	fecRequest = lab.FECRequest(fecWindow)
	// rohcRequest compresses the lab's voice.
	rohcRequest = lab.ROHCRequests()[:1]
)

// expectHeardBy checks that a handset behind site A hears all that is sent, with exactly the
// processing that the handset is set to expect.
func (r *rig) expectHeardBy(handset *lab.Handset, bearer mb2.BearerResponse) {
	r.Helper()
	const (
		packets         = 30
		fullHeaderBytes = 40
	)
	receiver := check.Must(handset.Listen(r.SiteA, lab.TunnelPort))
	defer receiver.Close()
	check.OK(r, r.Talk(r.Context(), bearer.Address, 0, packets, time.Millisecond))
	check.Eventually(r, "the handset has heard it", func() bool {
		got := handset.Reception()
		hasRepairPackets := got.Packets > packets
		return got.Heard == packets && hasRepairPackets == handset.FEC
	})

	got := handset.Reception()
	check.Equal(r, "wrong packets", got.Wrong, 0)
	check.Equal(r, "the headers are compressed", got.HeaderBytes < fullHeaderBytes*got.Sources, handset.ROHC)
	if handset.FEC {
		// The repair packets of the last block must not reach the next handset. Nothing marks the last of them.
		time.Sleep(2 * fecWindow)
	}
}

// expectProtocolResults modifies a bearer, and checks the results for ROHC and FEC without their flows.
func (as *appServer) expectProtocolResults(
	what string, bearer mb2.BearerResponse, change mb2.BearerRequest, want ...mb2.ProtocolResult,
) {
	as.Helper()
	var got []mb2.ProtocolResult
	for _, result := range as.modify(bearer, change).Protocols {
		got = append(got, mb2.ProtocolResult{ROHC: result.ROHC, FEC: result.FEC})
	}
	check.Equal(as, what, got, want)
}

func (as *appServer) expectFECResult(bearer mb2.BearerResponse, sdp []byte, want mb2.FECResult) {
	as.Helper()
	change := mb2.BearerRequest{FEC: sdp}
	as.expectProtocolResults("the result for FEC with\n"+string(sdp), bearer, change, mb2.ProtocolResult{FEC: want})
}

func TestProcessingOnActivationAndModification(t *testing.T) {
	r := newRig(t)
	r.useOnlyTunnel()
	as := r.startAndConnect()
	modified := as.activate(1)
	as.expectFECResult(modified, fecRequest, mb2.FECSuccess)
	r.expectHeardBy(&lab.Handset{FEC: true}, modified)
	addROHC := mb2.BearerRequest{ROHC: rohcRequest}
	as.expectProtocolResults("ROHC", modified, addROHC, mb2.ProtocolResult{ROHC: mb2.ROHCSuccess})
	r.expectHeardBy(&lab.Handset{FEC: true, ROHC: true}, modified)

	request := lab.VoiceBearer(1)
	request.ROHC = rohcRequest
	compressed := as.activateWith(request)
	want := []mb2.ProtocolResult{{Flows: rohcRequest[0].Flows, ROHC: mb2.ROHCSuccess}}
	check.Equal(t, "the results", compressed.Protocols, want)
	r.expectHeardBy(&lab.Handset{ROHC: true}, compressed)

	r.restart(r.MSFC)
	r.restart(r.MSFU)
	r.awaitTMGIsAndBearers(2, 2)
	r.expectHeardBy(&lab.Handset{FEC: true, ROHC: true}, modified)
}

func TestRefusedProcessingLeavesTheBearerUp(t *testing.T) {
	r := newRig(t)
	r.useOnlyTunnel()
	as := r.startAndConnect()
	request := lab.VoiceBearer(1)
	request.FEC = []byte("hello")
	bearer := as.activateWith(request)
	check.Equal(t, "bad SDP", bearer.Protocols, []mb2.ProtocolResult{{FEC: mb2.FECInvalidSDP}})

	editedSDP := func(old, replacement string) []byte {
		return bytes.Replace(fecRequest, []byte(old), []byte(replacement), 1)
	}
	as.expectFECResult(bearer, editedSDP("encoding-id=1", "encoding-id=6"), mb2.FECNotSupported)
	as.expectFECResult(bearer, editedSDP("time=100", "time=60000"), mb2.FECResourcesExceeded)
	as.expectFECResult(bearer, []byte{}, mb2.FECInvalidSDP)

	flows := rohcRequest[0].Flows
	infinite := float32(math.Inf(1))
	cases := []struct {
		request mb2.ROHCRequest
		want    mb2.ROHCResult
	}{
		{mb2.ROHCRequest{Flows: flows, Profile: 0x101}, mb2.ROHCProfileNotSupported},
		{mb2.ROHCRequest{Flows: flows, Profile: 0x10001}, mb2.ROHCProfileNotSupported},
		{mb2.ROHCRequest{Flows: []string{"deny"}, Profile: 1}, mb2.ROHCSystemError},
		{mb2.ROHCRequest{Flows: slices.Repeat(flows, 33), Profile: 1}, mb2.ROHCResourcesExceeded},
		{mb2.ROHCRequest{Flows: flows, Profile: 1, FullHeaderPeriod: infinite}, mb2.ROHCResourcesExceeded},
		{mb2.ROHCRequest{Flows: flows, Profile: 1, FullHeaderPeriod: -1}, mb2.ROHCResourcesExceeded},
	}
	var allAtOnce mb2.BearerRequest
	var want []mb2.ProtocolResult
	for _, test := range cases {
		allAtOnce.ROHC = append(allAtOnce.ROHC, test.request)
		want = append(want, mb2.ProtocolResult{ROHC: test.want})
	}
	as.expectProtocolResults("ROHC", bearer, allAtOnce, want...)

	tooManyContexts := mb2.BearerRequest{ROHC: rohcRequest, ROHCMaxCID: new(uint32(16384))}
	as.expectProtocolResults("MAX_CID", bearer, tooManyContexts, mb2.ProtocolResult{ROHC: mb2.ROHCResourcesExceeded})
	r.expectVoiceAtSiteA(bearer.Address)
}

func TestProcessingTowardACore(t *testing.T) {
	const rateWithRepair = "112889 bps"
	r := newRig(t)
	r.set("tmgi.source", "core")
	r.set("fec.repair_percent", "50%")
	core := r.useOnlyCore(standin.Options{}, "type: mb-smf, direct: true")
	r.AddTarget(fmt.Sprintf(`{name: a, type: tunnel, address: "%s", sais: 2, fec: false}`, r.SiteA.At(lab.TunnelPort)))
	as := r.startAndConnect()

	request := lab.VoiceBearer(1)
	request.FEC = fecRequest
	request.ROHC = rohcRequest
	bearer := as.activateWith(request)
	check.Equal(t, "ROHC, which no leg does", bearer.Protocols[0].ROHC, mb2.ROHCNotAuthorized)
	check.Equal(t, "FEC", bearer.Protocols[1].FEC, mb2.FECSuccess)
	check.Equal(t, "the guaranteed rate", core.Sessions()[0].QoS().Guaranteed, rateWithRepair)
	check.Equal(t, "the address, which must be msfu's", bearer.Address.Addr(), r.Gateway.Addr)

	// What was refused does not start by itself on a new leg.
	as.modify(bearer, mb2.BearerRequest{SAIs: []uint16{1, 2}})
	r.expectVoiceAtSiteA(bearer.Address)
	check.Eventually(t, "repair packets reach the radio", func() bool {
		return core.Radio.Received.Load() > samplePackets
	})

	direct := as.activate(1)
	as.expectFECResult(direct, fecRequest, mb2.FECNotAuthorized)

	throughMSFU := as.activate(2)
	as.modify(throughMSFU, mb2.BearerRequest{FEC: fecRequest})
	check.Equal(t, "the rate after a modification", core.Sessions()[2].QoS().Maximum, rateWithRepair)
}
