package e2e

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"syscall"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/need"
)

// What the demo prints if all its packets have arrived.
const (
	allAtSiteA     = "100 packets, 100 intact: site A"
	allAtSiteB     = "100 packets, 100 intact: site B"
	allByMulticast = allAtSiteB + ", multicast"
)

func TestDemosAtOnce(t *testing.T) {
	t.Parallel()
	needNamespaces(t)
	call := startMSFLab(t, "demo")
	paused := startMSFLab(t, "demo", "--scenario", "paused")
	sockets := startMSFLab(t, "demo", "--engine", "socket")

	for step := 1; step <= 17; step++ {
		call.awaitOutput(fmt.Sprintf("\n%2d ", step))
	}
	call.expectExit(0,
		"100 intact: the handset", "(10.0.241.16, 232.0.1.0)", allAtSiteA, allByMulticast, "engine      xdp")
	paused.expectExit(0, "SIGSTOP", allAtSiteA, allByMulticast, "engine      xdp")
	sockets.expectExit(0, allAtSiteA, allByMulticast, "engine      socket")
}

func TestDemoWithoutRoot(t *testing.T) {
	t.Parallel()
	one := startMSFLabWithoutRoot(t, "demo")
	other := startMSFLabWithoutRoot(t, "demo")
	one.expectExit(0, "on loopback, with the socket engine and tunnels", allAtSiteA, allAtSiteB, "engine      socket")
	other.expectExit(0, allAtSiteA, allAtSiteB)
}

func TestDemoFailsIfPacketsAreMissing(t *testing.T) {
	t.Parallel()
	run := startMSFLab(t, "demo", "--engine", "socket")
	run.awaitOutput("talk")
	msfu := run.pids()[1]
	check.OK(t, syscall.Kill(msfu, syscall.SIGKILL))
	run.expectExit(1, "of 100 packets arrived intact")
}

func TestDemoCleansUpAfterCtrlC(t *testing.T) {
	t.Parallel()
	run := startMSFLab(t, "demo")
	run.awaitOutput("talk")
	check.OK(t, run.cmd.Process.Signal(os.Interrupt))
	run.expectExit(1, "interrupted")
}

func TestTheMediaDemo(t *testing.T) {
	t.Parallel()
	run := startMSFLab(t, "demo", "--scenario", "media")
	run.expectExit(0, "links that lose 5%", "header bytes saved per packet", "27 packets lost without FEC, and ")
}

func TestTheFailoverDemo(t *testing.T) {
	t.Parallel()
	needNamespaces(t)
	need.Program(t, "etcd")
	run := startMSFLab(t, "demo", "--scenario", "failover")
	run.expectExit(0, "lost        0 packets", "answered again after", "engine      xdp")
}

func TestTheCoordinationDemo(t *testing.T) {
	t.Parallel()
	run := startMSFLab(t, "demo", "--scenario", "coordination")
	run.expectExit(0,
		"opens none", "fire drops it",
		"a private duplicate", "the duplicate is given up", "56000 bit/s are free again")
}

func TestTheMigrationDemo(t *testing.T) {
	expectDemoWithAndWithoutRoot(t, "migration",
		"sessions: 1 on LTE, 0 on 5G", "sessions: 1 on LTE, 1 on 5G", "sessions: 0 on LTE, 1 on 5G",
		"[start [1] stop]", "on some network; 0 lost")
}

func TestTheMCPTTDemo(t *testing.T) {
	expectDemoWithAndWithoutRoot(t, "mcptt",
		"engine1: 0 missed", "engine3: 0 missed", "reports not-listening", "all three drop its announcement")
}

func expectDemoWithAndWithoutRoot(t *testing.T, scenario string, parts ...string) {
	t.Parallel()
	withRoot := startMSFLab(t, "demo", "--scenario", scenario)
	withoutRoot := startMSFLabWithoutRoot(t, "demo", "--scenario", scenario)
	withRoot.expectExit(0, parts...)
	withoutRoot.expectExit(0, parts...)
}

func TestUp(t *testing.T) {
	t.Parallel()
	run := startMSFLab(t, "up")
	run.awaitOutput("Ctrl-C")

	urls := regexp.MustCompile(`http://127\.\S+`).FindAllString(run.output, -1)
	check.Contains(t, httpGet(t, urls[0]), "msfc_user_plane_up")
	check.Contains(t, httpGet(t, urls[1]), "msfu_bearers 0")
	check.Contains(t, httpGet(t, urls[2]), "<title>MSF</title>")

	check.OK(t, run.cmd.Process.Signal(os.Interrupt))
	run.expectExit(0)
}

// httpGet uses no proxy, whatever the environment says.
func httpGet(t *testing.T, url string) string {
	request := check.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil))
	response, err := new(http.Transport).RoundTrip(request)
	check.OK(t, err)
	defer response.Body.Close()
	return string(check.Must(io.ReadAll(response.Body)))
}

func TestBadUsage(t *testing.T) {
	t.Parallel()
	run := startMSFLab(t, "demo", "--scenario", "none")
	run.expectExit(2, `"none" is not one of: call`)
}
