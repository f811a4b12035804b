package diameter

import (
	"context"
	"crypto/tls"
	"slices"
	"testing"
	"time"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/pki"
	"github.com/msf-gateway/msf/test/wire"
)

func TestCapabilities(t *testing.T) {
	r := serve(t)
	auth := func(id uint32) wire.AVPs { return wire.Base(avpAuthApplicationID, wire.Number(id)) }
	inband := func(id uint32) wire.AVPs { return wire.Base(avpInbandSecurityID, wire.Number(id)) }
	of3GPP := func(id uint32) wire.AVPs {
		return wire.Base(avpVendorSpecificApplicationID, wire.Base(avpVendorID, wire.Number(wire.Vendor)), auth(id))
	}
	mb2 := auth(wire.MB2)
	others := slices.Concat(auth(applicationCreditControl), of3GPP(applicationRx), of3GPP(applicationGx))
	accountingRelay := wire.Base(avpAcctApplicationID, wire.Number(applicationRelay))
	withoutAddress := wire.Message{Flags: wire.Request, Command: commandCER, AVPs: append(wire.Origin(as), mb2...)}
	padding := wire.AVP(avpUnknown, 0, make(wire.AVPs, maxHandshakeBytes))
	cases := map[string]struct {
		cer  wire.Message
		want uint32
	}{
		"bare":              {wire.CER(as), Success},
		"vendor-specific":   {wire.CER(as, of3GPP(wire.MB2)), Success},
		"listed last":       {wire.CER(as, others, of3GPP(wire.MB2)), Success},
		"relay":             {wire.CER(as, auth(applicationRelay)), Success},
		"accounting relay":  {wire.CER(as, accountingRelay), Success},
		"another case":      {wire.CER("AS.Example.NET"), Success},
		"TLS or none":       {wire.CER(as, mb2, inband(securityTLS), inband(securityNone)), Success},
		"only in-band TLS":  {wire.CER(as, mb2, inband(securityTLS)), NoCommonSecurity},
		"other application": {wire.CER(as, auth(applicationCreditControl)), NoCommonApplication},
		"unknown host":      {wire.CER("other.example.net"), UnknownPeer},
		"a line break":      {wire.CER("as\nlevel=ERROR"), InvalidAVPValue},
		"no address":        {withoutAddress, MissingAVP},
		"short number":      {wire.CER(as, mb2, wire.Base(avpInbandSecurityID, wire.AVPs{1})), InvalidAVPLength},
		"too long":          {wire.CER(as, mb2, padding), InvalidMessageLength},
	}

	for name, c := range cases {
		t.Log(name)
		p := r.connect()
		cea := p.Expect(c.want, c.cer)
		if c.want != Success {
			p.AwaitClose()
			continue
		}

		application := cea.Get(avpVendorSpecificApplicationID, avpAuthApplicationID)
		check.Equal(t, "the application", application, wire.Number(wire.MB2))
		familyAndAddress := wire.AVPs{0, 1, 127, 0, 0, 1}
		check.Equal(t, "Host-IP-Address", cea.Get(avpHostIPAddress), familyAndAddress)
		check.Equal(t, "Supported-Vendor-Id", cea.Get(avpSupportedVendorID), wire.Number(wire.Vendor))
		check.Equal(t, "Origin-State-Id", cea.Get(avpOriginStateID), wire.Number(stateID))
		p.Expect(Success, wire.GAR(as))
		check.OK(t, p.Close())
	}
}

func TestOnlyListedAddressesGetIn(t *testing.T) {
	r := serve(t)
	r.connectFrom("127.0.0.9").Expect(UnknownPeer, wire.CER(as))

	p := r.connect()
	p.Send(wire.GAR(as))
	p.AwaitClose()
}

func TestSilentUnknownHostsKeepNoPeerOut(t *testing.T) {
	serveInBubble(t, func(r *rig) {
		start := time.Now()
		var silent []*wire.Peer
		for range maxHandshakesPerAddress {
			silent = append(silent, r.connectFrom("127.0.0.9"))
		}
		r.connectFrom("127.0.0.10").AwaitClose()
		open := r.open()
		check.Equal(r, "the wait for the refusal and for the peer's CEA", time.Since(start), 0)

		silent[0].AwaitClose()
		open.Expect(Success, wire.DWR(as))
	})
}

func TestASecondConnection(t *testing.T) {
	r := serve(t)
	first := r.open()
	second := r.connect()
	second.Send(wire.CER(as))
	dwr := first.Next()
	first.Send(dwr.Answer(as, Success))
	check.Equal(t, "while the first answers", second.Next().Result(), UnableToComply)
	first.Expect(Success, wire.CER(as))
	first.Expect(UnknownPeer, wire.CER("other.example.net"))

	// Now the first connection does not answer the DWR, and so a new one replaces it.
	r.open().Expect(Success, wire.GAR(as))
	check.Equal(t, "the request to the silent one", first.Next().Command, commandDWR)
	first.AwaitClose()
}

func TestTLSBindsTheCertificateToOriginHost(t *testing.T) {
	const unknownPeer = "3010" // This is DIAMETER_UNKNOWN_PEER.
	ca := pki.NewAuthority()
	options := nodeOptions(t, self, Peer{Host: as, From: loopback, TLS: true})
	listener, endpoint := listenAt(t, TLS, "::1", ca.Config(self))
	runNode(t, options, listener)
	dial := func(to Endpoint, config *tls.Config) error {
		transport, err := to.Dial(t.Context(), config)
		if err != nil {
			return err
		}
		settings := nodeOptions(t, as).Settings
		c, err := Initiate(t.Context(), transport, &settings)
		if err == nil {
			c.fail(context.Canceled)
		}
		return err
	}

	check.OK(t, dial(endpoint, ca.Config("AS.example.net")))
	for _, name := range []string{"other.example.net", "*.example.net"} {
		check.Contains(t, dial(endpoint, ca.Config(name)).Error(), unknownPeer)
	}

	otherCA := pki.NewAuthority()
	untrustedClient := ca.Config(as)
	untrustedClient.Certificates = otherCA.Config(as).Certificates
	withoutCertificate := ca.Config(as)
	withoutCertificate.Certificates = nil
	untrustedServer := ca.Config(as)
	untrustedServer.RootCAs = otherCA.Config(as).RootCAs
	for _, config := range []*tls.Config{untrustedClient, withoutCertificate, untrustedServer} {
		if err := dial(endpoint, config); err == nil {
			t.Error("a connection without a trusted certificate was made")
		}
	}

	listener, endpoint = listenAt(t, TLS, "127.0.0.1", ca.Config("impostor.example.net"))
	runNode(t, options, listener)
	check.Contains(t, dial(endpoint, ca.Config(as)).Error(), "the certificate does not name "+self)

	listener, endpoint = listenAt(t, TCP, "127.0.0.1", nil)
	runNode(t, options, listener)
	check.Contains(t, dial(endpoint, nil).Error(), unknownPeer)
}
