package certs

import (
	"crypto"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// The errors and warnings of this file are predicates, such as "is empty". The caller puts the file's
// name before them. None of them quotes a key.

// Chain is a program's own certificate, and then the authorities that it sends along. Of an authority that
// crypto/x509 cannot read, only Raw is set.
type Chain []*x509.Certificate

// ParseChain reads the certificates of a file, which may also hold the key. It returns a warning for each
// other block that is left out, or that cannot be read.
func ParseChain(file []byte) (chain Chain, warnings []string, err error) {
	blocks, err := readBlocks(file)
	if err != nil {
		return nil, nil, err
	}
	blocks = slices.DeleteFunc(blocks, block.isKey)
	if len(blocks) == 0 {
		return nil, nil, errors.New("holds a private key and no certificate; " +
			"see whether the certificate and the key are swapped")
	}

	for _, b := range blocks {
		cert, err := b.certificate()
		isDER := b.isCertificate() && b.damage == nil
		switch {
		case err == nil:
			chain = append(chain, cert)
		case isDER && len(chain) == 0:
			return nil, nil, errUnusable(b, err)
		case isDER:
			// The other side may well be able to read it.
			chain = append(chain, &x509.Certificate{Raw: b.der})
			warnings = append(warnings, fmt.Sprintf("has a block that is sent along unchecked: %s: %v", b, err))
		default:
			warnings = append(warnings, leftOut(b, err))
		}
	}
	if len(chain) == 0 {
		_, err := blocks[0].certificate()
		return nil, nil, errUnusable(blocks[0], err)
	}
	return chain, warnings, nil
}

// File is the certificates that a key of the configuration names.
type File struct {
	Key          string
	Certificates Chain
	// IsAuthorities means that they are a bundle of authorities, and not the program's own chain.
	IsAuthorities bool
}

// ParseAuthorities is [ParseBundle] for a caller that only verifies.
func ParseAuthorities(file []byte) (pool *x509.CertPool, warnings []string, err error) {
	authorities, warnings, err := ParseBundle(file)
	if err != nil {
		return nil, nil, err
	}
	return authorities.Pool(), warnings, nil
}

// Pool returns the certificates as a set of authorities.
func (c Chain) Pool() *x509.CertPool {
	pool := x509.NewCertPool()
	for _, cert := range c {
		pool.AddCert(cert)
	}
	return pool
}

// ParseBundle reads a bundle of authorities. It returns a warning for each block that is left out, and
// one if no authority is valid at present.
func ParseBundle(file []byte) (authorities Chain, warnings []string, err error) {
	blocks, err := readBlocks(file)
	if err != nil {
		return nil, nil, err
	}

	for _, b := range blocks {
		authority, err := b.certificate()
		if err != nil {
			warnings = append(warnings, leftOut(b, err))
			continue
		}
		authorities = append(authorities, authority)
	}
	if len(authorities) == 0 {
		_, err := blocks[0].certificate()
		return nil, nil, errUnusable(blocks[0], err)
	}

	isValid := func(cert *x509.Certificate) bool { return whyNotValid(cert) == "" }
	if !slices.ContainsFunc(authorities, isValid) {
		warnings = append(warnings, "holds no authority that is valid now: the first "+whyNotValid(authorities[0]))
	}
	return authorities, warnings, nil
}

func leftOut(b block, why error) string {
	return fmt.Sprintf("has a block that is left out: %s: %v", b, why)
}

func errUnusable(b block, why error) error {
	return fmt.Errorf("holds no PEM certificate that can be used: %s: %w", b, why)
}

func (b block) certificate() (*x509.Certificate, error) {
	if !b.isCertificate() {
		return nil, b.whyNoCertificate()
	}
	if b.damage != nil {
		return nil, b.damage
	}
	cert, err := x509.ParseCertificate(b.der)
	if err != nil && strings.Contains(err.Error(), "negative serial number") {
		return nil, errors.New("it has a negative serial number, which RFC 5280 forbids; have it issued again, " +
			"or put GODEBUG=x509negativeserial=1 in the environment")
	}
	if err != nil {
		return nil, fmt.Errorf("it cannot be read (%.200w); have it issued again", err)
	}
	return cert, nil
}

func (b block) whyNoCertificate() error {
	switch {
	case b.isKey():
		return errors.New("it is a private key, which does not belong here; remove it")
	case b.label == "TRUSTED CERTIFICATE":
		return errors.New("it has OpenSSL's trust settings; remove them with: openssl x509 -in FILE -out NEW")
	case b.label == "X509 CERTIFICATE":
		return errors.New("it has an obsolete label; convert it with: openssl x509 -in FILE -out NEW")
	case b.label == "PKCS7":
		return errors.New("it is PKCS#7; convert it with: openssl pkcs7 -print_certs -in FILE -out NEW")
	case strings.HasSuffix(b.label, "CERTIFICATE REQUEST"):
		return errors.New("it is a request for a certificate; give the certificate that the authority has issued")
	case b.label == "X509 CRL":
		return errors.New("it is a revocation list, and MSF checks none; remove it")
	}
	return fmt.Errorf("its label is %s, not CERTIFICATE; remove it", b.label)
}

// ParseKey reads the first private key of a file, which may also hold certificates and parameters. It returns
// a warning for each further key.
func ParseKey(file []byte) (key crypto.Signer, warnings []string, err error) {
	blocks, err := readBlocks(file)
	if err != nil {
		return nil, nil, err
	}
	keys := slices.DeleteFunc(slices.Clone(blocks), func(b block) bool { return !b.isKey() })
	if len(keys) == 0 && blocks[0].isCertificate() {
		return nil, nil, errors.New("holds a certificate and no private key; " +
			"see whether the certificate and the key are swapped")
	}
	if len(keys) == 0 {
		return nil, nil, fmt.Errorf("holds a block with the label %s, and no private key", blocks[0].label)
	}

	chosen := max(0, slices.IndexFunc(keys, func(b block) bool { return b.damage == nil }))
	for i, b := range keys {
		if i != chosen {
			warnings = append(warnings, leftOut(b, errors.New("it is another key; remove it")))
		}
	}
	key, err = keys[chosen].key()
	return key, warnings, err
}

func (b block) key() (crypto.Signer, error) {
	switch {
	case b.encrypted || b.label == "ENCRYPTED PRIVATE KEY":
		return nil, errors.New("is encrypted; MSF takes no passphrase, so decrypt it with: " +
			"openssl pkey -in FILE -out NEW, and let only MSF's user read the new file")
	case b.label == "OPENSSH PRIVATE KEY":
		return nil, errors.New("is in OpenSSH's format, and may be encrypted; convert a copy with: " +
			"ssh-keygen -p -N '' -m PKCS8 -f COPY")
	case b.damage != nil:
		return nil, fmt.Errorf("holds a damaged key: %s: %w", b, b.damage)
	}
	key, err := parseKey(b.der)
	if err != nil {
		return nil, fmt.Errorf("holds a key that is damaged, or of a kind that cannot be used: %s; want RSA, Ed25519, "+
			"or ECDSA on the named curve P-256, P-384 or P-521", b)
	}
	return key, nil
}

// parseKey tries each encoding, since labels are often wrong.
func parseKey(der []byte) (crypto.Signer, error) {
	if key, err := x509.ParsePKCS1PrivateKey(der); err == nil {
		return key, nil
	}
	if key, err := x509.ParseECPrivateKey(der); err == nil {
		return key, nil
	}
	key, err := x509.ParsePKCS8PrivateKey(der)
	if err != nil {
		return nil, err
	}
	signer, ok := key.(crypto.Signer)
	if !ok {
		return nil, errors.New("the key cannot sign")
	}
	return signer, nil
}

// Pair joins a chain to the key of its first certificate. The error is about the chain's file.
func (c Chain) Pair(key crypto.Signer) (tls.Certificate, error) {
	public, ok := key.Public().(interface{ Equal(crypto.PublicKey) bool })
	own := slices.IndexFunc(c, func(cert *x509.Certificate) bool { return ok && public.Equal(cert.PublicKey) })
	if own < 0 {
		return tls.Certificate{}, fmt.Errorf("cannot be used with the key: its certificate, of %.100q, was issued "+
			"for another; if one of the two files has been renewed, renew the other", c[0].Subject)
	}
	if own > 0 {
		return tls.Certificate{}, fmt.Errorf("is in the wrong order: the key's certificate is number %d of %d; "+
			"put it first, and each authority after the certificate that it has signed", own+1, len(c))
	}

	pair := tls.Certificate{PrivateKey: key, Leaf: c[0]}
	for _, cert := range c {
		pair.Certificate = append(pair.Certificate, cert.Raw)
	}
	return pair, nil
}
