package config_test

import (
	"crypto/tls"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/internal/certs"
	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/openssl"
	"github.com/msf-gateway/msf/test/pki"
)

// tlsFile is a configuration with the keys peer.address and peer.tls, neither of which is listed as live.
type tlsFile struct {
	path    string
	address string
	tls     *config.TLSSection
	source  *config.Source
}

func (f *tlsFile) read(top *config.Section) {
	peer := top.Get("peer").Section()
	f.address = config.Value(peer.Get("address"), config.Text, "")
	f.tls = config.ReadTLS(peer.Get("tls"), config.TLSClient)
	f.source = top.Source()
}

func loadTLSFile(t *testing.T, peer string) *tlsFile {
	f := &tlsFile{path: filepath.Join(t.TempDir(), "f.yaml")}
	check.OK(t, os.WriteFile(f.path, []byte("peer: "+peer), 0o600))
	check.OK(t, config.Load(f.path, f.read))
	return f
}

func (f *tlsFile) reload(t *testing.T, peer string) (config.Changes, error) {
	check.OK(t, os.WriteFile(f.path, []byte("peer: "+peer), 0o600))
	return f.source.Reload(nil, f.read)
}

func TestAReloadReachesWhoeverHoldsASection(t *testing.T) {
	dir := t.TempDir()
	files := pki.NewAuthority().Write(dir, "a")
	f := loadTLSFile(t, "{address: old, tls: "+files.YAML()+"}")
	held := f.tls

	for range 2 {
		before := held.Current()
		pki.NewAuthority().Write(dir, "a")
		renewed := check.Must(tls.LoadX509KeyPair(files.Cert, files.Key))
		changes := check.Must(f.reload(t, "{address: new, tls: "+files.YAML()+"}"))
		check.Equal(t, "changes", changes, config.Changes{
			Live:    []string{"peer.tls.ca: changed", "peer.tls.cert: changed", "peer.tls.key: changed"},
			Restart: []string{"peer.address"},
		})
		check.Equal(t, "the address", f.address, "old")
		check.Equal(t, "the old files hold until the reload is accepted", held.Current() == before, true)

		f.source.ApplyTLS()
		check.Equal(t, "the certificate", held.Current().Certificates[0].Certificate, renewed.Certificate)
		check.Equal(t, "the authority is the old one", held.Current().RootCAs.Equal(before.RootCAs), false)
	}

	before := held.Current()
	check.OK(t, os.WriteFile(files.Key, nil, 0o600))
	_, err := f.reload(t, "{address: new, tls: "+files.YAML()+"}")
	check.Contains(t, fmt.Sprint(err), "a.key is empty")
	check.Equal(t, "a bad file changes nothing", held.Current() == before, true)
}

func TestRemovingASectionNeedsARestart(t *testing.T) {
	files := pki.NewAuthority().Write(t.TempDir(), "a")
	f := loadTLSFile(t, "{address: old, tls: "+files.YAML()+"}")
	held := f.tls

	changes := check.Must(f.reload(t, "{address: old}"))
	f.source.ApplyTLS()
	check.Equal(t, "changes", changes, config.Changes{
		Restart: []string{"peer.tls.ca", "peer.tls.cert", "peer.tls.key"},
	})
	check.Equal(t, "certificates", len(held.Current().Certificates), 1)
}

func TestExpiredFilesAreWarnedOf(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		files := pki.NewAuthority().Write(t.TempDir(), "a")
		time.Sleep(48 * time.Hour)
		f := loadTLSFile(t, "{tls: "+files.YAML()+"}")
		check.Contains(t, strings.Join(f.source.Warnings, "\n"),
			"peer.tls.cert: the certificate expired on 2000-01-02", "a.ca.crt holds no authority that is valid now")
	})
}

