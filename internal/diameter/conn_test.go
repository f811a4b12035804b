package diameter

import (
	"bytes"
	"errors"
	"net"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/wire"
)

func TestErrorAnswers(t *testing.T) {
	p := serve(t).open()
	firstProxy := wire.Base(avpProxyInfo,
		wire.Base(avpProxyHost, wire.AVPs("p1")), wire.Base(avpProxyState, wire.AVPs{1}))
	secondProxy := wire.Base(avpProxyInfo,
		wire.Base(avpProxyHost, wire.AVPs("p2")), wire.Base(avpProxyState, wire.AVPs{2}), wire.Base(avpUnknown))
	proxies := slices.Concat(firstProxy, secondProxy)
	garWith := func(avps wire.AVPs) wire.Message { return wire.GAR(as, proxies, avps) }

	baseCommand := garWith(nil)
	baseCommand.Application = 0
	otherApplication := garWith(nil)
	otherApplication.Application = applicationCreditControl
	withErrorBit := garWith(nil)
	withErrorBit.Flags |= wire.Error
	withoutRealm := garWith(nil)
	realm := wire.Base(avpDestinationRealm, wire.AVPs("example.net"))
	withoutRealm.AVPs = bytes.Replace(withoutRealm.AVPs, realm, nil, 1)
	longNumber := wire.Base(avpOriginStateID, make(wire.AVPs, 8))
	// bareHeader is a mandatory Origin-State-Id that claims a length, and has no data.
	bareHeader := func(length uint32) wire.AVPs {
		const mandatory = 0x40 << 24
		return slices.Concat(wire.Number(avpOriginStateID), wire.Number(mandatory|length))
	}

	cases := map[string]struct {
		request wire.Message
		result  uint32
		// failedAVP is the code in Failed-AVP, or 0 if the answer has none.
		failedAVP uint32
	}{
		"valid":               {garWith(wire.AVP(avpUnknown, 0)), Success, 0},
		"unknown command":     {baseCommand, CommandUnsupported, 0},
		"unknown application": {otherApplication, ApplicationUnsupported, 0},
		"E bit":               {withErrorBit, InvalidHeaderBits, 0},
		"unknown with M bit":  {garWith(wire.Base(avpUnknown, wire.AVPs("x"))), AVPUnsupported, avpUnknown},
		"DRMP 16":             {garWith(wire.AVP(avpDRMP, 0, wire.Number(16))), InvalidAVPValue, avpDRMP},
		"no realm":            {withoutRealm, MissingAVP, avpDestinationRealm},
		"two origins":         {garWith(wire.Origin(as)), AVPOccursTooManyTimes, avpOriginHost},
		"long number":         {garWith(longNumber), InvalidAVPLength, avpOriginStateID},
		"past the end":        {garWith(bareHeader(256)), InvalidAVPLength, avpOriginStateID},
		"length zero":         {garWith(bareHeader(0)), InvalidAVPLength, avpOriginStateID},
		"over the limit":      {garWith(wire.AVP(avpUnknown, 0, make(wire.AVPs, 1<<20))), InvalidMessageLength, 0},
	}

	for name, c := range cases {
		t.Log(name)
		answer := p.Expect(c.result, c.request)

		failed := answer.Get(avpFailedAVP)
		check.Equal(t, "the code in Failed-AVP", failed.Number(), c.failedAVP)
		check.Equal(t, "the well-formed AVPs in it", len(failed.All(c.failedAVP)), min(int(c.failedAVP), 1))
		check.Equal(t, "the code of the first AVP", answer.Number(), avpSessionID)
		check.Equal(t, "Session-Id", answer.Get(avpSessionID), c.request.Get(avpSessionID))
		check.Equal(t, "Proxy-Info", answer.All(avpProxyInfo), proxies.All(avpProxyInfo))
	}
}

func TestAStreamThatIsNotDiameterIsClosed(t *testing.T) {
	r := serve(t)
	corruptions := map[uint32]func([]byte){
		UnsupportedVersion:   func(b []byte) { b[0] = 2 },
		InvalidMessageLength: func(b []byte) { b[3]-- },
	}
	for want, corrupt := range corruptions {
		p := r.open()
		b := wire.DWR(as).Bytes()
		corrupt(b)
		check.Must(p.Write(b))
		check.Equal(t, "the result", p.Next().Result(), want)
		p.AwaitClose()
	}
}

