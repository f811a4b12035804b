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
	proxies := slices.Concat(
		wire.Base(284, wire.Base(280, wire.AVPs("p1")), wire.Base(33, wire.AVPs{1})),
		wire.Base(284, wire.Base(280, wire.AVPs("p2")), wire.Base(33, wire.AVPs{2}), wire.Base(9999)))
	with := func(avps ...wire.AVPs) wire.Message { return wire.GAR(as, proxies, slices.Concat(avps...)) }
	changed := func(change func(*wire.Message)) wire.Message {
		m := with()
		change(&m)
		return m
	}
	for name, c := range map[string]struct {
		request     wire.Message
		result, avp uint32
	}{
		"valid":                 {with(wire.AVP(9999, 0)), Success, 0},
		"unknown command":       {changed(func(m *wire.Message) { m.Application = 0 }), CommandUnsupported, 0},
		"unknown application":   {changed(func(m *wire.Message) { m.Application = 4 }), ApplicationUnsupported, 0},
		"E bit":                 {changed(func(m *wire.Message) { m.Flags |= wire.Error }), InvalidHeaderBits, 0},
		"unknown and mandatory": {with(wire.Base(9999, wire.AVPs("x"))), AVPUnsupported, 9999},
		"DRMP 16":               {with(wire.AVP(301, 0, wire.Number(16))), InvalidAVPValue, 301},
		"no realm": {changed(func(m *wire.Message) {
			m.AVPs = bytes.Replace(m.AVPs, wire.Base(283, wire.AVPs("example.net")), nil, 1)
		}), MissingAVP, 283},
		"two origins":    {with(wire.Origin(as)), AVPOccursTooManyTimes, 264},
		"long number":    {with(wire.Base(278, make(wire.AVPs, 8))), InvalidAVPLength, 278},
		"past the end":   {with(wire.AVPs{0, 0, 1, 22, 0x40, 0, 1, 0}), InvalidAVPLength, 278},
		"length zero":    {with(wire.AVPs{0, 0, 1, 22, 0x40, 0, 0, 0}), InvalidAVPLength, 278},
		"over the limit": {with(wire.AVP(9999, 0, make(wire.AVPs, 1<<20))), InvalidMessageLength, 0},
	} {
		t.Log(name)
		a := p.Expect(c.result, c.request)
		check.Equal(t, "Failed-AVP", a.Get(279).Number(), c.avp)
		check.Equal(t, "Failed-AVP is well formed", len(a.Get(279).All(c.avp)), min(int(c.avp), 1))
		check.Equal(t, "the first AVP",
			[]wire.AVPs{a.AVPs[:4], a.Get(263)}, []wire.AVPs{wire.Number(263), c.request.Get(263)})
		check.Equal(t, "Proxy-Info", a.All(284), proxies.All(284))
	}
}

func TestAStreamThatIsNotDiameterIsClosed(t *testing.T) {
	r := serve(t)
	for want, corrupt := range map[uint32]func([]byte){
		UnsupportedVersion:   func(b []byte) { b[0] = 2 },
		InvalidMessageLength: func(b []byte) { b[3]-- },
	} {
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
		cause := wire.Base(273, wire.Number(0))
		p.Expect(Success, wire.Message{Flags: wire.Request, Command: 282, AVPs: append(wire.Origin(as), cause...)})
		check.Equal(r, "usable after a DPR", r.Conn(as), nil)
		p.AwaitClose()

		p = r.open()
		p.Expect(Success, wire.DWR(as))
		r.stop()
		dpr := p.Next()
		check.Equal(r, "our command", dpr.Command, 282)
		check.Equal(r, "our Disconnect-Cause", dpr.Get(273), wire.Number(causeRebooting))
		p.Send(dpr.Answer(as, Success))
		p.AwaitClose()
	})
}

// pipedConn returns both ends of an open connection, for use in a synctest bubble.
func pipedConn(t *testing.T) (*Conn, *wire.Peer) {
	ours, theirs := net.Pipe()
	settings := options(t, self).Settings
	settings.Watchdog = 8 * time.Second
	c := newConn(ours, &settings)
	go c.Serve() //nolint:errcheck // The test asks Err.
	return c, wire.NewPeer(t, theirs)
}

func TestWatchdog(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, p := pipedConn(t)
		for range 5 {
			time.Sleep(6 * time.Second)
			p.Expect(Success, wire.DWR(as))
		}
		for _, answer := range []bool{true, true, false} {
			quiet := time.Now()
			dwr := p.Next()
			waited := time.Since(quiet)
			if dwr.Command != 280 || waited < 7*time.Second || waited > 10*time.Second {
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
	for _, m := range []wire.Message{
		wire.CER(as, wire.Base(260, wire.Base(258, wire.Number(1)))), wire.GAR(as, wire.Base(284)),
		wire.DWR(as).Answer(as, 3004),
	} {
		f.Add(m.Bytes())
	}
	local := NewLocal(Identity{Host: self, Realm: "example.net"}, wire.MB2, 7)
	f.Fuzz(func(t *testing.T, stream []byte) {
		m, err := readMessage(bytes.NewReader(stream), 4096)
		if m == nil {
			return
		}
		m.Digest()
		_, _ = m.Result()
		_, envelope := m.Envelope()
		_, cer := readCER(m)
		for _, outcome := range []error{err, envelope, cer.Err()} {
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
