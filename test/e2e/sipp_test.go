package e2e

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/need"
)

// sipp plays one call of a scenario in testdata/sipp. Its result waits for the end, and
// returns what the scenario has logged, with no space between XML's elements.
func (r *rig) sipp(on lab.Node, port uint16, transport, scenario string, args ...string) (result func() string) {
	dir := r.TempDir()
	cmd := exec.CommandContext(r.Context(), need.Program(r, "sipp"), append([]string{
		"-sf", check.Must(filepath.Abs("testdata/sipp/" + scenario + ".xml")), "-t", transport[:1] + "1", "-i", on.Addr.String(), "-p", fmt.Sprint(port),
		"-m", "1", "-nostdin", "-timeout", check.Patience.String(), "-timeout_error", "-trace_logs", "-log_file", "log", "-trace_err", "-error_file", "errors",
	}, args...)...)
	cmd.Dir = dir
	process := check.Must(on.Start(cmd))
	return func() string {
		r.Helper()
		if err := process.Wait(); err != nil {
			why, unread := os.ReadFile(filepath.Join(dir, "errors"))
			r.Fatalf("SIPp with %s: %v\n%s", scenario, errors.Join(err, unread), why)
		}
		return strings.TrimSpace(regexp.MustCompile(`>\s+<`).ReplaceAllString(text(filepath.Join(dir, "log")), "><"))
	}
}

// sippAsks sends a request, with pairs of a keyword and its text.
func (r *rig) sippAsks(from lab.Node, to netip.AddrPort, transport, scenario string, pairs ...string) string {
	r.Helper()
	args := []string{to.String()}
	for i := 0; i < len(pairs); i += 2 {
		args = append(args, "-key", pairs[i], pairs[i+1])
	}
	return r.sipp(from, 5070, transport, scenario, args...)()
}

func element(name string, content ...string) string {
	return "<" + name + ">" + strings.Join(content, "") + "</" + name + ">"
}

func listeningStatus(status, tmgi string) string {
	const name = "mbms-listening-status"
	return element(name, element(name, status), element("general-purpose", fmt.Sprint(status == "listening")), element("TMGI", tmgi))
}

func suspensionStatus(tmgi string) string {
	const name = "mbms-suspension-status"
	return element(name, element(name, "suspending"), element("number-of-reported-bearers", "1"), element("suspended-TMGI", tmgi))
}

func TestSIPpAsTheClient(t *testing.T) {
	for _, transport := range []string{"udp", "tcp"} {
		t.Run(transport, func(t *testing.T) {
			r := newRig(t).needHosts()
			p := &lab.Phone{Name: "engine1", Transport: transport}
			m := check.Must(r.AddMCPTT(p))
			const tmgi, public = "00010000F110", "sip:engine1@ims.example.net"
			announced := r.start().sipp(p.Node, lab.SIPPort, transport, "client")
			check.OK(t, m.Server.Start(t.Context()))
			check.Equal(t, "the announcement", announced(), element("announcement", element("TMGI", tmgi), element("QCI", "65"),
				element("mbms-service-areas", element("mbms-service-area-id", "0001")), element("GPMS", "2"), element("report-suspension", "true")))

			report := func(from, usage string, want ...string) lab.UserState {
				t.Helper()
				check.Contains(t, r.sippAsks(p.Node, r.AS.At(lab.SIPPort), transport, "report", "public", from, "usage", usage), want...)
				return check.Must(m.State(t.Context())).Users[0]
			}
			listens := listeningStatus("listening", strings.ToLower(tmgi))
			report("sip:eve@ims.example.net", listens, "403", "not that of a served user")
			report(public, element("announcement", element("TMGI", tmgi)), "403", "may not announce")
			check.Equal(t, "after refusals", report(public, listeningStatus("listening", "ABCDEF00F110"), "403", "no such TMGI").Listening, nil)
			check.Equal(t, "listening", report(public, listens, "200").Listening, []string{"city"})
			check.Equal(t, "suspending", report(public, suspensionStatus(tmgi), "200").Suspending, []string{"city"})
			check.Equal(t, "not listening", report(public, listeningStatus("not-listening", tmgi), "200").Listening, nil)

			cancelled := r.sipp(p.Node, lab.SIPPort, transport, "client")
			r.reloadWith(m.Server, "bearers", "[]")
			check.Equal(t, "the cancellation", cancelled(), element("announcement", element("TMGI", tmgi)))
		})
	}
}

func TestSIPpAsTheServer(t *testing.T) {
	for _, transport := range []string{"udp", "tcp"} {
		t.Run(transport, func(t *testing.T) {
			r := newRig(t).needHosts()
			p := &lab.Phone{Name: "engine1", Transport: transport}
			check.Must(r.AddMCPTT(p))
			p.Set("sip.direct", "false")
			check.OK(t, p.Start(t.Context()))
			const tmgi = "ABC12300F110"
			announce := func(usage, attribute string) string {
				t.Helper()
				return r.sippAsks(r.AS, p.Node.At(lab.SIPPort), transport, "announce", "usage", usage, "attribute", attribute)
			}
			reports := func(want string, cause func()) {
				t.Helper()
				report := r.sipp(r.AS, lab.SIPPort, transport, "server")
				cause()
				check.Equal(t, "the report", report(), want)
			}
			// Dialect B, with a TMGI in lower case.
			bearer := element("announcement", element("TMGI", strings.ToLower(tmgi)), element("mbms-service-areas", "0100010002")) + element("GPMS", "2")
			check.Contains(t, announce(bearer, "a=keymgmt:mikey AQID"), "488", `"136 authentication of the MIKEY-SAKE I_MESSAGE failed"`)
			reports(listeningStatus("listening", tmgi), func() { check.Equal(t, "the answer", announce(bearer, "a=recvonly"), "200") })
			check.Contains(t, text(fmt.Sprintf("/proc/%d/net/mcfilter", p.Process.Pid)), "radio 0xe8abc123 0x0a00f110")
			reports(suspensionStatus(tmgi), func() { check.OK(t, p.Notice(t.Context(), `{"event": "suspending"}`)) })
			reports(listeningStatus("not-listening", tmgi), func() {
				check.Equal(t, "the answer", announce(element("announcement", element("TMGI", tmgi)), "a=recvonly"), "200")
			})
			check.Equal(t, "announcements", len(check.Must(p.State(t.Context())).Bearers), 0)
		})
	}
}