func TestDisconnect(t *testing.T) {
	serveInBubble(t, func(r *rig) {
		p := r.open()
		cause := wire.Base(avpDisconnectCause, wire.Number(causeRebooting))
		theirDPR := wire.Message{Flags: wire.Request, Command: commandDPR, AVPs: append(wire.Origin(as), cause...)}
		p.Expect(Success, theirDPR)
		check.Equal(r, "usable after a DPR", r.Conn(as), nil)
		p.AwaitClose()

		p = r.open()
		p.Expect(Success, wire.DWR(as))
		r.stop()
		dpr := p.Next()
		check.Equal(r, "our command", dpr.Command, commandDPR)
		check.Equal(r, "our Disconnect-Cause", dpr.Get(avpDisconnectCause), wire.Number(causeRebooting))
		p.Send(dpr.Answer(as, Success))
		p.AwaitClose()
	})
}

// pipedConn returns both ends of an open connection, for use in a synctest bubble.
func pipedConn(t *testing.T) (*Conn, *wire.Peer) {
	ours, theirs := net.Pipe()
	settings := nodeOptions(t, self).Settings
	settings.Watchdog = 8 * time.Second
	c := newConn(ours, &settings)
	go c.Serve() //nolint:errcheck // The test asks Err.
	return c, wire.NewPeer(t, theirs)
}

func TestWatchdog(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, p := pipedConn(t)

		// A peer that keeps sending is sent no DWR.
		for range 5 {
			time.Sleep(6 * time.Second)
			p.Expect(Success, wire.DWR(as))
		}

		for _, answer := range []bool{true, true, false} {
			quiet := time.Now()
			dwr := p.Next()
			waited := time.Since(quiet)
			if dwr.Command != commandDWR || waited < 7*time.Second || waited > 10*time.Second {
				t.Fatalf("got command %d after %s", dwr.Command, waited)
			}
			if answer {
				p.Send(dwr.Answer(as, Success))
			}
		}

		time.Sleep(10 * time.Second)
		check.Equal(t, "a suspect connection is usable", c.usable(), false)
		check.OK(t, c.Err())
		p.AwaitClose()
		check.Contains(t, c.Err().Error(), "watchdog")
	})
}

func TestAPeerThatDoesNotReadBlocksNobody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, _ := pipedConn(t)
		for range maxUnsent>>20 + 1 {
			c.Answer(c.watchdogRequest(), nil, make([]byte, 1<<20))
		}
		check.Contains(t, c.Err().Error(), "does not read")
	})
}

// Whatever arrives, its answer is a message that we would take ourselves.
func FuzzMessage(f *testing.F) {
	seeds := []wire.Message{
		wire.CER(as, wire.Base(avpVendorSpecificApplicationID, wire.Base(avpAuthApplicationID, wire.Number(1)))),
		wire.GAR(as, wire.Base(avpProxyInfo)),
		wire.DWR(as).Answer(as, resultTooBusy),
	}
	for _, m := range seeds {
		f.Add(m.Bytes())
	}
	local := NewLocal(Identity{Host: self, Realm: "example.net"}, wire.MB2, stateID)
	f.Fuzz(func(t *testing.T, stream []byte) {
		m, err := readMessage(bytes.NewReader(stream), 4096)
		if m == nil {
			return
		}
		m.Digest()
		_, _ = m.Result()
		_, envelopeErr := m.Envelope()
		_, cer := readCER(m)
		for _, outcome := range []error{err, envelopeErr, cer.Err()} {
			checkAnswerReadsBack(t, local, m, outcome)
		}
	})
}

// checkAnswerReadsBack encodes the answer to a request, and checks that it decodes to the same outcome.
func checkAnswerReadsBack(t *testing.T, local *Local, request *Message, outcome error) {
	encoded := check.Must(local.Answer(request, outcome, nil).marshal())
	answer := check.Must(readMessage(bytes.NewReader(encoded), MaxLength))
	from, result := answer.Result()
	check.Equal(t, "the sender", from, local.Identity)

	want, _ := errors.AsType[*Error](outcome)
	got, _ := errors.AsType[*Error](result)
	sameSuccess := (result == nil) == (outcome == nil)
	if !sameSuccess || (want != nil && got.Code != want.Code) {
		t.Fatalf("the answer to %v reads as %v", outcome, result)
	}
}
