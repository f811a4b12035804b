package mcx

import (
	"io"
	"net/http"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/mcx/internal/mcxtest"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/need"
)

func getFromAdmin(t *testing.T, path string) string {
	request := check.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, "http://127.0.0.1:9866"+path, nil))
	request.Close = true
	response, err := new(http.Transport).RoundTrip(request)
	check.OK(t, err)
	defer response.Body.Close()
	return string(check.Must(io.ReadAll(response.Body)))
}

func TestSIPpAsACoreThatRegistersAUser(t *testing.T) {
	for transport, oneSocket := range map[string]string{"udp": "u1", "tcp": "t1"} {
		t.Run(transport, func(t *testing.T) {
			sipp := need.Program(t, "sipp")
			link := mcxtest.NewLink(t)
			runOnLink(t, link, serverOnLink+`
  - {id: "sip:engine1@mc.example", public: "sip:engine1@ims.example.net", media: 198.51.100.2, groups: [fire]}`)
			check.Contains(t, getFromAdmin(t, "/api/v1/state"), `"unicast"`)

			cmd := exec.CommandContext(t.Context(), sipp, link.Near.String()+":5060",
				"-sf", check.Must(filepath.Abs("testdata/register.xml")), "-t", oneSocket, "-i", link.Far.String(),
				"-m", "1", "-nostdin", "-timeout", check.Timeout.String(), "-timeout_error")
			cmd.Stderr = t.Output()
			check.OK(t, check.Must(link.Peer.Start(cmd)).Wait())

			check.Contains(t, getFromAdmin(t, "/metrics"), `msfmcx_unreadable_sip_messages_total{reason="malformed"} 1`)
			check.Eventually(t, "the registration has run out", func() bool {
				return strings.Contains(getFromAdmin(t, "/api/v1/state"), `"none"`)
			})
		})
	}
}
