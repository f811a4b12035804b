package e2e

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/netlab"
)

// sippRun is SIPp playing one call of a scenario in testdata/sipp.
type sippRun struct {
	*testing.T
	scenario string
	dir      string
	process  *netlab.Process
}

// sippRig is a lab with an MCPTT server and a phone, of which SIPp plays one.
type sippRig struct {
	*rig
	mcptt     *lab.MCPTT
	phone     *lab.Phone
	transport string
}

// forEachSIPTransport runs a test over UDP and over TCP, side by side. No program is started yet.
func forEachSIPTransport(t *testing.T, test func(t *testing.T, r *sippRig)) {
	t.Parallel()
	for _, transport := range []string{"udp", "tcp"} {
		t.Run(transport, func(t *testing.T) {
			r := &sippRig{rig: newNamespaceRig(t), transport: transport}
			r.phone = &lab.Phone{Name: "engine1", Transport: transport}
			r.mcptt = check.Must(r.AddMCPTT(r.phone))
			test(t, r)
		})
	}
}

func (r *sippRig) startSIPp(host lab.Node, port uint16, scenario string, moreArgs ...string) *sippRun {
	oneSocket := map[string]string{"udp": "u1", "tcp": "t1"}
	args := []string{
		"-sf", check.Must(filepath.Abs("testdata/sipp/" + scenario + ".xml")),
		"-t", oneSocket[r.transport], "-i", host.Addr.String(), "-p", fmt.Sprint(port),
		"-m", "1", "-nostdin", "-timeout", check.Timeout.String(), "-timeout_error",
		"-trace_logs", "-log_file", "log", "-trace_err", "-error_file", "errors",
	}
	cmd := exec.CommandContext(r.Context(), need.Program(r, "sipp"), append(args, moreArgs...)...)
	cmd.Dir = r.TempDir()
	return &sippRun{T: r.T, scenario: scenario, dir: cmd.Dir, process: check.Must(host.Start(cmd))}
}

var spaceBetweenElements = regexp.MustCompile(`>\s+<`)

// awaitResult returns what the scenario has logged, with no space between the elements of XML.
func (s *sippRun) awaitResult() string {
	s.Helper()
	if err := s.process.Wait(); err != nil {
		details, readErr := os.ReadFile(filepath.Join(s.dir, "errors"))
		s.Fatalf("SIPp with %s: %v\n%s", s.scenario, errors.Join(err, readErr), details)
	}
	log := readFile(filepath.Join(s.dir, "log"))
	return strings.TrimSpace(spaceBetweenElements.ReplaceAllString(log, "><"))
}

// sendRequest plays a scenario that sends one request, with values for its keywords, and returns the response.
func (r *sippRig) sendRequest(from, to lab.Node, scenario string, keywords map[string]string) string {
	r.Helper()
	const sendingPort = 5070
	args := []string{to.At(lab.SIPPort).String()}
	for keyword, value := range keywords {
		args = append(args, "-key", keyword, value)
	}
	return r.startSIPp(from, sendingPort, scenario, args...).awaitResult()
}

// sendReport has SIPp, as a phone with a public identity, send the server some XML of TS 24.379's MBMS usage info.
func (r *sippRig) sendReport(identity, usageInfo string) string {
	r.Helper()
	return r.sendRequest(r.phone.Node, r.AS, "report", map[string]string{"public": identity, "usage": usageInfo})
}

// sendAnnouncement has SIPp, as the server, send the phone usage info, and SDP with one more attribute.
func (r *sippRig) sendAnnouncement(usageInfo, attribute string) string {
	r.Helper()
	return r.sendRequest(r.AS, r.phone.Node, "announce", map[string]string{"usage": usageInfo, "attribute": attribute})
}

// userOnServer returns what the server knows of the phone.
func (r *sippRig) userOnServer() lab.UserState {
	return check.Must(r.mcptt.State(r.Context())).Users[0]
}

func element(name string, content ...string) string {
	return "<" + name + ">" + strings.Join(content, "") + "</" + name + ">"
}

func listeningStatus(status, tmgi string) string {
	const name = "mbms-listening-status"
	return element(name,
		element(name, status),
		element("general-purpose", fmt.Sprint(status == "listening")),
		element("TMGI", tmgi))
}

