package config

import (
	"crypto/tls"
	"maps"
	"net/netip"
	"slices"
	"sync/atomic"

	"github.com/msf-gateway/msf/internal/certs"
)

// TLSUse says what a tls section is for, and so which keys it takes. Its values can be combined.
type TLSUse uint8

const (
	// TLSClient is for a section that dials. It takes server_name, and its certificate must suit a client.
	TLSClient TLSUse = 1 << iota
	// TLSMayDial takes server_name too, but leaves it to [CheckTLSUse] whether the certificate must suit a client.
	TLSMayDial
	// TLSServer is for a section that listens. Its certificate must suit a server.
	TLSServer
	// TLSMutual needs cert, key and ca. Otherwise cert and key are an optional pair, and ca defaults to
	// the system's authorities.
	TLSMutual
)

// TLSSection is a tls section of a file. Every such section is live: [Source.Reload] reads its files again,
// though the program has not listed it. A nil *TLSSection is one that the file lacks.
type TLSSection struct {
	asRead *tls.Config
	// inForce is shared with the same section of each earlier and later reading of the file.
	inForce            *atomic.Pointer[tls.Config]
	chain, authorities certs.Chain
}

// Current returns the certificate, the key and the authorities that are in force, or nil for a nil section.
// Call it for each new connection, and do not change the result. It is a client's configuration, of which
// [certs.ForServer] makes a server's. During a walk it returns what that walk has read, so a part that is given
// new options at each reload may keep the result.
func (t *TLSSection) Current() *tls.Config {
	if t == nil {
		return nil
	}
	return t.inForce.Load()
}

// ReadTLS reads a section with the PEM files cert, key and ca, or returns nil if there is none.
func ReadTLS(n Node, use TLSUse) *TLSSection {
	if !n.NotBare().IsSet() {
		return nil
	}
	s := n.Section()
	t := &TLSSection{asRead: &tls.Config{MinVersion: tls.VersionTLS12}, inForce: &atomic.Pointer[tls.Config]{}}
	n.doc.source.tlsSections[n.identity()] = t

	mutual := use&TLSMutual != 0
	if mutual || s.Get("cert").IsSet() || s.Get("key").IsSet() {
		t.readKeyPair(s.Need("cert"), s.Need("key"))
	}
	if mutual {
		s.Need("ca")
	}
	t.readAuthorities(s.Get("ca"))
	if use&(TLSClient|TLSMayDial) != 0 {
		if name, ok := Lookup(s.Get("server_name"), parseServerName); ok {
			t.asRead = certs.WithServerName(t.asRead, name)
		}
	}
	t.inForce.Store(t.asRead)
	CheckTLSUse(n, use)
	return t
}

// CheckTLSUse warns if the certificate of the section at n, which has been read, does not suit a use. It is
// for a section whose uses depend on other keys.
func CheckTLSUse(n Node, use TLSUse) {
	t := n.doc.source.tlsSections[n.identity()]
	if t == nil {
		return
	}
	if use&TLSClient != 0 {
		n.Key("cert").warnEach(t.chain.RoleWarnings(certs.Client))
	}
	if use&TLSServer != 0 {
		n.Key("cert").warnEach(t.chain.RoleWarnings(certs.Server))
	}
}

// readKeyPair leaves one certificate even after a mistake, so that the caller does not report a missing
// certificate as well.
func (t *TLSSection) readKeyPair(certNode, keyNode Node) {
	t.asRead.Certificates = make([]tls.Certificate, 1)
	chain, chainWarnings, hasChain := readNamedPEM(certNode, false, certs.ParseChain)
	key, keyWarnings, hasKey := readNamedPEM(keyNode, true, certs.ParseKey)
	if !hasChain || !hasKey {
		return
	}
	pair, err := chain.Pair(key)
	if err != nil {
		// A block that is left out is the likely cause, and a file with mistakes shows no warnings.
		mistake := certNode.fileName() + " " + err.Error()
		warnings := slices.Concat(chainWarnings, keyWarnings)
		if len(warnings) > 0 {
			mistake = warnings[0] + "; without that block, " + mistake
		}
		certNode.Fail(mistake)
		return
	}

	t.chain = chain
	t.asRead.Certificates[0] = pair
	certNode.doc.source.Expiries[certNode.unit] = pair.Leaf.NotAfter
	certNode.warnEach(chain.Warnings())
}

// readAuthorities leaves a set even after a mistake, so that the caller does not report a missing authority as well.
func (t *TLSSection) readAuthorities(n Node) {
	t.authorities, _, _ = readNamedPEM(n, false, certs.ParseBundle)
	if n.IsSet() {
		t.asRead.RootCAs = t.authorities.Pool()
	}
}

// CertificateFiles lists the certificates of every tls section, in the order of their keys.
func (s *Source) CertificateFiles() (files []certs.File) {
	for _, key := range slices.Sorted(maps.Keys(s.tlsSections)) {
		t := s.tlsSections[key]
		files = append(files,
			certs.File{Key: key + ".cert", Certificates: t.chain},
			certs.File{Key: key + ".ca", Certificates: t.authorities, IsAuthorities: true})
	}
	return files
}

// readNamedPEM parses the file that a value names, and reports what is wrong with it under the file's name.
func readNamedPEM[T any](
	n Node, isSecret bool, parse func([]byte) (T, []string, error),
) (parsed T, warnings []string, ok bool) {
	file, ok := n.readNamedBytes(isSecret)
	if !ok {
		return parsed, nil, false
	}
	parsed, warnings, err := parsePEM(n.fileName(), file, parse)
	n.warnEach(warnings)
	if err != nil {
		n.Fail(err.Error())
	}
	return parsed, warnings, err == nil
}

func (n Node) warnEach(warnings []string) {
	for _, warning := range warnings {
		n.Warn(warning)
	}
}

func parseServerName(text string) (string, error) {
	if addr, err := netip.ParseAddr(text); err == nil {
		return addr.WithZone("").String(), nil
	}
	return HostName(text)
}

// ApplyTLS puts the files of every tls section in force, for all who hold that section from an earlier reading.
// It is the last step of a reload, so that one that is refused changes nothing.
func (s *Source) ApplyTLS() {
	for _, t := range s.tlsSections {
		t.inForce.Store(t.asRead)
	}
}

// shareTLS makes each tls section of next the successor of the same section here.
func (s *Source) shareTLS(next *Source) {
	for identity, t := range next.tlsSections {
		if earlier, ok := s.tlsSections[identity]; ok {
			t.inForce = earlier.inForce
		}
	}
}

// liveTLSKeys returns the tls sections that both files have, as live keys.
func (s *Source) liveTLSKeys(next *Source) (keys []string) {
	for identity := range next.tlsSections {
		if s.tlsSections[identity] != nil {
			keys = append(keys, identity+".*")
		}
	}
	return keys
}
