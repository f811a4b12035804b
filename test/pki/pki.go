// Package pki makes throw-away certificates. It panics on failure, which only a
// broken random source could cause.
package pki

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"time"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// Authority issues certificates.
type Authority struct {
	root tls.Certificate
	// from and until are the dates of what it issues, unless they are zero.
	from, until time.Time
}

// Between returns the same authority, which issues certificates with these dates.
func (a *Authority) Between(from, until time.Time) *Authority {
	return &Authority{root: a.root, from: from, until: until}
}

// NewAuthority returns an authority that nobody else trusts.
func NewAuthority() *Authority {
	template := &x509.Certificate{
		Subject:               pkix.Name{CommonName: "lab"},
		IsCA:                  true,
		BasicConstraintsValid: true,
		KeyUsage:              x509.KeyUsageCertSign,
	}
	return &Authority{root: sign(template, nil)}
}

// sign makes a key and its certificate. Without an issuer, the certificate is self-signed.
func sign(template *x509.Certificate, issuer *tls.Certificate) tls.Certificate {
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	if issuer == nil {
		issuer = &tls.Certificate{Leaf: template, PrivateKey: key}
	}
	if template.NotAfter.IsZero() {
		template.NotBefore = time.Now().Add(-time.Hour)
		template.NotAfter = time.Now().Add(24 * time.Hour)
	}
	der := must(x509.CreateCertificate(rand.Reader, template, issuer.Leaf, key.Public(), issuer.PrivateKey))
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key, Leaf: must(x509.ParseCertificate(der))}
}

// Config returns the TLS configuration of a host, as a client or a server. Its name
// may be an IP address.
func (a *Authority) Config(name string) *tls.Config {
	template := &x509.Certificate{
		Subject:     pkix.Name{CommonName: name},
		NotBefore:   a.from,
		NotAfter:    a.until,
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}
	ip := net.ParseIP(name)
	if ip != nil {
		template.IPAddresses = []net.IP{ip}
	} else {
		template.DNSNames = []string{name}
	}
	pool := x509.NewCertPool()
	pool.AddCert(a.root.Leaf)
	return &tls.Config{Certificates: []tls.Certificate{sign(template, &a.root)}, RootCAs: pool, ClientCAs: pool}
}

// Files are the paths of a host's PEM files.
type Files struct{ Cert, Key, CA string }

// YAML returns the files as a tls section of a configuration.
func (f Files) YAML() string { return fmt.Sprintf("{cert: %q, key: %q, ca: %q}", f.Cert, f.Key, f.CA) }

// Write issues a certificate into a folder.
func (a *Authority) Write(dir, name string) Files {
	cert := a.Config(name).Certificates[0]
	write := func(suffix, kind string, der []byte) string {
		path := filepath.Join(dir, name+suffix)
		text := pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})
		if err := os.WriteFile(path, text, 0o600); err != nil {
			panic(err)
		}
		return path
	}
	return Files{
		Cert: write(".crt", "CERTIFICATE", cert.Certificate[0]),
		Key:  write(".key", "PRIVATE KEY", must(x509.MarshalPKCS8PrivateKey(cert.PrivateKey))),
		CA:   write(".ca.crt", "CERTIFICATE", a.root.Certificate[0]),
	}
}
