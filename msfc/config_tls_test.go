package msfc

import (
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
		listens = "  listen: 'tls://192.0.2.1'\n"
		dials   = "    - {host: b, connect: 'tls://192.0.2.9', media_from: 192.0.2.9}\n"
		areas   = "areas: [{sai: 1, tacs: '000001'}]\n"
		core    = areas + "targets: [{name: a, type: mb-smf, url: 'https://192.0.2.2', tls: $SERVER}]"
		gateway = areas + "targets: [{name: a, type: mbms-gw, address: 'tls://192.0.2.4', host: gw.example.net, " +
			"realm: example.net, mmes: 192.0.2.5}]"
		noClient = ": the certificate cannot serve a client"
		noServer = ": the certificate cannot serve a server"
	)
	overTLS := strings.Replace(minimalFile, "  listen: tcp://192.0.2.1\n", listens, 1)
	cases := []configCase{
		{overTLS + "  tls: $SERVER", ""},
		{overTLS + "  tls: $CLIENT", "diameter.tls.cert" + noServer},
		{minimalFile + dials + "  tls: $CLIENT", ""},
		{overTLS + dials + "  tls: $SERVER", "diameter.tls.cert" + noClient},
		{overTLS + "  tls: $SERVER\n" + gateway, "diameter.tls.cert" + noClient},
		{minimalFile + "admin: {tls: $SERVER}", ""},
		{minimalFile + "admin: {tls: $CLIENT}", "admin.tls.cert" + noServer},
		{minimalFile + "state: {etcd: {endpoints: a, tls: $SERVER}}", "state.etcd.tls.cert" + noClient},
		{minimalFile + "nrf: {url: 'https://192.0.2.3', tls: $SERVER}", "nrf.tls.cert" + noClient},
		{minimalFile + "sbi: {listen: '192.0.2.1:9870', tls: $CLIENT}", "sbi.tls.cert" + noServer},
		{minimalFile + core, "targets[0].tls.cert" + noClient},
	}
	for _, c := range cases {
		warnings := strings.Join(check.Must(parse(files.Replace(c.yaml))).Warnings(), "\n")
		check.Contains(t, warnings, c.want)
		check.Equal(t, "a warning with "+c.yaml, strings.Contains(warnings, "cannot serve"), c.want != "")
	}
}

func TestOnlyAClientTakesAServerName(t *testing.T) {
	_, err := parse(minimalFile + "admin: {tls: {server_name: a.example.net}}")
	check.Contains(t, fmt.Sprint(err), `admin.tls: unknown key "server_name"`)
}
