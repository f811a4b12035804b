package sipnode_test

import (
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/msf-gateway/msf/mcx/internal/mcxtest"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/mcx/location"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
)

const report = `<location-info><Report ReportType="NonEmergency"><CurrentLocation/></Report></location-info>`

// socket is a plain TCP or UDP socket, on which the tests write SIP requests by hand.
type socket struct {
	*testing.T
	net.Conn
	count int
}

func dial(t *testing.T, network string, from, to netip.Addr) *socket {
	dialer := net.Dialer{LocalAddr: net.TCPAddrFromAddrPort(netip.AddrPortFrom(from, 0))}
	if network == sipnode.UDP {
		dialer.LocalAddr = net.UDPAddrFromAddrPort(netip.AddrPortFrom(from, 0))
	}
	conn := check.Must(dialer.DialContext(t.Context(), network, to.String()+":5060"))
	check.Close(t, conn)
	check.OK(t, conn.SetDeadline(time.Now().Add(check.Timeout)))
	return &socket{T: t, Conn: conn}
}

// ask sends a request, with the headers that each needs in their compact forms, and returns the answer.
func (s *socket) ask(method, content string, headers ...string) string {
	s.count++
	transport := strings.ToUpper(s.LocalAddr().Network())
	headers = append(headers,
		fmt.Sprintf("v: SIP/2.0/%s %s;branch=z9hG4bK%d", transport, s.LocalAddr(), s.count),
		"f: <"+ann+">;tag=1",
		"t: <"+ann+">",
		fmt.Sprint("i: ", s.count),
		"CSeq: 1 "+method,
		fmt.Sprint("l: ", len(content)),
	)
	headerLines := strings.Join(headers, "\r\n")
	check.Must(fmt.Fprintf(s, "%s %s SIP/2.0\r\n%s\r\n\r\n%s", method, serverIdentity, headerLines, content))

	buffer := make([]byte, 4096)
	n, err := s.Read(buffer)
	check.OK(s, err)
	return string(buffer[:n])
}

func TestRequestsAsOthersWriteThem(t *testing.T) {
	for _, network := range []string{sipnode.UDP, sipnode.TCP} {
		from := mcxtest.Host()
		n := start(t, mcxtest.Host(), from, nil, network)
		s := dial(t, network, from, n.addr)
		answer := s.ask("MESSAGE", report,
			"c: "+location.MediaType,
			"p-asserted-identity: \"<sip:eve@ims.example>\"\r\n <"+ann+">, <tel:+1555>",
			"P-Preferred-Identity: <sip:bob@ims.example>",
			"P-ASSERTED-SERVICE: URN:urn-7:3gpp-service.ims.icsi.mcptt",
		)
		check.Contains(t, answer, "SIP/2.0 200 OK")
		check.Equal(t, "read", fmt.Sprint((<-n.got).Identities), "["+ann+"]")

		check.Contains(t, s.ask("REGISTER", "", "m: <sip:core.example>", "Expires: 600"), " 200 OK",
			"Contact: <sip:core.example>", "Expires: 600")
		check.Equal(t, "a registration", <-n.got, sipnode.Incoming{Registered: ann})
		check.Contains(t, s.ask("REGISTER", "", "m: <sip:core.example>;EXPIRES=00", "Expires: 600"), " 200 OK")
		check.Equal(t, "a deregistration", <-n.got, sipnode.Incoming{Registered: ann, Deregister: true})

		check.Contains(t, s.ask("OPTIONS", ""), " 200 OK", "Allow: MESSAGE")
		check.Contains(t, s.ask("SUBSCRIBE", ""), " 405 ", "Allow: MESSAGE")
		check.Contains(t, s.ask("MESSAGE", "hello", "c: text/plain"), " 415 ", "Accept: multipart/mixed")
		check.Contains(t, s.ask("MESSAGE", ""), " 415 ")
		check.Contains(t, s.ask("MESSAGE", report[:40], "c: "+location.MediaType), " 400 ", "location-info")
		padding := map[string]int{sipnode.UDP: 30_000, sipnode.TCP: 60_000}
		long := report + strings.Repeat(" ", padding[network])
		check.Contains(t, s.ask("MESSAGE", long, "c: "+location.MediaType), " 200 OK")
		check.Equal(t, "requests taken since", len(n.got), 1)
	}
}

func TestNoiseStopsNoListener(t *testing.T) {
	from := mcxtest.Host()
	n := start(t, mcxtest.Host(), from, nil, sipnode.UDP, sipnode.TCP)
	datagrams := dial(t, sipnode.UDP, from, n.addr)
	stream := dial(t, sipnode.TCP, from, n.addr)
	for seed := range uint64(20) {
		check.Must(datagrams.Write(media.Noise(int(seed)*50, seed)))
	}
	check.Must(datagrams.Write([]byte("MESSAGE " + serverIdentity + " SIP/2.0\r\n\r\n")))
	check.Must(stream.Write([]byte("not SIP\r\n\r\n")))
	check.Equal(t, "the answer to that", check.Must(io.ReadAll(stream)), []byte{})
	for _, network := range []string{sipnode.UDP, sipnode.TCP} {
		check.Contains(t, dial(t, network, from, n.addr).ask("OPTIONS", ""), " 200 OK")
	}
}

func TestUntrustedHostsLeaveRoomForTrustedOnes(t *testing.T) {
	from := mcxtest.Host()
	untrusted := mcxtest.Host()
	n := start(t, mcxtest.Host(), from, nil, sipnode.TCP)

	const maxUntrustedConns = 64
	for range maxUntrustedConns {
		check.Contains(t, dial(t, sipnode.TCP, untrusted, n.addr).ask("OPTIONS", ""), " 403 ")
	}

	oneTooMany := dial(t, sipnode.TCP, untrusted, n.addr)
	check.Equal(t, "what one more connection gets", check.Must(io.ReadAll(oneTooMany)), []byte{})
	check.Contains(t, dial(t, sipnode.TCP, from, n.addr).ask("OPTIONS", ""), " 200 OK")
}
