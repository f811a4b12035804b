//go:build vm

// Package hosts runs the real programs on the hosts that operators have: NICs, bonds, VRFs and
// IPsec. Some of those can crash a kernel, so it runs only in the guests of test/vm.
//
// rig_test.go has the lab and its call, cables_test.go builds the links, and voice_test.go sends
// and counts the packets. The other files are tests.
package hosts

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/guest"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/need"
)

// The ends of the tunnels at the two sites.
const (
	tunnelAtSiteA = "198.51.100.2:6000"
	tunnelAtSiteB = "203.0.113.2:6000"
)

// rig is the lab's hosts without links, and one call. msfu has the default file, and msfc one
// target: a tunnel to site A.
type rig struct {
	*testing.T
	*lab.Lab
	// cables are those in use, by the name of the gateway's end.
	cables map[string]guest.Cable
	bearer mb2.BearerResponse
	// relayAddr, if it is set, is where the AS sends a copy of each packet of [rig.talkDuring].
	relayAddr netip.AddrPort
	// packetsSent counts the packets that the AS has sent.
	packetsSent int
}

func newRig(t *testing.T) *rig {
	need.Met(t, "the virtual machine", guest.Inside())
	binaries := check.Must(lab.BinariesIn(os.Getenv("MSF_BIN_DIR")))
	l, err := lab.New(t.Context(), lab.Options{Binaries: binaries, Unwired: true, Log: t.Output()})
	check.OK(t, err)
	r := &rig{T: t, Lab: l, cables: map[string]guest.Cable{}}
	t.Cleanup(r.cleanUp)
	r.setTargets(tunnelTarget("a", tunnelAtSiteA))
	r.MSFC.Set("pfcp.policing", "false")
	return r
}

// setTargets gives msfc its targets, each in YAML.
func (r *rig) setTargets(targets ...string) {
	r.MSFC.Set("targets", "["+strings.Join(targets, ", ")+"]")
}

func tunnelTarget(name, address string) string {
	return fmt.Sprintf("{name: %s, type: tunnel, address: '%s'}", name, address)
}

func multicastTarget(name, link string) string {
	return fmt.Sprintf("{name: %s, type: multicast, interface: %s}", name, link)
}

// cleanUp leaves the NICs as the next test expects them.
func (r *rig) cleanUp() {
	check.OK(r, r.MSFC.Stop())
	check.OK(r, r.MSFU.Stop())
	if _, err := os.Stat(r.MSFU.ConfigFile()); err == nil {
		r.runMSFU("unload")
	}
	for _, cable := range r.cables {
		check.OK(r, cable.SetPlugged(true))
	}
	check.OK(r, r.Close())
}

// run runs commands on a host, one after the other, and returns their output.
func (r *rig) run(host lab.Node, commands ...string) string {
	r.Helper()
	output, err := host.Run(strings.Join(commands, "\n"))
	check.OK(r, err)
	return output
}

// runMSFU runs a command of msfu on the gateway, which must succeed.
func (r *rig) runMSFU(args ...string) string {
	r.Helper()
	command := fmt.Sprintf("%s %s --config %s", r.Binaries.MSFU, strings.Join(args, " "), r.MSFU.ConfigFile())
	return r.run(r.Gateway, command)
}

// startCall starts the programs and activates a bearer. The AS's link may take a while to work.
func (r *rig) startCall() {
	r.Helper()
	check.OK(r, r.Start(r.Context()))

	var client *mb2.Client
	check.Eventually(r, "the AS is connected", func() bool {
		var err error
		client, err = r.Connect(r.Context(), mb2.ClientOptions{})
		return err == nil
	})
	check.Close(r, client)

	bearer, err := client.Activate(r.Context(), lab.VoiceBearer(1))
	check.OK(r, err)
	r.bearer = bearer
}

// legs returns how the API shows each leg of the call, as "xdp", "socket: WHY" or "down: WHY".
func (r *rig) legs() []string {
	path := fmt.Sprintf("%s/bearers/%s/%d", api.Root, r.bearer.TMGI, *r.bearer.Flow)
	bearer, err := lab.Read[api.Bearer](r.Context(), r.MSFC, path)
	check.OK(r, err)

	var shown []string
	for _, leg := range bearer.Legs {
		switch {
		case leg.Health == api.Down:
			shown = append(shown, "down: "+leg.Why)
		case leg.WhySockets != "":
			shown = append(shown, leg.Engine+": "+leg.WhySockets)
		default:
			shown = append(shown, leg.Engine)
		}
	}
	return shown
}

// awaitLegs waits until what is shown of each leg starts as wanted.
func (r *rig) awaitLegs(want ...string) {
	r.Helper()
	var shown []string
	defer func() {
		if r.Failed() {
			r.Logf("the legs are %q", shown)
		}
	}()
	check.Eventually(r, fmt.Sprintf("the legs are %q", want), func() bool {
		shown = r.legs()
		return slices.EqualFunc(shown, want, strings.HasPrefix)
	})
}

// metric returns the value of one of msfu's series.
func (r *rig) metric(series string) int {
	metrics := check.Must(r.MSFU.Metrics(r.Context()))
	return int(metrics[series])
}

// xdpProgram returns the ID of the XDP program on one of the gateway's links, or 0.
func (r *rig) xdpProgram(link string) uint32 {
	return check.Must(r.Gateway.Netlink.LinkByName(link)).Attrs().Xdp.ProgId
}

// isOldKernel reports whether this is Linux 6.1, which does not tell what a driver can do.
func isOldKernel() bool {
	release := check.Must(exec.CommandContext(context.Background(), "uname", "-r").Output())
	return strings.HasPrefix(string(release), "6.1.")
}
