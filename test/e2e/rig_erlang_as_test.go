package e2e

import (
	"fmt"
	"net/netip"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
)

// erlangAS is an AS on Erlang/OTP's diameter that runs one scenario of the folder testdata/as.
type erlangAS struct{ *erlangScript }

// startScenario runs a scenario as as1, toward msfc.
func (r *rig) startScenario(scenario string) *erlangAS {
	return r.startErlangAS(scenario, as1, r.Gateway.At(lab.DiameterPort))
}

// startErlangAS connects with TLS if it is given the files of a certificate, a key and an authority.
func (r *rig) startErlangAS(scenario, host string, to netip.AddrPort, tlsFiles ...string) *erlangAS {
	args := []string{scenario, host, to.Addr().String(), fmt.Sprint(to.Port())}
	script := startErlangScript(r.T, r.AS, "as.escript", append(args, tlsFiles...)...)
	return &erlangAS{erlangScript: script}
}

// awaitStep waits until the scenario calls as:step, and returns the step's text. The scenario waits for resume.
func (as *erlangAS) awaitStep(name string) string {
	as.t.Helper()
	return as.awaitLine("step " + name + ": ")
}

func (as *erlangAS) resume() { as.writeLine("") }

func (as *erlangAS) expectPassed() {
	as.t.Helper()
	as.awaitLine("the scenario has passed")
	check.OK(as.t, as.process.Wait())
}
