package certs

import (
	"crypto/tls"
	"errors"
	"testing"
	"time"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/pki"
)

func TestOfRefusedCertificatesOnlyThoseWithNoFaultButTheirDatesAreKept(t *testing.T) {
	const name = "as.example.net"
	party := Party{Kind: Peer, Name: name}
	ours := pki.NewAuthority()
	config := ours.Config("msfc.example.net")
	refused := func(issuer *pki.Authority, name string, from, until time.Duration) error {
		leaf := issuer.Between(time.Now().Add(from), time.Now().Add(until)).Config(name).Certificates[0].Leaf
		return &tls.CertificateVerificationError{UnverifiedCertificates: Chain{leaf}}
	}
	tests := map[string]struct {
		err    error
		isKept bool
	}{
		"expired":           {refused(ours, name, -time.Hour, -time.Minute), true},
		"not yet valid":     {refused(ours, name, time.Hour, 48*time.Hour), true},
		"another authority": {refused(pki.NewAuthority(), name, -time.Hour, -time.Minute), false},
		"another name":      {refused(ours, "other.example.net", -time.Hour, -time.Minute), false},
		"another fault":     {refused(ours, name, -time.Hour, time.Hour), false},
		"no certificate":    {errors.New("connection refused"), false},
	}
	for what, test := range tests {
		var seen Seen
		isKept := func() bool { return seen.Retain(map[Party]bool{party: true})[party] != nil }
		seen.Note(party, Handshake{Config: config, Err: test.err, Name: name})
		check.Equal(t, what, isKept(), test.isKept)
		seen.Note(party, Handshake{})
		check.Equal(t, what+", after a connection without TLS", isKept(), false)
	}
}
