package sipnode_test

import (
	"strings"
	"testing"
	"time"

	"github.com/msf-gateway/msf/mcx/internal/mcxtest"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/test/check"
)

// registrar returns a function that sends a REGISTER, and returns what is read of it.
func registrar(t *testing.T) func(content string, headers ...string) sipnode.Incoming {
	from := mcxtest.Host()
	n := start(t, mcxtest.Host(), from, nil, sipnode.TCP)
	s := dial(t, sipnode.TCP, from, n.addr)
	return func(content string, headers ...string) sipnode.Incoming {
		check.Contains(t, s.ask("REGISTER", content, headers...), " 200 OK")
		return <-n.got
	}
}

// RFC 3261 10.2 and 10.3.
func TestTheLifetimeOfARegistration(t *testing.T) {
	register := registrar(t)
	lifetimes := map[string]time.Duration{
		"Subject: none":                               0,
		"Expires: 2":                                  2 * time.Second,
		"Expires: 0\r\nm: <sip:a>;expires=600":        600 * time.Second,
		"m: <sip:a>;expires=0, <sip:b>;expires=30":    30 * time.Second,
		"m: <sip:a>;expires=0, <sip:b>\r\nExpires: 9": 9 * time.Second,
		"Expires: soon":                               3600 * time.Second,
		"Expires: 99999999999999999999":               4294967295 * time.Second,
	}
	for headers, want := range lifetimes {
		in := register("", headers)
		check.Equal(t, headers, in.Lifetime, want)
		check.Equal(t, headers+" ends it", in.Deregister, false)
	}
	check.Equal(t, "a wildcard ends it", register("", "Contact: *", "Expires: 0").Deregister, true)
}

// TS 24.379 7.3.2.
func TestTheEnclosedRegister(t *testing.T) {
	const own = "REGISTER sip:ims.example SIP/2.0\r\nCall-ID: handset\r\nCSeq: 8 REGISTER\r\nExpires: 600000\r\n" +
		"P-Associated-URI: <sip:chief@ims.example>\r\nContent-Length: 0\r\n\r\n"
	const response = "SIP/2.0 200 OK\r\nCall-ID: other\r\nCSeq: 9 REGISTER\r\n" +
		"P-Associated-URI: <sip:engine2@ims.example>\r\n\r\n"
	const part = "\r\n--b\r\nContent-Type: message/sip\r\n\r\n"
	register := registrar(t)
	want := sipnode.Incoming{Registered: ann, Lifetime: 600 * time.Second, CallID: "handset", CSeq: 8}

	check.Equal(t, "alone", register(own, "c: message/sip", "Expires: 600"), want)

	want.Associated = []string{"sip:engine1@ims.example", "sip:engine2@ims.example"}
	got := register("--b\r\nContent-Type: application/3gpp-ims+xml\r\n\r\n<a/>"+part+own+part+response+"\r\n--b--",
		`c: multipart/mixed;boundary="b"`, "Expires: 600",
		"P-Associated-URI: <sip:engine1@ims.example>, <tel:+15550100>")
	check.Equal(t, "among other parts", got, want)

	check.Equal(t, "the Call-ID with a body that is not SIP", register("hello", "c: message/sip").CallID, "3")
	long := strings.Replace(own, "handset", strings.Repeat("a", 256), 1)
	check.Equal(t, "a Call-ID that is too long", register(long, "c: message/sip").CallID, "")
}
