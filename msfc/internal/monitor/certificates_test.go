package monitor

import (
	"crypto/x509"
	"fmt"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/certs"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/pki"
)

// dated returns a certificate whose dates are counted from now.
func dated(subject string, from, until time.Duration) *x509.Certificate {
	return &x509.Certificate{
		Version:    3,
		Raw:        fmt.Append(nil, subject, from, until),
		RawSubject: []byte(subject),
		NotBefore:  time.Now().Add(from),
		NotAfter:   time.Now().Add(until),
	}
}

func TestWhichDatesInAFileAreAnAlarm(t *testing.T) {
	const year = 365 * day
	good := dated("good", -year, year)
	old := dated("old", -year, -day)
	ending := dated("ending", -year, 10*day)
	early := dated("early", day, year)
	tests := []struct {
		name          string
		isAuthorities bool
		certificates  certs.Chain
		want          string
	}{
		{"healthy", false, certs.Chain{good}, ""},
		{"ending", false, certs.Chain{ending}, "warning expiring"},
		{"ending very soon", false, certs.Chain{dated("", -year, 2*day)}, "major expiring"},
		{"an expired intermediate", false, certs.Chain{ending, old}, "critical expired"},
		{"too early", false, certs.Chain{early}, "critical not_yet_valid"},
		{"an intermediate that cannot be read", false, certs.Chain{good, {}}, ""},
		{"short-lived and fresh", false, certs.Chain{dated("", -time.Hour, day)}, ""},
		{"short-lived and overdue", false, certs.Chain{dated("", -day, time.Hour)}, "major expiring"},
		{"the only authority has expired", true, certs.Chain{old}, "critical expired"},
		{"no authority is valid yet", true, certs.Chain{early}, "critical not_yet_valid"},
		{"one of two has expired", true, certs.Chain{old, good}, "warning expired"},
		{"one of two is ending", true, certs.Chain{good, ending}, "warning expiring"},
		{"a successor of the same name", true, certs.Chain{ending, dated("ending", -day, year)}, ""},
		{"a successor that is added ahead", true, certs.Chain{good, early}, ""},
	}
	for _, test := range tests {
		file := certs.File{Key: "key", Certificates: test.certificates, IsAuthorities: test.isAuthorities}
		var got string
		for _, c := range checkOwnCertificates(&Settings{CertificateNotice: 14 * day, Files: []certs.File{file}}) {
			got += fmt.Sprint(c.Severity, " ", c.Cause)
		}
		check.Equal(t, test.name, got, test.want)
	}
}

func TestACertificateInTwoSectionsIsOneAlarmUntilItIsRenewed(t *testing.T) {
	withMonitor(t, func(r *rig) {
		install := func(cert *x509.Certificate) {
			chain := certs.Chain{cert}
			files := []certs.File{{Key: "a.cert", Certificates: chain}, {Key: "b.cert", Certificates: chain}}
			r.change(func(w *world) { w.settings.Files = files })
		}
		install(dated("ours", -90*day, time.Minute))
		r.expectAfter(longEnough, "major certificate a.cert expiring")
		r.expectText("also in b.cert")
		r.expectAfter(time.Minute, "critical certificate a.cert expired")
		install(dated("ours", 0, 90*day))
		r.expectAfter(longEnough)
	})
}

func TestAPeersCertificateIsAnAlarmUntilItIsRenewedOrThePeerRemoved(t *testing.T) {
	withMonitor(t, func(r *rig) {
		party := certs.Party{Kind: certs.Peer, Name: as}
		authority := pki.NewAuthority()
		show := func(left time.Duration) {
			config := authority.Between(time.Now().Add(-90*day), time.Now().Add(left)).Config(as)
			r.Seen.Note(party, certs.Handshake{Config: config, Shown: certs.Chain{config.Certificates[0].Leaf}})
		}
		r.change(func(w *world) { w.settings.Parties = map[certs.Party]bool{party: true} })
		show(10 * day)
		r.expectAfter(longEnough, "warning certificate "+as+" expiring")
		show(90 * day)
		r.expectAfter(longEnough)

		show(10 * day)
		r.expectAfter(longEnough, "warning certificate "+as+" expiring")
		r.change(func(w *world) { w.settings.Parties = nil })
		r.expectAfter(longEnough)
	})
}
