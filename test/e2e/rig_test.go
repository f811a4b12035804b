package e2e

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/tmgimap"
)

// The Diameter identities of two application servers and two agents.
const (
	as1  = lab.ASHost
	as2  = "as2.example.net"
	dra  = "dra.example.net"
	dra2 = "dra2.example.net"
)

// Series of metrics that several tests read.
const (
	activeBearers        = `msfc_bearers{state="active"}`
	pendingNotifications = "msfc_pending_notifications"
	sgmbUp               = `msfc_sgmb_up{target="lte"}`
	confirmedCoreLegs    = `msfc_legs{confirmed="true",state="up",target="core"}`
	agentConnected       = `msfc_peer_connected{peer="dra.example.net"}`
)

// tunnelToSiteA is a target, for [rig.set].
const tunnelToSiteA = `{name: a, type: tunnel, address: "$TUNNEL"}`

var unknownTMGI = check.Must(tmgimap.Parse("ABCDEF-001-01"))

// rig is a lab for one test.
type rig struct {
	*testing.T
	*lab.Lab
}

// newRig also marks the test as parallel. The lab is on loopback if it cannot have network namespaces.
func newRig(t *testing.T) *rig {
	t.Parallel()
	return &rig{T: t, Lab: newLab(t, lab.Options{Log: t.Output()})}
}

// newNamespaceRig is newRig for a test that cannot run on loopback.
func newNamespaceRig(t *testing.T) *rig {
	r := newRig(t)
	need.Met(t, "network namespaces", r.Loopback)
	return r
}

func newLab(tb testing.TB, options lab.Options) *lab.Lab {
	options.Binaries = check.Must(lab.BinariesIn(binDir))
	l, err := lab.New(tb.Context(), options)
	check.OK(tb, err)
	tb.Cleanup(func() { check.OK(tb, l.Close()) })
	return l
}

// set gives a key of msfc a value in YAML. In the value, $AS and $GATEWAY stand for the
// addresses of those hosts, and $TUNNEL for the end of the tunnel at site A.
func (r *rig) set(key, value string) {
	addresses := strings.NewReplacer(
		"$AS", r.AS.Addr.String(),
		"$GATEWAY", r.Gateway.Addr.String(),
		"$TUNNEL", r.SiteA.At(lab.TunnelPort).String(),
	)
	r.MSFC.Set(key, addresses.Replace(value))
}

// setList is set for a list, such as that of the targets or the peers.
func (r *rig) setList(key string, items ...string) {
	r.set(key, "["+strings.Join(items, ", ")+"]")
}

// useOnlyTunnel takes the multicast target away, which lets a TMGI have several flows.
func (r *rig) useOnlyTunnel() {
	r.setList("targets", tunnelToSiteA)
}

// start starts msfu and msfc, and waits until both are ready.
func (r *rig) start() {
	r.Helper()
	check.OK(r, r.Start(r.Context()))
}

// restart kills a program if it runs, and starts it.
func (r *rig) restart(daemon *lab.Daemon) {
	r.Helper()
	if daemon.Process != nil {
		check.OK(r, daemon.Kill())
	}
	check.OK(r, daemon.Start(r.Context()))
}

// reload has a program apply its configuration as it is now, and returns what it logs meanwhile.
func (r *rig) reload(daemon *lab.Daemon) string {
	r.Helper()
	log, err := daemon.Reload(r.Context())
	check.OK(r, err)
	return log
}

// expectReloadRefused is reload for a configuration that msfc must not accept.
func (r *rig) expectReloadRefused() string {
	r.Helper()
	log, _ := r.MSFC.Reload(r.Context())
	check.Contains(r, log, "nothing has changed")
	return log
}

func (r *rig) awaitReady(daemon *lab.Daemon) {
	r.Helper()
	check.OK(r, daemon.Await(r.Context(), "/readyz"))
}

func (r *rig) expectEngine(want string) {
	r.Helper()
	check.Equal(r, "the engine", check.Must(r.Engine(r.Context())), want)
}

// poll is [check.Eventually] for a condition that is costly to test, such as one that scrapes the
// metrics or runs msfctl. It pauses for longer than each try takes, which leaves the processors to other tests.
func poll(tb testing.TB, what string, holds func() bool) {
	tb.Helper()
	const longestPause = 500 * time.Millisecond
	check.Eventually(tb, what, func() bool {
		began := time.Now()
		if holds() {
			return true
		}
		time.Sleep(min(4*time.Since(began), longestPause))
		return false
	})
}

// metric returns the value of a series. One with labels counts as 0 until it first appears.
func metric(tb testing.TB, daemon *lab.Daemon, series string) int {
	tb.Helper()
	metrics, err := daemon.Metrics(tb.Context())
	check.OK(tb, err)

	value, found := metrics[series]
	hasLabels := strings.Contains(series, "{")
	if !found && !hasLabels {
		tb.Fatalf("%s has no metric %s", daemon.Name, series)
	}
	return int(value)
}

func (r *rig) awaitMetric(daemon *lab.Daemon, series string, want int) {
	r.Helper()
	poll(r, fmt.Sprint(series, " is ", want), func() bool { return metric(r, daemon, series) == want })
}

