package e2e

import (
	"crypto/tls"
	"fmt"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/openssl"
	"github.com/msf-gateway/msf/test/pki"
)

// withServerName returns some files as a tls section that expects a name.
func withServerName(files pki.Files, name string) string {
	return fmt.Sprintf("{cert: %q, key: %q, ca: %q, server_name: %s}", files.Cert, files.Key, files.CA, name)
}

// untrustedFiles returns files whose authority nobody else has.
func untrustedFiles(t *testing.T) pki.Files { return pki.NewAuthority().Write(t.TempDir(), "old") }

// Open5GS's own script makes certificates that have only a common name.
func TestACoreIsDialledByAddressAndKnownByName(t *testing.T) {
	r := newRig(t)
	folder := openssl.NewFolder(t)
	coreFiles := folder.Issue("mbsmf.example.net", "")
	authority := pki.NewAuthority()
	options := acceptsLocalTMGIs
	options.TLS = authority.Config("unused")
	options.TLS.Certificates[0] = check.Must(tls.LoadX509KeyPair(coreFiles.Cert, coreFiles.Key))
	core := check.Must(r.AddFiveG(options))
	files := authority.Write(t.TempDir(), lab.GatewayHost)
	files.CA = coreFiles.CA
	expectName := func(name string) {
		r.setList("targets",
			fmt.Sprintf("{name: core, type: mb-smf, url: %q, tls: %s}", core.URL, withServerName(files, name)))
	}

	expectName("other.example.net")
	r.set("nrf", fmt.Sprintf("{url: %q, tls: %s}", core.NRF, withServerName(files, "mbsmf.example.net")))
	r.set("sbi.listen", "off")
	as := r.startAndConnect()
	awaitLog(t, r.MSFC, "registered with the NRF")
	check.Equal(t, "an activation with another name fails", as.tryActivate(1) != mb2.BearerSuccess, true)
	r.awaitMSFCtl("targets", `is for "mbsmf.example.net", not other.example.net`)

	expectName("mbsmf.example.net")
	r.reload(r.MSFC)
	poll(t, "an activation succeeds", func() bool { return as.tryActivate(1) == mb2.BearerSuccess })
}

// Nobody trusts anybody at first, so whatever works after the reloads has connected with the new files.
func TestTheFilesForMB2AndCoordinationAreRenewedByReload(t *testing.T) {
	c := newCoordinationRig(t)
	folder := openssl.NewFolder(t)
	c.set("diameter.tls", folder.Issue(lab.GatewayHost, "").YAML())
	c.set("diameter.listen", `["tls://$GATEWAY:3868"]`)
	servers := map[string]*lab.Daemon{as1: c.Requester, as2: c.Controller}
	for _, server := range servers {
		server.Set("mb2.connect", fmt.Sprintf(`"tls://%s"`, c.Gateway.At(lab.DiameterPort)))
		server.Set("mb2.tls", untrustedFiles(t).YAML())
		server.Set("coordination.tls", untrustedFiles(t).YAML())
	}
	c.start()
	for _, server := range servers {
		check.OK(t, server.Start(t.Context()))
	}
	awaitLog(t, c.Controller, "unknown authority")
	check.Contains(t, msfctl(t, c.Controller, 0, "log-level debug --for 1m"), "goes back to")

	for host, server := range servers {
		files := folder.Issue(host, "-days 90 -addext subjectAltName=DNS:"+host)
		server.Set("mb2.tls", withServerName(files, lab.GatewayHost))
		server.Set("coordination.tls", files.YAML())
		if server == c.Requester {
			server.Set("coordination.tls", withServerName(files, as2))
		}
		check.Equal(t, "a restart is needed", strings.Contains(c.reload(server), "restart"), false)
		expectExpiry(t, server, "msfmcx", "mb2.tls.cert", files)
		expectExpiry(t, server, "msfmcx", "coordination.tls.cert", files)
	}
	awaitJSON(t, c.Requester, coordinationPath, "a bearer is borrowed", func(page lab.CoordinationState) bool {
		return len(page.Borrowed) == 1
	})
}

func TestTheFilesForSIPAreRenewedByReload(t *testing.T) {
	phone := &lab.Phone{Name: "engine1", Transport: "tls"}
	g := newRig(t).newGroupCall(phone)
	folder := openssl.NewFolder(t)
	g.Server.Set("sip.listen", fmt.Sprintf(`"tls://%s"`, g.AS.At(lab.SIPPort)))
	g.Server.Set("sip.tls", untrustedFiles(t).YAML())
	phone.Set("sip.tls", untrustedFiles(t).YAML())
	g.start()
	check.OK(t, phone.Start(t.Context()))
	check.OK(t, g.Server.Start(t.Context()))

	// Each side both dials and listens, and neither certificate names an address.
	phone.Set("sip.tls", withServerName(folder.Issue("phone.example.net", ""), "server.example.net"))
	g.reload(phone.Daemon)
	files := folder.Issue("server.example.net", "")
	g.Server.Set("sip.tls", withServerName(files, "phone.example.net"))
	g.reload(g.Server)
	expectExpiry(t, g.Server, "msfmcx", "sip.tls.cert", files)
	check.OK(t, g.AwaitAll(t.Context(), "listens", func(user lab.UserState) bool { return len(user.Listening) == 1 }))
}
