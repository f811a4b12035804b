package e2e

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/tmgimap"
)

// inACell asks for a compressed bearer in one cell of two SAIs.
func inACell() mb2.BearerRequest {
	request := lab.VoiceBearer(1, 2)
	request.Cells, request.ROHC = []mb2.Cell{{PLMN: check.Must(tmgimap.ParsePLMN("001-01")), ID: 0x1A201}}, lab.ROHCRequests()
	return request
}

func TestErlangAcceptsOurSGmb(t *testing.T) {
	r := newRig(t).set("targets", "[]")
	need.Program(t, "escript")
	site := check.Must(r.WireLTE())
	r.AddTarget(lab.MBMSGWTarget(site, ", timeout: 10s, heartbeat: 1s"))
	output, written, err := os.Pipe()
	check.OK(t, err)
	cmd := exec.CommandContext(t.Context(), "escript", "testdata/mbmsgw.escript", "testdata/sgmb.dia", site.Addr.String())
	cmd.Stdout, cmd.Stderr = written, t.Output()
	gateway := check.Must(site.Start(cmd))
	check.OK(t, written.Close())
	// It compiles its dictionary first, which is slow on a busy machine.
	said := bufio.NewReader(check.Close(t, output))
	t.Cleanup(func() { t.Log(gateway.Wait(), string(check.Must(io.ReadAll(said)))) })
	check.Equal(t, "its first line", check.Must(said.ReadString('\n')), "listening\n")
	s := r.start().connect(as1)
	r.awaitMetric(r.MSFC, `msfc_sgmb_up{target="lte"}`, 1)

	b := check.Must(s.Activate(t.Context(), inACell()))
	check.Must(s.Modify(t.Context(), mb2.BearerRequest{TMGI: b.TMGI, Flow: b.Flow, SAIs: []uint16{3}}))
	s.do(mb2.Request{Allocation: &mb2.Allocation{Refresh: []tmgimap.TMGI{b.TMGI}}})
	r.awaitMetric(r.MSFC, `msfc_sgmb_requests_total{operation="update",result="success",target="lte"}`, 2)
	later := lab.VoiceBearer(4)
	later.TMGI, later.StartTime = b.TMGI, time.Now().Add(30*time.Minute)
	check.OK(t, s.Deactivate(t.Context(), b.TMGI, *check.Must(s.Activate(t.Context(), later)).Flow))
	s.ended(mb2.EventTerminated, mb2.DiagnosticUserPlaneFailure)
	check.OK(t, gateway.Wait())
	check.Contains(t, string(check.Must(io.ReadAll(said))), "all procedures passed")
	r.holds(1, 0)
}

func TestTsharkReadsSGmb(t *testing.T) {
	r := newRig(t).needHosts().set("targets", "[]")
	need.Program(t, "tshark")
	lte := check.Must(r.AddLTE(", radio_frequencies: [5330, 1850]"))
	tap := check.Close(t, check.Must(r.Gateway.Tap(lab.LTELink)))
	mb2Tap := check.Close(t, check.Must(r.Gateway.Tap("mb2")))
	s := r.start().connect(as1)
	b := check.Must(s.Activate(t.Context(), inACell()))
	check.Must(s.Modify(t.Context(), mb2.BearerRequest{TMGI: b.TMGI, Flow: b.Flow, SAIs: []uint16{3}}))
	port := lte.Sessions()[0].Ingress.Port()
	check.OK(t, s.Deactivate(t.Context(), b.TMGI, *b.Flow))
	check.Eventually(t, "the session is stopped", func() bool { return len(lte.Sessions()) == 0 })
	s.up(4)
	<-check.Must(lte.Terminate(lte.Sessions()[0], false))
	s.ended(mb2.EventTerminated, mb2.DiagnosticGatewayPermanentError)

	c := captured(t, tap)
	c.expect("diameter && (_ws.malformed || diameter.avp.code.unknown || diameter.avp.invalid-len)", "frame.number")
	c.expect("diameter", "diameter.cmd.code diameter.flags diameter.applicationId diameter.MBMS-StartStop-Indication diameter.Result-Code",
		"257 0x80 0", "257 0x00 0 2001", "258 0xc0 16777292 3", "258 0x40 16777292 3 2001",
		"258 0xc0 16777292 0", "258 0x40 16777292 2001", "258 0xc0 16777292 2", "258 0x40 16777292 2001", "258 0xc0 16777292 1", "258 0x40 16777292 2001",
		"258 0xc0 16777292 0", "258 0x40 16777292 2001", "275 0xc0 16777292", "275 0x40 16777292 2001")
	c.expect("diameter.MBMS-HC-Indicator == 1 && gtp.mbms_ses_dur_s > 3500 && gtp.mbms_ses_dur_s <= 3600",
		"diameter.Destination-Host diameter.Re-Auth-Request-Type diameter.3gpp.mbms_service_id diameter.MBMS-Flow-Identifier gtp.mbms_sa_code diameter.MBMS-Cell-List "+
			"diameter.QoS-Class-Identifier diameter.Guaranteed-Bitrate-DL diameter.Max-Requested-Bandwidth-DL diameter.Priority-Level "+
			"diameter.3GPP-SGSN-Address.IPv4 diameter.MBMS-Access-Indicator diameter.MBMS-GW-UDP-Port-Indicator gtp.time_2_dta_tr",
		"mbmsgw.example.net 0 0x000100 0001 1,2 000000f1100001a201 65 64000 64000 5 198.19.0.5 1 1 1",
		"mbmsgw.example.net 0 0x000100 0001 3 65 64000 64000 5 198.19.0.5 1 1 1")
	check.Contains(t, fmt.Sprint(c.fields("diameter.MBMS-GW-UDP-Port", "diameter.MBMS-GW-UDP-Port")), fmt.Sprintf("%04x", port))
	captured(t, mb2Tap).expect("diameter.Radio-Frequency", "diameter.Radio-Frequency", "1850,5330")
}