// awaitTMGIsAndBearers waits until msfc and msfu hold exactly so many, and no bearer is still ending.
func (r *rig) awaitTMGIsAndBearers(tmgis, bearers int) {
	r.Helper()
	r.awaitMetric(r.MSFC, "msfc_tmgis", tmgis)
	r.awaitMetric(r.MSFC, activeBearers, bearers)
	r.awaitMetric(r.MSFC, `msfc_bearers{state="ending"}`, 0)
	r.awaitMetric(r.MSFU, "msfu_bearers", bearers)
}

// awaitLog waits until a program's log has each part. A line is written some time after the work that it tells of.
func awaitLog(tb testing.TB, daemon *lab.Daemon, parts ...string) {
	tb.Helper()
	for _, part := range parts {
		awaitLogCount(tb, daemon, part, func(count int) bool { return count > 0 })
	}
}

// awaitLogCount waits until the number of times that a program has logged a text is as wanted.
func awaitLogCount(tb testing.TB, daemon *lab.Daemon, text string, wanted func(count int) bool) {
	tb.Helper()
	check.Eventually(tb, "the log has "+text, func() bool { return wanted(strings.Count(daemon.Log(), text)) })
}

func exactly(want int) func(int) bool {
	return func(count int) bool { return count == want }
}

// awaitJSON reads a page of a program's admin endpoint until it is as wanted, and returns it.
func awaitJSON[T any](tb testing.TB, daemon *lab.Daemon, path, what string, wanted func(T) bool) T {
	tb.Helper()
	value, err := lab.Until(tb.Context(), daemon, path, what, wanted)
	check.OK(tb, err)
	return value
}

// awaitNotReady waits until a program's /readyz fails for a reason.
func awaitNotReady(tb testing.TB, daemon *lab.Daemon, reason string) {
	tb.Helper()
	poll(tb, daemon.Name+" is not ready, and says "+reason, func() bool {
		_, err := daemon.Get(tb.Context(), "/readyz")
		return err != nil && strings.Contains(err.Error(), reason)
	})
}

// fillDisk makes every write of a program to a file fail, until freeDisk.
func fillDisk(tb testing.TB, daemon *lab.Daemon) {
	limitFileSize(tb, daemon, 0)
}

func freeDisk(tb testing.TB, daemon *lab.Daemon) {
	limitFileSize(tb, daemon, unix.RLIM_INFINITY)
}

func limitFileSize(tb testing.TB, daemon *lab.Daemon, size uint64) {
	limit := unix.Rlimit{Cur: size, Max: unix.RLIM_INFINITY}
	check.OK(tb, unix.Prlimit(daemon.Process.Pid, unix.RLIMIT_FSIZE, &limit, nil))
}

// runCommand runs a command of a program, such as `msfu unload`, on a host and with the
// daemon's configuration. It returns the output and the exit status.
func runCommand(tb testing.TB, host lab.Node, daemon *lab.Daemon, binary string, args ...string) (string, int) {
	tb.Helper()
	check.OK(tb, daemon.Save())
	ctx, cancel := context.WithTimeout(tb.Context(), check.Timeout)
	defer cancel()

	var output bytes.Buffer
	cmd := exec.CommandContext(ctx, binary, append(args, "--config", daemon.ConfigFile())...)
	cmd.Stdout = &output
	cmd.Stderr = &output
	process, err := host.Start(cmd)
	check.OK(tb, err)
	status := exitStatus(tb, process.Wait())
	return output.String(), status
}

// exitStatus returns the status that the error of a finished program stands for.
func exitStatus(tb testing.TB, err error) int {
	tb.Helper()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		return exit.ExitCode()
	}
	check.OK(tb, err)
	return 0
}

// runMSFU runs a command of msfu, which must end with a status, and returns its output.
func (r *rig) runMSFU(wantStatus int, args ...string) string {
	r.Helper()
	output, status := runCommand(r, r.Gateway, r.MSFU, r.Binaries.MSFU, args...)
	check.Equal(r, "the exit status after\n"+output, status, wantStatus)
	return output
}

// unloadXDP runs `msfu unload`, which must succeed without a word.
func (r *rig) unloadXDP() {
	r.Helper()
	check.Equal(r, "the output of msfu unload", r.runMSFU(0, "unload"), "")
}

// expectStartFails starts a program that must end at once, with some texts at the end of its log.
func expectStartFails(tb testing.TB, daemon *lab.Daemon, parts ...string) {
	tb.Helper()
	err := daemon.Start(tb.Context())
	check.Contains(tb, fmt.Sprint(err), parts...)
	daemon.Process = nil // The lab has nothing to stop.
}

// forEachEngine runs a test once with each engine of msfu, side by side. The programs are not started yet.
func forEachEngine(t *testing.T, test func(t *testing.T, r *rig, engine string)) {
	t.Parallel()
	for _, engine := range []string{"xdp", "socket"} {
		t.Run(engine, func(t *testing.T) {
			r := newNamespaceRig(t)
			r.MSFU.Set("engine", engine)
			test(t, r, engine)
		})
	}
}