func suspensionStatus(tmgi string) string {
	const name = "mbms-suspension-status"
	return element(name,
		element(name, "suspending"),
		element("number-of-reported-bearers", "1"),
		element("suspended-TMGI", tmgi))
}

// cancellation is an announcement with nothing but the TMGI.
func cancellation(tmgi string) string {
	return element("announcement", element("TMGI", tmgi))
}

func TestSIPpAsTheClient(t *testing.T) {
	const (
		tmgi     = "00010000F110"
		identity = "sip:engine1@ims.example.net"
	)
	forEachSIPTransport(t, func(t *testing.T, r *sippRig) {
		r.start()
		client := r.startSIPp(r.phone.Node, lab.SIPPort, "client")
		check.OK(t, r.mcptt.Server.Start(t.Context()))
		check.Equal(t, "the announcement", client.awaitResult(), element("announcement",
			element("TMGI", tmgi),
			element("QCI", "65"),
			element("mbms-service-areas", element("mbms-service-area-id", "0001")),
			element("GPMS", "2"),
			element("report-suspension", "true")))

		listening := listeningStatus("listening", strings.ToLower(tmgi))
		check.Contains(t, r.sendReport("sip:eve@ims.example.net", listening), "403", "not that of a served user")
		check.Contains(t, r.sendReport(identity, cancellation(tmgi)), "403", "may not announce")
		check.Contains(t, r.sendReport(identity, listeningStatus("listening", "ABCDEF00F110")), "200")
		check.Equal(t, "listening, after refusals and an unknown TMGI", r.userOnServer().Listening, nil)

		check.Contains(t, r.sendReport(identity, listening), "200")
		check.Equal(t, "listening", r.userOnServer().Listening, []string{"city"})
		check.Contains(t, r.sendReport(identity, suspensionStatus(tmgi)), "200")
		check.Equal(t, "suspending", r.userOnServer().Suspending, []string{"city"})
		check.Contains(t, r.sendReport(identity, listeningStatus("not-listening", tmgi)), "200")
		check.Equal(t, "listening, at the end", r.userOnServer().Listening, nil)

		client = r.startSIPp(r.phone.Node, lab.SIPPort, "client")
		r.mcptt.Server.Set("bearers", "[]")
		r.reload(r.mcptt.Server)
		check.Equal(t, "the cancellation", client.awaitResult(), cancellation(tmgi))
	})
}

func TestSIPpAsTheServer(t *testing.T) {
	const tmgi = "ABC12300F110"
	// This is dialect B, with a TMGI in lower case.
	announcement := element("announcement",
		element("TMGI", strings.ToLower(tmgi)),
		element("mbms-service-areas", "0100010002"),
	) + element("GPMS", "2")

	forEachSIPTransport(t, func(t *testing.T, r *sippRig) {
		r.phone.Set("sip.direct", "false")
		check.OK(t, r.phone.Start(t.Context()))
		check.Contains(t, r.sendAnnouncement(announcement, "a=keymgmt:mikey AQID"),
			"488", `"136 authentication of the MIKEY-SAKE I_MESSAGE failed"`)

		server := r.startSIPp(r.AS, lab.SIPPort, "server")
		check.Equal(t, "the response", r.sendAnnouncement(announcement, "a=recvonly"), "200")
		check.Equal(t, "the report", server.awaitResult(), listeningStatus("listening", tmgi))
		joinedChannels := readFile(fmt.Sprintf("/proc/%d/net/mcfilter", r.phone.Process.Pid))
		check.Contains(t, joinedChannels, "radio 0xe8abc123 0x0a00f110")

		server = r.startSIPp(r.AS, lab.SIPPort, "server")
		check.OK(t, r.phone.PostEvent(t.Context(), `{"event": "suspending"}`))
		check.Equal(t, "the report", server.awaitResult(), suspensionStatus(tmgi))

		server = r.startSIPp(r.AS, lab.SIPPort, "server")
		check.Equal(t, "the response", r.sendAnnouncement(cancellation(tmgi), "a=recvonly"), "200")
		check.Equal(t, "the report", server.awaitResult(), listeningStatus("not-listening", tmgi))
		check.Equal(t, "announced bearers", len(phoneState(t, r.phone).Bearers), 0)
	})
}
