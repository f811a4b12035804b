package mcx

import (
	"cmp"
	"fmt"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/openssl"
)

func TestEachCertificateIsHeldToTheRolesThatTheFileGivesIt(t *testing.T) {
	folder := openssl.NewFolder(t)
	files := strings.NewReplacer(
		"$SERVER", folder.Issue("server", "-addext extendedKeyUsage=serverAuth").YAML(),
		"$CLIENT", folder.Issue("client", "-addext extendedKeyUsage=clientAuth").YAML(),
	)
	const (
		plainSIP = "listen: 'tcp://192.0.2.1'"
		lends    = "listen: '192.0.2.1:9872', peers: [{name: b}]"
		borrows  = "controllers: [{name: b, url: 'https://192.0.2.2:9872'}]"
	)
	cases := []struct{ sip, contact, mb2, coordination, want string }{
		{sip: "listen: 'tls://192.0.2.1', tls: $SERVER"},
		{sip: "listen: 'tls://192.0.2.1', tls: $CLIENT", want: "sip.tls.cert: the certificate cannot serve a server"},
		{sip: plainSIP + ", proxy: 'tls://192.0.2.5', tls: $CLIENT"},
		{
			sip:  plainSIP + ", proxy: 'tls://192.0.2.5', tls: $SERVER",
			want: "sip.tls.cert: the certificate cannot serve a client",
		},
		{sip: plainSIP + ", tls: $SERVER", contact: "tls", want: "sip.tls.cert: the certificate cannot serve a client"},
		{mb2: ", tls: $CLIENT"},
		{mb2: ", tls: $SERVER", want: "mb2.tls.cert: the certificate cannot serve a client"},
		{coordination: lends + ", tls: $SERVER"},
		{coordination: lends + ", tls: $CLIENT", want: "coordination.tls.cert: the certificate cannot serve a server"},
		{coordination: borrows + ", tls: $CLIENT"},
		{
			coordination: borrows + ", tls: $SERVER",
			want:         "coordination.tls.cert: the certificate cannot serve a client",
		},
	}
	for _, c := range cases {
		text := fmt.Sprintf(`
role: server
identity: sip:mbms@mc.example.net
plmn: 001-01
state: {dir: state}
sip: {trusted: 192.0.2.5, %s}
mb2: {origin_host: as1.example.net, origin_realm: example.net, connect: 'tcp://192.0.2.9'%s}
media: {address: 192.0.2.1, from: 192.0.2.1}
bearers: [{name: city, sais: 1, address: 239.1.1.1}]
groups: [{name: fire, id: 'sip:fire@mc.example.net', listen: '192.0.2.1:4000', unicast_port: 4002}]
users: [{id: 'sip:a@mc.example.net', public: 'sip:a@example.net', contact: '%s://192.0.2.5', groups: fire}]
`, cmp.Or(c.sip, plainSIP), c.mb2, cmp.Or(c.contact, "tcp"))
		if c.coordination != "" {
			text += "coordination: {" + c.coordination + "}"
		}
		loaded := check.Must(LoadConfig(save(t, folder.Dir, "f.yaml", files.Replace(text))))

		warnings := strings.Join(loaded.Warnings(), "\n")
		check.Contains(t, warnings, c.want)
		check.Equal(t, fmt.Sprint("a warning with ", c), strings.Contains(warnings, "cannot serve"), c.want != "")
	}
}
