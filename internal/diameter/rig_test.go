package diameter

import (
	"context"
	"crypto/tls"
	"net"
	"net/netip"
	"sync"
	"testing"
	"time"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/wire"
)

const self, as = "m.example.net", "as.example.net"

var loopback = []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32"), netip.MustParsePrefix("::1/128")}

// rig is a running node that answers every request that has a valid envelope.
type rig struct {
	*testing.T
	*Node
	at   string
	stop func()
}

func options(t *testing.T, host string, peers ...Peer) NodeOptions {
	answerEnvelope := func(c *Conn, m *Message) {
		_, err := m.Envelope()
		c.Answer(m, err, nil)
	}
	settings := Settings{
		Local:      NewLocal(Identity{Host: host, Realm: "example.net"}, wire.MB2, 7),
		MaxMessage: 1 << 16,
		Watchdog:   time.Hour,
		Handle:     answerEnvelope,
	}
	return NodeOptions{Settings: settings, Peers: peers, Opened: func(string) {}, Log: check.Log(t)}
}

func listenAt(t *testing.T, transport, host string, config *tls.Config) (net.Listener, Endpoint) {
	e := Endpoint{Transport: transport, Host: host}
	listener := check.Close(t, check.Must(e.Listen(config)))
	e.Port = netip.MustParseAddrPort(listener.Addr().String()).Port()
	return listener, e
}

func run(t *testing.T, o NodeOptions, listener net.Listener) *rig {
	ctx, cancel := context.WithCancel(context.WithoutCancel(t.Context()))
	r := &rig{T: t, Node: NewNode(o), at: listener.Addr().String(), stop: cancel}
	var group sync.WaitGroup
	group.Go(func() { r.Node.Run(ctx, []net.Listener{listener}) })
	t.Cleanup(func() {
		cancel()
		group.Wait()
	})
	return r
}

// serve runs a node whose one peer is as.
func serve(t *testing.T, change ...func(*NodeOptions)) *rig {
	t.Parallel()
	o := options(t, self, Peer{Host: as, From: loopback})
	for _, f := range change {
		f(&o)
	}
	listener, _ := listenAt(t, TCP, "127.0.0.1", nil)
	return run(t, o, listener)
}

func (r *rig) connectFrom(addr string) *wire.Peer {
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(addr)}}
	return wire.NewPeer(r, check.Must(dialer.DialContext(r.Context(), "tcp", r.at)))
}

func (r *rig) connect() *wire.Peer { return r.connectFrom("127.0.0.1") }

func (r *rig) open() *wire.Peer {
	p := r.connect()
	p.Expect(Success, wire.CER(as))
	return p
}
