package monitor

import (
	"bytes"
	"cmp"
	"crypto/x509"
	"fmt"
	"slices"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/certs"
	"github.com/msf-gateway/msf/msfc/internal/alarm"
)

const (
	// A certificate that lives no longer than shortLife is renewed by a machine. It is an alarm only in the
	// last part of its life, when that renewal is overdue.
	shortLife         = 48 * time.Hour
	shortLifeFraction = 4
	// urgentNotice is the time before its end from which a certificate's alarm is major.
	urgentNotice = 72 * time.Hour
)

// The causes.
const (
	expired     = "expired"
	notYetValid = "not_yet_valid"
	expiring    = "expiring"
)

// dateFault is what is wrong with the dates of a certificate. The zero value is for nothing.
type dateFault struct {
	cert     *x509.Certificate
	cause    string
	severity api.Severity
}

func faultOf(cert *x509.Certificate, notice time.Duration) dateFault {
	life := cert.NotAfter.Sub(cert.NotBefore)
	if life <= shortLife {
		notice = min(notice, life/shortLifeFraction)
	}
	left := time.Until(cert.NotAfter)
	wasRead := cert.Version != 0
	switch {
	case !wasRead:
		return dateFault{}
	case left < 0:
		return dateFault{cert: cert, cause: expired, severity: api.SeverityCritical}
	case time.Now().Before(cert.NotBefore):
		return dateFault{cert: cert, cause: notYetValid, severity: api.SeverityCritical}
	case left < min(notice, urgentNotice):
		return dateFault{cert: cert, cause: expiring, severity: api.SeverityMajor}
	case left < notice:
		return dateFault{cert: cert, cause: expiring, severity: api.SeverityWarning}
	}
	return dateFault{}
}

// worse returns the more severe of two faults, or of two alike the one that ends first.
func worse(a, b dateFault) dateFault {
	if a.cert == nil {
		return b
	}
	if b.cert == nil {
		return a
	}
	if cmp.Or(a.severity.Rank()-b.severity.Rank(), a.cert.NotAfter.Compare(b.cert.NotAfter)) <= 0 {
		return a
	}
	return b
}

// chainFault returns the worst fault in a chain, of which every certificate is needed.
func chainFault(chain certs.Chain, notice time.Duration) (worst dateFault) {
	for _, cert := range chain {
		worst = worse(worst, faultOf(cert, notice))
	}
	return worst
}

// authoritiesFault returns the worst fault in a bundle, of which a party needs only one certificate.
func authoritiesFault(bundle certs.Chain, notice time.Duration) (worst dateFault) {
	var healthy certs.Chain
	var faults []dateFault
	for _, cert := range bundle {
		fault := faultOf(cert, notice)
		if fault.cert == nil {
			healthy = append(healthy, cert)
		} else {
			faults = append(faults, fault)
		}
	}
	hasValid := len(healthy) > 0 || slices.ContainsFunc(faults, func(f dateFault) bool { return f.cause == expiring })

	for _, fault := range faults {
		isRenewed := slices.ContainsFunc(healthy, func(other *x509.Certificate) bool {
			return bytes.Equal(other.RawSubject, fault.cert.RawSubject)
		})
		isAddedAhead := hasValid && fault.cause == notYetValid
		if isRenewed || isAddedAhead {
			continue
		}
		// It may be a leftover that nobody uses.
		if hasValid && fault.cause == expired {
			fault.severity = api.SeverityWarning
		}
		worst = worse(worst, fault)
	}
	return worst
}

// condition describes the fault of a certificate in some place. renew says how to replace it.
func (f dateFault) condition(subject, place, renew string) alarm.Condition {
	condition := alarm.Condition{Kind: alarm.Certificate, Subject: subject, Cause: f.cause, Severity: f.severity}
	condition.Remedy = renew
	predicate := "expires at " + f.cert.NotAfter.UTC().Format(time.RFC3339)
	switch f.cause {
	case expired:
		predicate = "expired at " + f.cert.NotAfter.UTC().Format(time.RFC3339)
	case notYetValid:
		predicate = "is not valid before " + f.cert.NotBefore.UTC().Format(time.RFC3339)
		condition.Remedy = "check this host's clock; if it is right, " + renew
	}
	condition.Text = fmt.Sprintf("the certificate %.100q %s %s", f.cert.Subject, place, predicate)
	return condition
}

// checkOwnCertificates gives a certificate that several sections share one alarm, under the first of its keys.
func checkOwnCertificates(settings *Settings) (conditions []alarm.Condition) {
	reported := map[string]int{}
	for _, file := range settings.Files {
		fault := chainFault(file.Certificates, settings.CertificateNotice)
		renew := "put a renewed certificate in that file, and run msfctl reload"
		if file.IsAuthorities {
			fault = authoritiesFault(file.Certificates, settings.CertificateNotice)
			renew = "put the authority's successor in that file, remove the old one once no party uses it, " +
				"and run msfctl reload"
		}
		if fault.cert == nil {
			continue
		}
		identity := string(fault.severity) + string(fault.cert.Raw)
		if first, ok := reported[identity]; ok {
			conditions[first].Text += "; it is also in " + file.Key
			continue
		}
		reported[identity] = len(conditions)
		conditions = append(conditions, fault.condition(file.Key, "in "+file.Key, renew))
	}
	return conditions
}

// checkSeenCertificates looks at the chains that some kinds of party have shown.
func checkSeenCertificates(settings *Settings, seen *certs.Seen, kinds ...certs.PartyKind) []alarm.Condition {
	var conditions []alarm.Condition
	for party, chain := range seen.Retain(settings.Parties) {
		fault := chainFault(chain, settings.CertificateNotice)
		if fault.cert == nil || !slices.Contains(kinds, party.Kind) {
			continue
		}
		condition := fault.condition(party.Name, fmt.Sprintf("of the %s %s", party.Kind, party.Name),
			"have its operator renew it; the alarm clears when a new connection shows the new one")
		if party.Kind == certs.Peer {
			condition.Peer = party.Name
		}
		if party.Kind == certs.Target {
			condition.Target = party.Name
		}
		conditions = append(conditions, condition)
	}
	return conditions
}
