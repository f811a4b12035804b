package diameter

import (
	"net"
	"testing"
	"time"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/wire"
)

// serveAndDial runs a node that dials a peer. The function that it returns accepts the node's next connection,
// and reads its CER.
func serveAndDial(t *testing.T, peer string) (*rig, func() (*wire.Peer, wire.Message)) {
	listener, endpoint := listenAt(t, TCP, "127.0.0.1", nil)
	r := serve(t, func(o *NodeOptions) { o.Peers = []Peer{{Host: peer, From: loopback, Connect: endpoint}} })
	return r, func() (*wire.Peer, wire.Message) {
		tcp, _ := listener.(*net.TCPListener)
		check.OK(t, tcp.SetDeadline(time.Now().Add(check.Timeout)))
		p := wire.NewPeer(t, check.Must(listener.Accept()))
		return p, p.Next()
	}
}

func cea(cer wire.Message, host string) wire.Message {
	return cer.Answer(host, Success, wire.Base(avpAuthApplicationID, wire.Number(wire.MB2)))
}

func TestDiallingGoesOnUntilTheRightPeerAnswers(t *testing.T) {
	_, accept := serveAndDial(t, as)
	p, cer := accept()
	offer := cer.Get(avpVendorSpecificApplicationID, avpAuthApplicationID)
	check.Equal(t, "the application that we offer", offer, wire.Number(wire.MB2))
	p.Send(cea(cer, "other.example.net"))
	p.AwaitClose()

	for range 2 {
		p, cer = accept()
		p.Send(cea(cer, as))
		p.Expect(Success, wire.GAR(as))
		check.OK(t, p.Close())
	}
}

func TestElectionWon(t *testing.T) {
	r, accept := serveAndDial(t, as)
	ours, _ := accept()
	r.open().Expect(Success, wire.GAR(as))
	ours.AwaitClose()
}

func TestElectionLost(t *testing.T) {
	const higher = "z.example.net"
	r, accept := serveAndDial(t, higher)
	ours, cer := accept()
	theirs := r.connect()
	theirs.Send(wire.CER(higher))
	check.Eventually(t, "their CER waits for the outcome", func() bool {
		r.mu.Lock()
		defer r.mu.Unlock()
		return r.peers[higher].dial.contested
	})

	ours.Send(cea(cer, higher))
	check.Equal(t, "on their connection", theirs.Next().Result(), ElectionLost)
	theirs.AwaitClose()
	ours.Expect(Success, wire.GAR(higher))
}

func TestElectionLostToAPeerThatNeverAnswers(t *testing.T) {
	r, accept := serveAndDial(t, "z.example.net")
	ours, _ := accept()
	r.connect().Expect(Success, wire.CER("z.example.net"))
	ours.AwaitClose()
}

func TestTwoNodesThatDialEachOtherKeepOneConnection(t *testing.T) {
	for range 10 {
		hereListener, here := listenAt(t, TCP, "127.0.0.1", nil)
		thereListener, there := listenAt(t, TCP, "127.0.0.1", nil)
		a := runNode(t, nodeOptions(t, self, Peer{Host: as, From: loopback, Connect: there}), hereListener)
		b := runNode(t, nodeOptions(t, as, Peer{Host: self, From: loopback, Connect: here}), thereListener)

		check.Eventually(t, "both have the same connection", func() bool {
			ours := a.Conn(as)
			theirs := b.Conn(self)
			return ours != nil && theirs != nil &&
				ours.transport.LocalAddr().String() == theirs.transport.RemoteAddr().String()
		})
	}
}

func TestParseEndpoint(t *testing.T) {
	valid := map[string]string{
		"tcp://192.0.2.1":           "tcp://192.0.2.1:3868",
		"TLS://[2001:DB8::1]":       "tls://[2001:db8::1]:5868",
		"sctp://DRA.example.net:1/": "sctp://dra.example.net:1",
	}
	for text, want := range valid {
		check.Equal(t, text, check.Must(ParseEndpoint(text)).String(), want)
	}

	invalid := []string{
		"192.0.2.1:3868",
		"udp://192.0.2.1",
		"tcp://",
		"tcp://2001:db8::1",
		"tcp://a:0",
		"tcp://a:65536",
		"tcp://a/b",
		"tcp://u@a",
	}

	for _, text := range invalid {
		if e, err := ParseEndpoint(text); err == nil {
			t.Errorf("%q is read as %v", text, e)
		}
	}
}
