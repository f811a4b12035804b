// Package certs reads certificates and keys, and holds the rules of TLS that all of MSF's programs share.
//
// pem.go finds the blocks of a file, and files.go turns them into a key pair or a set of authorities.
// fitness.go says what a certificate is unfit for, and names.go what each side of a connection verifies.
// seen.go remembers the certificates of the other sides.
package certs

import (
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
)

// Certifies reports whether a certificate names exactly this host. A wildcard would
// let one host speak as another. The common name counts only if there is no DNS name.
func Certifies(cert *x509.Certificate, host string) bool {
	names := cert.DNSNames
	if len(names) == 0 {
		names = []string{cert.Subject.CommonName}
	}
	return slices.ContainsFunc(names, func(name string) bool { return fold(name) == fold(host) })
}

func fold(name string) string { return strings.ToLower(strings.TrimSuffix(name, ".")) }

// WithServerName returns a client's configuration that expects this name of every server, whichever address
// is dialled. The name is checked even if a library replaces ServerName.
func WithServerName(config *tls.Config, name string) *tls.Config {
	config = config.Clone()
	config.ServerName = name
	roots := config.RootCAs
	// crypto/tls never looks at a common name, so VerifyConnection does all of the verification.
	config.InsecureSkipVerify = true
	config.VerifyConnection = func(state tls.ConnectionState) error {
		err := verifyServer(state.PeerCertificates, roots, name)
		if err != nil {
			return &tls.CertificateVerificationError{UnverifiedCertificates: state.PeerCertificates, Err: err}
		}
		return nil
	}
	return config
}

// WithoutServerName undoes [WithServerName], for a connection to some other server than the one that the
// name is meant for. It returns nil for nil.
func WithoutServerName(config *tls.Config) *tls.Config {
	if config == nil {
		return nil
	}
	config = config.Clone()
	config.ServerName = ""
	config.InsecureSkipVerify = false
	config.VerifyConnection = nil
	return config
}

func verifyServer(chain []*x509.Certificate, roots *x509.CertPool, name string) error {
	leaf := chain[0]
	if commonNameCounts(leaf, name) && Certifies(leaf, name) {
		chain = append([]*x509.Certificate{withAltName(leaf, name)}, chain[1:]...)
	}
	err := VerifyChain(chain, x509.VerifyOptions{Roots: roots, DNSName: name})

	_, isOtherName := errors.AsType[x509.HostnameError](err)
	hasOnlyCommonName := len(leaf.DNSNames) == 0 && len(leaf.IPAddresses) == 0
	if isOtherName && hasOnlyCommonName {
		return fmt.Errorf("the certificate is for %.100q, not %s", leaf.Subject.CommonName, name)
	}
	return err
}

// commonNameCounts reports whether a certificate has no subjectAltName that says otherwise.
func commonNameCounts(cert *x509.Certificate, name string) bool {
	isAddress := net.ParseIP(name) != nil
	if isAddress && len(cert.IPAddresses) > 0 {
		return false
	}
	return len(cert.DNSNames) == 0
}

// withAltName returns a copy of a certificate that has a name in its subjectAltName. Only there does crypto/x509
// hold a name to the constraints of the authorities (RFC 5280 section 4.2.1.10). The signed octets stay the same.
func withAltName(cert *x509.Certificate, name string) *x509.Certificate {
	named := *cert
	subjectAltName := pkix.Extension{Id: asn1.ObjectIdentifier{2, 5, 29, 17}}
	named.Extensions = append(slices.Clone(cert.Extensions), subjectAltName)
	address := net.ParseIP(name)
	if address == nil {
		named.DNSNames = []string{fold(name)}
		return &named
	}
	if address.To4() != nil {
		address = address.To4() // A certificate has four octets, and so has a constraint.
	}
	named.IPAddresses = []net.IP{address}
	return &named
}

// VerifyChain verifies the certificates that the other side of a connection has sent. There must be one at least.
func VerifyChain(chain []*x509.Certificate, options x509.VerifyOptions) error {
	options.Intermediates = x509.NewCertPool()
	for _, cert := range chain[1:] {
		options.Intermediates.AddCert(cert)
	}
	_, err := chain[0].Verify(options)
	return err
}

// ForServer returns the configuration for one connection that has been accepted. If there are authorities,
// the client must show a certificate of theirs.
func ForServer(config *tls.Config) *tls.Config {
	config = WithoutServerName(config)
	// Without tickets, no client can resume under an authority that has been removed.
	config.SessionTicketsDisabled = true
	if config.RootCAs != nil {
		config.ClientAuth = tls.RequireAndVerifyClientCert
		config.ClientCAs = config.RootCAs
	}
	return config
}
