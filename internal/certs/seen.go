package certs

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"
)

// PartyKind is a kind of [Party].
type PartyKind string

// The kinds of party.
const (
	Peer   PartyKind = "peer"
	Target PartyKind = "target"
	NRF    PartyKind = "network function"
	Etcd   PartyKind = "etcd member"
)

// Party is the other side of a connection, by the name that the configuration gives it.
type Party struct {
	Kind PartyKind
	Name string
}

// TheNRF returns the party that a configuration has at most one of.
func TheNRF() Party { return Party{Kind: NRF, Name: "nrf"} }

// Seen keeps the chain that each party has shown in its last handshake. It takes only chains that lead to a
// trusted authority, and only names from the configuration, so a stranger can add nothing. A nil *Seen keeps
// nothing, and the zero value is ready for use.
type Seen struct {
	mu     sync.Mutex
	chains map[Party]Chain
}

// Note takes the outcome of a handshake. Of the failures, it keeps only a chain whose one fault is its dates.
func (s *Seen) Note(party Party, handshake Handshake) {
	if s == nil {
		return
	}
	chain := handshake.trustedChain()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.chains == nil {
		s.chains = map[Party]Chain{}
	}
	switch {
	case chain != nil:
		s.chains[party] = chain
	case handshake.Err == nil:
		delete(s.chains, party)
	}
}

// Retain drops the chains of the parties that are no longer configured, and returns the others.
func (s *Seen) Retain(configured map[Party]bool) map[Party]Chain {
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.chains, func(party Party, _ Chain) bool { return !configured[party] })
	return maps.Clone(s.chains)
}

// Handshake is the outcome of a TLS handshake. The zero value stands for a connection without TLS.
type Handshake struct {
	// Config is what it was made with. Nil stands for the system's authorities.
	Config *tls.Config
	// Shown is the other side's certificates if it has succeeded, and Err is set if it has failed.
	Shown []*x509.Certificate
	Err   error
	// Name is what the certificate must be for, if the handshake has failed.
	Name string
}

// trustedChain returns the path from the other side's certificate to an authority, without that authority.
// It returns nil if there is none at any time.
func (h Handshake) trustedChain() Chain {
	shown := h.Shown
	times := []time.Time{time.Now()}
	if h.Err != nil {
		refusal, ok := errors.AsType[*tls.CertificateVerificationError](h.Err)
		if !ok || !isOutOfDate(refusal.UnverifiedCertificates, h.Name) {
			return nil
		}
		shown = refusal.UnverifiedCertificates
		from, until := commonValidity(shown)
		times = []time.Time{until, from}
	}
	if len(shown) == 0 {
		return nil
	}

	options := x509.VerifyOptions{Intermediates: x509.NewCertPool(), KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny}}
	if h.Config != nil {
		options.Roots = h.Config.RootCAs
	}
	for _, cert := range shown[1:] {
		options.Intermediates.AddCert(cert)
	}
	for _, options.CurrentTime = range times {
		paths, err := shown[0].Verify(options)
		if err == nil {
			return paths[0][:max(len(paths[0])-1, 1)]
		}
	}
	return nil
}

// isOutOfDate reports whether certificates are for a name, and the present is not within all their dates.
func isOutOfDate(shown []*x509.Certificate, name string) bool {
	if len(shown) == 0 {
		return false
	}
	isForName := Certifies(shown[0], name) || shown[0].VerifyHostname(name) == nil
	return isForName && slices.ContainsFunc(shown, func(cert *x509.Certificate) bool { return whyNotValid(cert) != "" })
}

// commonValidity returns the span in which all certificates are valid.
func commonValidity(shown []*x509.Certificate) (from, until time.Time) {
	from = slices.MaxFunc(shown, func(a, b *x509.Certificate) int { return a.NotBefore.Compare(b.NotBefore) }).NotBefore
	until = slices.MinFunc(shown, func(a, b *x509.Certificate) int { return a.NotAfter.Compare(b.NotAfter) }).NotAfter
	return from, until
}
