package e2e

import (
	"fmt"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
)

const erlangBMSCHost = "bmsc.example.net"

// erlangBMSC is a run of testdata/bmsc.escript in the place of the gateway.
type erlangBMSC struct {
	*rig
	script *erlangScript
}

func (r *rig) startErlangBMSC(mode string) erlangBMSC {
	script := startErlangScript(r.T, r.Gateway, "bmsc.escript", "testdata/bmsc.dia", r.Gateway.Addr.String(), mode)
	script.expectLine("listening")
	return erlangBMSC{rig: r, script: script}
}

// expectBearerAcrossRestart starts the server, and restarts the BM-SC once the server has its bearer.
func (b erlangBMSC) expectBearerAcrossRestart(server *lab.Daemon) {
	awaitBearerAt := func(port uint16) {
		want := b.Gateway.At(port)
		awaitJSON(b, server, "/api/v1/state", "the bearer is at "+want.String(), func(state lab.ServerState) bool {
			return len(state.Bearers) == 1 && state.Bearers[0].MB2U == want && !state.Bearers[0].Doubtful
		})
	}
	// The BM-SC has neither feature, and takes a request for either as an error.
	server.Set("bearers", "[{name: city, sais: [1], address: 239.1.1.1, bitrate: 512 kbit/s, rohc: true, fec: true}]")
	check.OK(b, server.Start(b.Context()))
	awaitBearerAt(20001)

	b.script.writeLine("restart")
	b.script.expectLine("restored")
	awaitBearerAt(20002)
}

// TS 23.007 17E.2, and TS 29.468 5.6.5.
func TestMSFMCXNoticesARestartByOriginStateID(t *testing.T) {
	r := newNamespaceRig(t)
	server := check.Must(r.AddMCPTT(&lab.Phone{Name: "engine1"})).Server
	r.startErlangBMSC("state").expectBearerAcrossRestart(server)
}

// No connection ends here, and the TMGI is not due for a refresh for 20 minutes.
func TestMSFMCXNoticesARestartBehindAnAgent(t *testing.T) {
	r := newNamespaceRig(t)
	server := check.Must(r.AddMCPTT(&lab.Phone{Name: "engine1"})).Server
	bmsc := r.startErlangBMSC("counter")
	startFreeDiameter(t, r.Lab, freeDiameterPeer(erlangBMSCHost, r.Gateway.Addr))
	server.Set("mb2.connect", fmt.Sprintf(`["tcp://%s"]`, r.AS.At(lab.DiameterPort)))
	server.Set("mb2.destination_host", erlangBMSCHost)
	bmsc.expectBearerAcrossRestart(server)
}
