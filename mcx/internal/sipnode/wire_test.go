package sipnode_test

import (
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/msf-gateway/msf/mcx/body"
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
	return s.exchange(s.request(method, content, headers...))
}

func (s *socket) request(method, content string, headers ...string) string {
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
	return fmt.Sprintf("%s %s SIP/2.0\r\n%s\r\n\r\n%s", method, serverIdentity, headerLines, content)
}

// exchange sends text, and returns what comes next.
func (s *socket) exchange(text string) string {
	check.Must(io.WriteString(s, text))
	return s.next()
}

func (s *socket) next() string {
	buffer := make([]byte, 4096)
	n, err := s.Read(buffer)
	check.OK(s, err)
	return string(buffer[:n])
}

func responseTo(request []byte, status int) []byte {
	parsed := check.Must(sip.ParseMessage(request)).(*sip.Request)
	return []byte(sip.NewResponseFromRequest(parsed, status, "Reason", nil).String())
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
		check.Equal(t, "a registration", <-n.got,
			sipnode.Incoming{Registered: ann, Lifetime: 600 * time.Second, CallID: "2", CSeq: 1})
		check.Contains(t, s.ask("REGISTER", "", "m: <sip:core.example>;EXPIRES=00", "Expires: 600"), " 200 OK")
		check.Equal(t, "a deregistration", <-n.got,
			sipnode.Incoming{Registered: ann, Deregister: true, CallID: "3", CSeq: 1})

		check.Contains(t, s.ask("OPTIONS", ""), " 200 OK", "Allow: MESSAGE")
		check.Contains(t, s.ask("SUBSCRIBE", ""), " 405 ", "Allow: MESSAGE")
		check.Contains(t, s.ask("MESSAGE", "hello", "c: text/plain"), " 415 ", "Accept: multipart/mixed")
		check.Contains(t, s.ask("MESSAGE", ""), " 415 ")
		check.Contains(t, s.ask("MESSAGE", report[:40], "c: "+location.MediaType), " 400 ", "location-info")
		long := report + strings.Repeat(" ", 65_000)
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

// RFC 3261 17.2.2 and 18.2.
func TestARepeatedDatagramIsAnsweredButNotTakenAgain(t *testing.T) {
	from := mcxtest.Host()
	n := start(t, mcxtest.Host(), from, nil, sipnode.UDP)
	s := dial(t, sipnode.UDP, from, n.addr)
	request := strings.Replace(s.request("REGISTER", ""), from.String(), "core.example", 1)

	first := s.exchange(request)
	check.Contains(t, first, " 200 OK", ";received="+from.String())
	check.Equal(t, "the second answer", s.exchange(request), first)
	check.Equal(t, "requests taken", len(n.got), 1)
}

func TestTheHeadersOfALocationReport(t *testing.T) {
	peer := netip.AddrPortFrom(mcxtest.Host(), 5060)
	conn := check.Close(t, check.Must(net.ListenUDP("udp", net.UDPAddrFromAddrPort(peer))))
	n := start(t, mcxtest.Host(), peer.Addr(), nil, sipnode.UDP)
	content := check.Must(body.Parse(location.MediaType, []byte(report), mcxtest.Home()))
	m := sipnode.Outgoing{Next: hop(sipnode.UDP, peer.Addr()), From: ann, To: serverIdentity, Body: content}
	result := make(chan error, 1)
	go func() { result <- n.Send(t.Context(), m) }()

	s := &socket{T: t, Conn: conn}
	request := s.next()
	check.Contains(t, request,
		"Via: SIP/2.0/UDP "+n.addr.String()+":5060;branch=z9hG4bK", ";rport\r\n", // RFC 3261 8.1.1
		"Max-Forwards: 70\r\n", "CSeq: 1 MESSAGE\r\n", "Call-ID: ",
		"Accept-Contact: *;+g.3gpp.mcptt;require;explicit\r\n") // TS 24.379 13.3.4.2
	check.Equal(t, "what is sent after T1", s.next(), request)
	check.Must(conn.WriteToUDPAddrPort(responseTo([]byte(request), 200), netip.AddrPortFrom(n.addr, 5060)))
	check.OK(t, <-result)
}
