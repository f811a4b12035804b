package diameter

import (
	"context"
	"crypto/tls"
	"testing"
	"time"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/pki"
	"github.com/msf-gateway/msf/test/wire"
)

func TestCapabilities(t *testing.T) {
	r := serve(t)
	auth := func(id uint32) wire.AVPs { return wire.Base(258, wire.Number(id)) }
	inband := func(id uint32) wire.AVPs { return wire.Base(299, wire.Number(id)) }
	vendors := func(id uint32) wire.AVPs { return wire.Base(260, wire.Base(266, wire.Number(wire.Vendor)), auth(id)) }
	mb2 := auth(wire.MB2)
	withoutAddress := wire.Message{Flags: wire.Request, Command: 257, AVPs: append(wire.Origin(as), mb2...)}
	padding := wire.AVP(9999, 0, make(wire.AVPs, maxHandshakeBytes))
	for name, c := range map[string]struct {
		cer  wire.Message
		want uint32
	}{
		"bare":              {wire.CER(as), Success},
		"vendor-specific":   {wire.CER(as, vendors(wire.MB2)), Success},
		"listed last":       {wire.CER(as, auth(4), vendors(16777236), vendors(16777238), vendors(wire.MB2)), Success},
		"relay":             {wire.CER(as, auth(0xFFFFFFFF)), Success},
		"accounting relay":  {wire.CER(as, wire.Base(259, wire.Number(0xFFFFFFFF))), Success},
		"another case":      {wire.CER("AS.Example.NET"), Success},
		"TLS or none":       {wire.CER(as, mb2, inband(1), inband(0)), Success},
		"only in-band TLS":  {wire.CER(as, mb2, inband(1)), NoCommonSecurity},
		"other application": {wire.CER(as, auth(4)), NoCommonApplication},
		"unknown host":      {wire.CER("other.example.net"), UnknownPeer},
		"a line break":      {wire.CER("as\nlevel=ERROR"), InvalidAVPValue},
		"no address":        {withoutAddress, MissingAVP},
		"short number":      {wire.CER(as, mb2, wire.Base(299, wire.AVPs{1})), InvalidAVPLength},
		"too long":          {wire.CER(as, mb2, padding), InvalidMessageLength},
	} {
		t.Log(name)
		p := r.connect()
		cea := p.Expect(c.want, c.cer)
		if c.want != Success {
			p.AwaitClose()
			continue
		}
		check.Equal(t, "the CEA", []wire.AVPs{cea.Get(257), cea.Get(260, 258), cea.Get(265), cea.Get(278)},
			[]wire.AVPs{{0, 1, 127, 0, 0, 1}, wire.Number(wire.MB2), wire.Number(wire.Vendor), wire.Number(7)})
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
	first.Send(first.Next().Answer(as, Success))
	check.Equal(t, "while the first answers", second.Next().Result(), UnableToComply)
	first.Expect(Success, wire.CER(as))
	first.Expect(UnknownPeer, wire.CER("other.example.net"))

	r.open().Expect(Success, wire.GAR(as))
	check.Equal(t, "the silent one was asked", first.Next().Command, 280)
	first.AwaitClose()
}

func TestTLSBindsTheCertificateToOriginHost(t *testing.T) {
	ca := pki.NewAuthority()
	o := options(t, self, Peer{Host: as, From: loopback, TLS: true})
	listener, endpoint := listenAt(t, TLS, "::1", ca.Config(self))
	run(t, o, listener)
	dial := func(to Endpoint, config *tls.Config) error {
		transport, err := to.Dial(t.Context(), config)
		if err != nil {
			return err
		}
		settings := options(t, as).Settings
		c, err := Initiate(t.Context(), transport, &settings)
		if err == nil {
			c.fail(context.Canceled)
		}
		return err
	}
	foreign := pki.NewAuthority().Config(as)
	anonymous := ca.Config(as)
	anonymous.Certificates = nil
	distrustful := ca.Config(as)
	distrustful.RootCAs = foreign.RootCAs
	foreign.RootCAs = anonymous.RootCAs
	check.OK(t, dial(endpoint, ca.Config("AS.example.net")))
	for _, name := range []string{"other.example.net", "*.example.net"} {
		check.Contains(t, dial(endpoint, ca.Config(name)).Error(), "3010")
	}
	for _, config := range []*tls.Config{foreign, anonymous, distrustful} {
		if err := dial(endpoint, config); err == nil {
			t.Error("a connection without a trusted certificate was made")
		}
	}

	listener, endpoint = listenAt(t, TLS, "127.0.0.1", ca.Config("impostor.example.net"))
	run(t, o, listener)
	check.Contains(t, dial(endpoint, ca.Config(as)).Error(), "the certificate does not name "+self)
	listener, endpoint = listenAt(t, TCP, "127.0.0.1", nil)
	run(t, o, listener)
	check.Contains(t, dial(endpoint, nil).Error(), "3010")
}
