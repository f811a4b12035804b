package config

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
)

// TLS reads a section with the PEM files cert, key and ca, or returns nil if there is
// none. With mutual, all three are needed. Otherwise cert and key are an optional
// pair, and ca defaults to the system's authorities.
func TLS(n Node, mutual bool) *tls.Config {
	if !n.IsSet() {
		return nil
	}
	s := n.Section()
	c := &tls.Config{MinVersion: tls.VersionTLS12}
	if mutual || s.Get("cert").IsSet() || s.Get("key").IsSet() {
		cert, hasCert := s.Need("cert").File()
		if key, hasKey := s.Need("key").File(); hasCert && hasKey {
			pair, err := tls.X509KeyPair(cert, key)
			if err != nil {
				s.Get("cert").Fail(fmt.Sprint("cannot be used with the key: ", err))
			}
			c.Certificates = []tls.Certificate{pair}
		}
	}
	if mutual {
		s.Need("ca")
	}
	if authorities, ok := s.Get("ca").File(); ok {
		if c.RootCAs = x509.NewCertPool(); !c.RootCAs.AppendCertsFromPEM(authorities) {
			s.Get("ca").Fail("the file holds no PEM certificate")
		}
	}
	return c
}
