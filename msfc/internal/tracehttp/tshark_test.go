package tracehttp

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/pcapng"
	"github.com/msf-gateway/msf/internal/trace"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/wire"
)

// The end-to-end test has the common messages. These are the ones that a lab does not give.
func TestTsharkReadsLongMessagesAndOtherTransports(t *testing.T) {
	tshark := need.Program(t, "tshark")
	var tracer trace.Tracer
	file := pcapng.NewFile("")
	session := tracer.Start("", file)

	number := strings.Repeat("1", 1000)
	long := `{"sst":[` + strings.Repeat(number+",", 300) + `1],"cause":"THE_END"}`
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		w.Header().Set("Server", strings.Repeat("long ", 8000))
		_, _ = io.WriteString(w, long) // The client checks it.
	}))
	defer server.Close()
	request := check.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, server.URL, nil))
	response, err := Transport{Base: server.Client().Transport, Tap: tracer.Tap()}.RoundTrip(request)
	check.OK(t, err)
	check.Equal(t, "the client gets the body", string(check.Must(io.ReadAll(response.Body))) == long, true)
	check.OK(t, response.Body.Close())
	tracer.Tap().Record(trace.Packet{
		Time:      time.Now(),
		Protocol:  trace.Diameter,
		Transport: trace.SCTP,
		Local:     netip.MustParseAddrPort("[2001:db8::1]:1"),
		Remote:    netip.MustParseAddrPort("[2001:db8::2]:2"),
		Data:      wire.DWR("as.example.net").Bytes(),
	})
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	session.Run(ended)

	const filter = `_ws.malformed || json.value.string == "THE_END" || (diameter && ipv6.addr == 2001:db8::2)`
	cmd := exec.CommandContext(t.Context(), tshark, "-n", "-r", "-", "-Y", filter,
		"-T", "fields", "-e", "frame.protocols", "-e", "exported_pdu.port_type")
	cmd.Stdin = bytes.NewReader(file.Take())
	check.Equal(t, "tshark", string(check.Must(cmd.Output())), "exported_pdu:http2:json\t2\nexported_pdu:diameter\t1\n")
}