// handshake returns the client's error. The client has dialled an address, and has made that its ServerName.
func handshake(t *testing.T, client *tls.Config, server pki.Files) error {
	pair := check.Must(tls.LoadX509KeyPair(server.Cert, server.Key))
	serverConfig := &tls.Config{Certificates: []tls.Certificate{pair}}
	listener := check.Close(t, check.Must(tls.Listen("tcp", "127.0.0.1:0", serverConfig)))
	var serving sync.WaitGroup
	defer serving.Wait()
	serving.Go(func() {
		conn := check.Must(listener.Accept())
		defer conn.Close()
		_, _ = conn.Write([]byte("hello")) // The client reports how the handshake went.
	})

	plain := check.Must(new(net.Dialer).DialContext(t.Context(), "tcp", listener.Addr().String()))
	defer plain.Close()
	client = client.Clone()
	client.ServerName = "127.0.0.1"
	return tls.Client(plain, client).HandshakeContext(t.Context())
}

func TestServerName(t *testing.T) {
	t.Parallel()
	f := openssl.NewFolder(t)
	named := f.Issue("common.example.net", "-addext subjectAltName=DNS:mbsmf.example.net,DNS:*.core.example.net")
	onlyCommonName := f.Issue("mbsmf.example.net", "")
	byAddress := f.Issue("address", "-addext subjectAltName=IP:127.0.0.1,IP:127.0.0.2")
	wildcard := f.Issue("*.example.net", "")
	forClients := f.Issue("client.example.net", "-addext extendedKeyUsage=clientAuth")
	otherAddress := f.Issue("192.0.2.1", "-addext subjectAltName=IP:192.0.2.2")
	foreign := pki.NewAuthority().Write(t.TempDir(), "mbsmf.example.net")

	cases := []struct {
		name   string
		server pki.Files
		want   string
	}{
		{"mbsmf.example.net", named, "<nil>"},
		{"MBSMF.example.net.", named, "<nil>"},
		{"one.core.example.net", named, "<nil>"},
		{"mbsmf.example.net", onlyCommonName, "<nil>"},
		{"127.0.0.2", byAddress, "<nil>"},
		{"other.example.net", named, "not other.example.net"},
		{"common.example.net", named, "not common.example.net"},
		{"other.example.net", onlyCommonName, `is for "mbsmf.example.net", not other.example.net`},
		{"mbsmf.example.net", byAddress, "wanted to match mbsmf.example.net"},
		{"mbsmf.example.net", wildcard, "not mbsmf.example.net"},
		{"192.0.2.1", otherAddress, "not 192.0.2.1"},
		{"client.example.net", forClients, "incompatible key usage"},
		{"mbsmf.example.net", foreign, "unknown authority"},
	}
	for _, c := range cases {
		client := loadTLSFile(t, fmt.Sprintf("{tls: {ca: %q, server_name: %s}}", named.CA, c.name)).tls.Current()
		check.Contains(t, fmt.Sprint(handshake(t, client, c.server)), c.want)
	}

	client := loadTLSFile(t, fmt.Sprintf("{tls: {ca: %q, server_name: mbsmf.example.net}}", named.CA)).tls.Current()
	byDialledName := certs.WithoutServerName(client)
	check.OK(t, handshake(t, byDialledName, byAddress))
	check.Contains(t, fmt.Sprint(handshake(t, byDialledName, named)), "doesn't contain any IP SANs")
}

// The results are those of openssl verify, which also holds a common name to RFC 5280 section 4.2.1.10.
func TestACommonNameIsHeldToTheConstraintsOfItsAuthority(t *testing.T) {
	t.Parallel()
	f := openssl.NewFolder(t)
	const constraints = "critical,permitted;DNS:agency.example.org,excluded;DNS:old.agency.example.org"
	f.Issue("agency", "-addext basicConstraints=CA:TRUE -addext nameConstraints="+constraints)

	wantByName := map[string]string{
		"mbsmf.agency.example.org":     "<nil>",
		"mbsmf.old.agency.example.org": "not authorized to sign for this name",
		"mbsmf.example.net":            "not authorized to sign for this name",
	}
	for name, want := range wantByName {
		server := f.NewCertificate("leaf", "-CA agency.pem -CAkey agency.key -subj /CN="+name)
		f.Write("leaf.pem", f.Read("leaf.pem"), f.Read("agency.pem"))
		client := loadTLSFile(t, fmt.Sprintf("{tls: {ca: %q, server_name: %s}}", server.CA, name)).tls.Current()
		check.Contains(t, fmt.Sprint(handshake(t, client, server)), want)
	}
}
