package e2e

import (
	"fmt"
	"testing"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/tmgimap"
)

// compressedVoiceInACell asks for a bearer with ROHC, in one cell of two SAIs.
func compressedVoiceInACell() mb2.BearerRequest {
	request := lab.VoiceBearer(1, 2)
	request.Cells = []mb2.Cell{{PLMN: check.Must(tmgimap.ParsePLMN("001-01")), ID: 0x1A201}}
	request.ROHC = lab.ROHCRequests()
	return request
}

func TestTsharkReadsSGmb(t *testing.T) {
	r := newNamespaceRig(t)
	need.Program(t, "tshark")
	r.set("targets", "[]")
	lte := check.Must(r.AddLTE(", heartbeat: 1h, radio_frequencies: [5330, 1850]"))
	sgmbTap := startTap(t, r.Gateway, lab.LTELink)
	mb2Tap := startTap(t, r.Gateway, "mb2")
	as := r.startAndConnect()

	bearer := as.activateWith(compressedVoiceInACell())
	r.awaitMetric(r.MSFC, `msfc_sgmb_requests_total{operation="heartbeat",result="success",target="lte"}`, 1)
	as.modify(bearer, mb2.BearerRequest{SAIs: []uint16{3}})
	port := lte.Sessions()[0].Ingress.Port()
	as.deactivate(bearer)
	check.Eventually(t, "the session is stopped", func() bool { return len(lte.Sessions()) == 0 })
	as.activate(4)
	<-check.Must(lte.Terminate(lte.Sessions()[0], false))
	as.expectTermination(mb2.DiagnosticGatewayPermanentError)

	sgmb := captureOf(t, sgmbTap)
	sgmb.expectNone(badDiameter)
	sgmb.expect("diameter",
		`diameter.cmd.code diameter.flags diameter.applicationId
		diameter.MBMS-StartStop-Indication diameter.Result-Code`,
		"257 0x80 0", "257 0x00 0 2001", // Capabilities exchange
		"258 0xc0 16777292 0", "258 0x40 16777292 2001", // Start
		"258 0xc0 16777292 3", "258 0x40 16777292 3 2001", // Heartbeat
		"258 0xc0 16777292 2", "258 0x40 16777292 2001", // Update
		"258 0xc0 16777292 1", "258 0x40 16777292 2001", // Stop
		"258 0xc0 16777292 0", "258 0x40 16777292 2001", // Start
		"275 0xc0 16777292", "275 0x40 16777292 2001") // Termination by the MBMS-GW
	sgmb.expect("diameter.MBMS-HC-Indicator == 1 && gtp.mbms_ses_dur_s == 0 && gtp.mbms_ses_dur_days == 0",
		`diameter.Destination-Host diameter.Re-Auth-Request-Type diameter.3gpp.mbms_service_id
		diameter.MBMS-Flow-Identifier gtp.mbms_sa_code diameter.MBMS-Cell-List diameter.QoS-Class-Identifier
		diameter.Guaranteed-Bitrate-DL diameter.Max-Requested-Bandwidth-DL diameter.Priority-Level
		diameter.3GPP-SGSN-Address.IPv4 diameter.MBMS-Access-Indicator diameter.MBMS-GW-UDP-Port-Indicator
		gtp.time_2_dta_tr`,
		"mbmsgw.example.net 0 0x000100 0001 1,2 000000f1100001a201 65 64000 64000 5 198.19.0.5 1 1 1",
		"mbmsgw.example.net 0 0x000100 0001 3 65 64000 64000 5 198.19.0.5 1 1 1")
	sgmb.expect("diameter.flags.request == 1 && diameter.MBMS-StartStop-Indication == 0",
		"diameter.Feature-List-ID diameter.Feature-List", "1 3")
	ports := sgmb.fields("diameter.MBMS-GW-UDP-Port", "diameter.MBMS-GW-UDP-Port")
	check.Contains(t, fmt.Sprint(ports), fmt.Sprintf("%04x", port))

	captureOf(t, mb2Tap).expect("diameter.Radio-Frequency", "diameter.Radio-Frequency", "1850,5330")
}
