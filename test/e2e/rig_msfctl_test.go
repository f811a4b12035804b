package e2e

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
)

var repeatedSpaces = regexp.MustCompile(` +`)

// ctlRun is a finished run of msfctl.
type ctlRun struct {
	stdout string
	// err includes the standard error, if msfctl failed.
	err error
}

func newCtlRun(stdout string, err error) ctlRun {
	return ctlRun{stdout: stdout, err: err}
}

// expectStatus checks the exit status, and returns all that was printed, with single spaces between columns.
func (run ctlRun) expectStatus(tb testing.TB, want int) string {
	tb.Helper()
	output := run.stdout
	if run.err != nil {
		output += run.err.Error()
	}
	status := exitStatus(tb, run.err)
	if status != want {
		tb.Fatalf("exit status %d, want %d:\n%s", status, want, output)
	}
	return repeatedSpaces.ReplaceAllString(output, " ")
}

// msfctl runs a command line against an msfc, and returns the output as [ctlRun.expectStatus] does.
func msfctl(tb testing.TB, msfc *lab.Daemon, wantStatus int, line string) string {
	tb.Helper()
	run := newCtlRun(msfc.Ctl(tb.Context(), strings.Fields(line)...))
	return run.expectStatus(tb, wantStatus)
}

func (r *rig) msfctl(wantStatus int, line string) string {
	r.Helper()
	return msfctl(r, r.MSFC, wantStatus, line)
}

// awaitMSFCtl runs a command line until its output has all the parts.
func (r *rig) awaitMSFCtl(line string, parts ...string) {
	r.Helper()
	poll(r, fmt.Sprintf("msfctl %s shows %q", line, parts), func() bool {
		output := r.msfctl(0, line)
		r.Log(output)
		isMissing := func(part string) bool { return !strings.Contains(output, part) }
		return !slices.ContainsFunc(parts, isMissing)
	})
}

// msfctlMB2 runs `msfctl mb2` as as1, on the host of the AS.
func (r *rig) msfctlMB2(wantStatus int, args ...string) string {
	r.Helper()
	gateway := "tcp://" + r.Gateway.At(lab.DiameterPort).String()
	common := []string{"mb2", "--connect", gateway, "--origin-host", as1, "--from", r.AS.Addr.String()}
	run := newCtlRun(r.Binaries.CtlOn(r.Context(), r.AS.Host, append(common, args...)...))
	return run.expectStatus(r, wantStatus)
}

// list returns what a command of msfctl lists.
func list[T any](tb testing.TB, msfc *lab.Daemon, args ...string) []T {
	tb.Helper()
	items, err := lab.CtlJSON[[]T](tb.Context(), msfc, args...)
	check.OK(tb, err)
	return items
}

// firstBearer returns the first that msfctl lists.
func (r *rig) firstBearer() api.Bearer {
	r.Helper()
	return list[api.Bearer](r, r.MSFC, "bearers")[0]
}

// awaitLegs waits until the first bearer has exactly these legs. Each is written as NETWORK:SAIS:STATE.
func (r *rig) awaitLegs(want ...string) {
	r.Helper()
	poll(r, fmt.Sprint("msfctl shows the legs ", want), func() bool {
		var legs []string
		for _, leg := range r.firstBearer().Legs {
			legs = append(legs, fmt.Sprint(leg.Network, ":", leg.SAIRanges, ":", leg.State))
		}
		return slices.Equal(legs, want)
	})
}
