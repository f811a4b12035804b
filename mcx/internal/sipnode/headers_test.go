package sipnode_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/msf-gateway/msf/mcx/internal/mcxtest"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/test/check"
)

// RFC 3261 8.2.6.2. The first two are the examples of 20.42.
func TestAResponseRepeatsEachFormOfVia(t *testing.T) {
	from := mcxtest.Host()
	n := start(t, mcxtest.Host(), from, nil, sipnode.TCP)
	s := dial(t, sipnode.TCP, from, n.addr)

	cases := []struct{ sent, want string }{
		{
			"SIP/2.0/UDP 192.0.2.1:5060 ;received=192.0.2.207\r\n     ;branch=z9hG4bK77asjd",
			"SIP/2.0/UDP 192.0.2.1:5060;received=" + from.String() + ";branch=z9hG4bK77asjd",
		},
		{
			"SIP / 2.0 / UDP first.example.com: 4000;ttl=16\r\n  ;maddr=224.2.0.1 ;branch=z9hG4bKa7c6a8dlze.1",
			"SIP/2.0/UDP first.example.com:4000;ttl=16;maddr=224.2.0.1;branch=z9hG4bKa7c6a8dlze.1",
		},
		{
			"SIP/2.0/TCP \t[2001:db8::1] : 5060 ; BRANCH = z9hG4bKa",
			"SIP/2.0/TCP [2001:db8::1]:5060;branch=z9hG4bKa",
		},
		{
			`SIP/2.0/TCP a;x="b, \"c\" ; d";branch=z9hG4bKb`,
			`SIP/2.0/TCP a;x="b, \"c\" ; d";branch=z9hG4bKb`,
		},
		{
			"SIP/2.0/TCP a;branch=z9hG4bKc , SIP/2.0/UDP b , SIP/2.0/UDP c;branch=z9hG4bKd",
			"SIP/2.0/UDP b\r\nVia: SIP/2.0/UDP c;branch=z9hG4bKd",
		},
	}
	for _, c := range cases {
		check.Contains(t, s.ask("OPTIONS", "", "Via: "+c.sent), " 200 OK", "Via: "+c.want)
		check.Contains(t, s.ask("OPTIONS", "", "v: "+c.sent, "Max-Forwards: many"), " 400 ", "Via: "+c.want)
	}
	check.Contains(t, s.ask("OPTIONS", "", "v: SIP/2.0/TCP a"+strings.Repeat(";x", 101)), " 400 ")
}

// RFC 3261 25.1. The Contact is the example of 20.10.
func TestWhiteSpaceInARegister(t *testing.T) {
	from := mcxtest.Host()
	n := start(t, mcxtest.Host(), from, nil, sipnode.TCP)
	s := dial(t, sipnode.TCP, from, n.addr)

	const contact = "Contact: \"Mr. Watson\" <sip:watson@worcester.bell-telephone.com>\r\n   ;q=0.7; expires=3600"
	spaced := strings.NewReplacer(";tag=1", " ; tag = 1", "t: <"+ann+">", "t: "+ann+" ;x", "1 REGISTER", "1  REGISTER")
	response := s.exchange(spaced.Replace(s.request("REGISTER", "", contact, "Expires: 0")))
	check.Contains(t, response, " 200 OK", fmt.Sprintf("From: <%s>;tag=1\r\n", ann), "CSeq: 1 REGISTER\r\n")
	check.Equal(t, "the registration", <-n.got,
		sipnode.Incoming{Registered: ann, Lifetime: 3600 * time.Second, CallID: "1", CSeq: 1})
}
