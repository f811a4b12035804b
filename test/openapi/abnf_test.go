package openapi

import (
	"net/http"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/need"
)

func TestTheGrammarOfHeaders(t *testing.T) {
	grammar := readGrammar(string(need.Shared(t, grammarFile)))
	cases := []struct {
		name, value string
		valid       bool
	}{
		{"3gpp-Sbi-Message-Priority", "31", true},
		{"3gpp-Sbi-Message-Priority", "32", false},
		{"3gpp-Sbi-Message-Priority", "02", false},
		{"3gpp-Sbi-NF-Peer-Info", "srcinst=a; dstscp=SCP-scp.example.net", true},
		{"3gpp-Sbi-NF-Peer-Info", "srcinst=a, dstinst=b", false},
		{"3gpp-Sbi-NF-Peer-Info", "srcinst=", false},
		{"3gpp-Sbi-Target-apiRoot", "https://[2001:db8::1]:8000/a/b", true},
		{"3gpp-Sbi-Target-apiRoot", "192.0.2.31:8000", false},
		{"3gpp-Sbi-Unheard-Of", "1", false},
	}
	for _, c := range cases {
		err := grammar.check(http.Header{c.name: {c.value}})
		check.Equal(t, c.name+": "+c.value, err == nil, c.valid)
	}
}
