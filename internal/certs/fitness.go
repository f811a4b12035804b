package certs

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/rsa"
	"crypto/x509"
	"fmt"
	"slices"
	"time"
)

// Role is a side of a TLS connection.
type Role string

// The roles.
const (
	Client Role = "client"
	Server Role = "server"
)

// RoleWarnings returns why the other side would refuse the chain in a role (TS 33.310 6.1.3a).
func (c Chain) RoleWarnings(role Role) (warnings []string) {
	usage := x509.ExtKeyUsageServerAuth
	if role == Client {
		usage = x509.ExtKeyUsageClientAuth
	}
	for i, cert := range c {
		// Without the extension a certificate may be used for anything (RFC 5280 section 4.2.1.12).
		isLimited := len(cert.ExtKeyUsage)+len(cert.UnknownExtKeyUsage) > 0
		isAllowed := slices.Contains(cert.ExtKeyUsage, usage) || slices.Contains(cert.ExtKeyUsage, x509.ExtKeyUsageAny)
		if isLimited && !isAllowed {
			warnings = append(warnings, fmt.Sprintf("%[1]s cannot serve a %[2]s, and this file makes the program one: "+
				"its extendedKeyUsage lacks %[2]sAuth; get a certificate that has it", c.describe(i), role))
		}
	}
	return warnings
}

// Warnings returns why the other side would refuse the chain in either role.
func (c Chain) Warnings() (warnings []string) {
	for i, cert := range c {
		why := whyNotValid(cert)
		wasRead := cert.Version != 0
		if wasRead && why != "" {
			warnings = append(warnings, c.describe(i)+" "+why)
		}
		if hasWeakSignature(cert) {
			warnings = append(warnings, fmt.Sprintf("%s is signed with %s, which peers will refuse; "+
				"have it issued again with SHA-256", c.describe(i), cert.SignatureAlgorithm))
		}
	}

	leaf := c[0]
	if leaf.KeyUsage != 0 && leaf.KeyUsage&x509.KeyUsageDigitalSignature == 0 {
		warnings = append(warnings, "the certificate's keyUsage lacks digitalSignature, which TLS needs; "+
			"get a certificate that has it")
	}
	if hasWeakKey(leaf) {
		warnings = append(warnings, "the certificate's key is so short that peers will refuse it; "+
			"use RSA of 2048 bits or more, or ECDSA on P-256 or P-384")
	}
	return warnings
}

func (c Chain) describe(i int) string {
	if i == 0 {
		return "the certificate"
	}
	return fmt.Sprintf("the chain's authority %.100q", c[i].Subject)
}

// whyNotValid returns a predicate, or "" if the present is within the certificate's dates.
func whyNotValid(cert *x509.Certificate) string {
	now := time.Now()
	switch {
	case now.After(cert.NotAfter):
		return fmt.Sprintf("expired on %s; renew it", cert.NotAfter.Format(time.DateOnly))
	case now.Before(cert.NotBefore):
		return fmt.Sprintf("is not valid before %s; check the clock", cert.NotBefore.Format(time.RFC3339))
	}
	return ""
}

// hasWeakSignature is false for a self-signed certificate, whose signature nobody verifies.
func hasWeakSignature(cert *x509.Certificate) bool {
	weak := []x509.SignatureAlgorithm{x509.MD5WithRSA, x509.SHA1WithRSA, x509.ECDSAWithSHA1}
	isSelfSigned := bytes.Equal(cert.RawIssuer, cert.RawSubject)
	return slices.Contains(weak, cert.SignatureAlgorithm) && !isSelfSigned
}

func hasWeakKey(cert *x509.Certificate) bool {
	switch key := cert.PublicKey.(type) {
	case *rsa.PublicKey:
		return key.N.BitLen() < 2048
	case *ecdsa.PublicKey:
		return key.Params().BitSize < 256
	}
	return false
}
