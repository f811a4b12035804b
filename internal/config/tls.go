package config

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"time"
)

// TLS reads a section with the PEM files cert, key and ca, or returns nil if there is
// none. With mutual, all three are needed. Otherwise cert and key are an optional
// pair, and ca defaults to the system's authorities.
func TLS(n Node, mutual bool) *tls.Config {
	if !n.NotBare().IsSet() {
		return nil
	}
	s := n.Section()
	tlsConfig := &tls.Config{MinVersion: tls.VersionTLS12}
	if mutual || s.Get("cert").IsSet() || s.Get("key").IsSet() {
		tlsConfig.Certificates = readKeyPair(s)
	}

	if mutual {
		s.Need("ca")
	}
	if authorities, ok := s.Get("ca").File(); ok {
		tlsConfig.RootCAs = x509.NewCertPool()
		if !tlsConfig.RootCAs.AppendCertsFromPEM(authorities) {
			s.Get("ca").Fail("the file holds no PEM certificate")
		}
	}
	return tlsConfig
}

// readKeyPair returns one certificate if both files can be read. It does so even if they do not match,
// so that the caller does not report a missing certificate as well.
func readKeyPair(s *Section) []tls.Certificate {
	cert, hasCert := s.Need("cert").File()
	key, hasKey := s.Need("key").Secret()
	if !hasCert || !hasKey {
		return nil
	}
	pair, err := tls.X509KeyPair(cert, key)
	if err != nil {
		s.Get("cert").Fail(fmt.Sprint("cannot be used with the key: ", err))
	} else {
		checkDates(s.Get("cert"), pair.Leaf)
	}
	return []tls.Certificate{pair}
}

func checkDates(n Node, cert *x509.Certificate) {
	n.doc.source.Expiries[n.unit] = cert.NotAfter
	now := time.Now()
	if now.After(cert.NotAfter) {
		n.Warn(fmt.Sprintf("the certificate expired on %s; renew it", cert.NotAfter.Format(time.DateOnly)))
	} else if now.Before(cert.NotBefore) {
		n.Warn(fmt.Sprintf("the certificate is not valid before %s; check the clock",
			cert.NotBefore.Format(time.RFC3339)))
	}
}
