package pfcp

import (
	"bytes"
	"context"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"

	"github.com/msf-gateway/msf/test/check"
)

// serve starts an endpoint that accepts every request, and counts them.
func serve(t *testing.T) (*Endpoint, *atomic.Uint64) {
	e, err := Listen(Options{
		Listen:  netip.AddrPortFrom(node.Addr, 0),
		Started: node.Started,
		Peers:   []netip.Addr{node.Addr},
		Timeout: 100 * time.Millisecond,
		Log:     check.Log(t),
	})
	check.OK(t, err)
	var (
		handled atomic.Uint64
		serving sync.WaitGroup
	)
	serving.Go(func() {
		e.Serve(func(_ netip.AddrPort, m *Message) *Message { return e.Respond(m, handled.Add(1), nil) })
	})
	t.Cleanup(serving.Wait)
	return check.Close(t, e), &handled
}

// plainSocket plays the other end.
type plainSocket struct {
	*net.UDPConn
	t  *testing.T
	to netip.AddrPort
}

func newPlainSocket(t *testing.T, from string, e *Endpoint) plainSocket {
	conn, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.ParseIP(from)})
	check.OK(t, err)
	return plainSocket{UDPConn: check.Close(t, conn), t: t, to: e.LocalAddr()}
}

func (s plainSocket) addr() netip.AddrPort { return netip.MustParseAddrPort(s.LocalAddr().String()) }

func (s plainSocket) send(datagram []byte) {
	_, err := s.WriteToUDPAddrPort(datagram, s.to)
	check.OK(s.t, err)
}

func (s plainSocket) read(wait time.Duration) []byte {
	buffer := make([]byte, MaxMessage)
	check.OK(s.t, s.SetReadDeadline(time.Now().Add(wait)))
	n, _ := s.Read(buffer)
	return buffer[:n]
}

func (s plainSocket) exchange(datagram []byte) []byte {
	s.send(datagram)
	return s.read(check.Timeout)
}

func TestDuplicateGetsTheFirstResponse(t *testing.T) {
	e, handled := serve(t)
	s := newPlainSocket(t, "127.0.0.1", e)

	first := s.exchange(encode(t, Delete(1)))
	again := s.exchange(encode(t, Delete(1)))
	if len(first) == 0 || !bytes.Equal(first, again) || handled.Load() != 1 {
		t.Errorf("handled %d times; responses %x and %x", handled.Load(), first, again)
	}

	s.exchange(encode(t, Delete(2)))
	if handled.Load() != 2 {
		t.Error("another request with the same sequence number was taken for a duplicate")
	}
}

func TestRequestIsSentAgainUntilAnswered(t *testing.T) {
	e, _ := serve(t)
	s := newPlainSocket(t, "127.0.0.1", e)
	result := make(chan error)
	request := func() {
		_, err := e.Request(t.Context(), s.addr(), Delete(1))
		result <- err
	}

	go request()
	first := s.read(check.Timeout)
	m, err := parse(first)
	check.OK(t, err)
	response := encode(t, node.Respond(m, 0, nil))
	wrongPort := newPlainSocket(t, "127.0.0.1", e)
	wrongPort.send(response)
	again := s.read(check.Timeout)
	if !bytes.Equal(first, again) {
		t.Errorf("sent %x and then %x", first, again)
	}
	s.send(response)
	check.OK(t, <-result)

	s = newPlainSocket(t, "127.0.0.1", e)
	go request()
	check.Is(t, "with no response", <-result, ErrNoResponse)
	var sent int
	for len(s.read(10*time.Millisecond)) > 0 {
		sent++
	}
	if sent != 4 {
		t.Errorf("sent %d times, want 4", sent)
	}
}

func TestUnknownAddressesGetNoResponse(t *testing.T) {
	e, handled := serve(t)
	unknown := newPlainSocket(t, "127.0.0.9", e)
	unknown.send(encode(t, node.Heartbeat()))
	unknown.send(encode(t, node.Associate()))
	newPlainSocket(t, "127.0.0.1", e).exchange(encode(t, Delete(1)))

	got := unknown.read(10 * time.Millisecond)
	if len(got) > 0 || handled.Load() != 1 {
		t.Errorf("handled %d requests; the unknown address got %x", handled.Load(), got)
	}
}

func TestBrokenRequestsAreAnswered(t *testing.T) {
	e, handled := serve(t)
	s := newPlainSocket(t, "127.0.0.1", e)
	whole := encode(t, node.Establish(1, sample()))

	truncated := whole[:len(whole)-1]
	response, err := message.ParseSessionEstablishmentResponse(s.exchange(truncated))
	check.OK(t, err)
	check.Equal(t, "the cause for a cut request", check.Must(response.Cause.Cause()), ie.CauseInvalidLength)

	whole[0] ^= 0x60 // This changes the version from 1 to 2.
	got := s.exchange(whole)
	if len(got) != 8 || got[1] != message.MsgTypeVersionNotSupportedResponse {
		t.Errorf("version 2 got %x", got)
	}

	got = s.exchange(encode(t, node.Heartbeat()))
	heartbeat, err := message.ParseHeartbeatResponse(got)
	check.OK(t, err)
	stamp := check.Must(heartbeat.RecoveryTimeStamp.RecoveryTimeStamp())
	check.Equal(t, "the heartbeat has our stamp", stamp.Equal(node.Started), true)
	check.Equal(t, "requests that reached the handler", handled.Load(), 0)
}

func TestARevokedResponseIsNotRepeated(t *testing.T) {
	e := check.Must(Listen(Options{Listen: netip.AddrPortFrom(node.Addr, 0), Log: check.Log(t)}))
	e.SetPeers([]netip.Addr{node.Addr})
	old := newPlainSocket(t, "127.0.0.1", e)
	next := newPlainSocket(t, "127.0.0.1", e)
	var (
		handled atomic.Uint64
		serving sync.WaitGroup
	)
	serving.Go(func() {
		e.Serve(func(from netip.AddrPort, m *Message) *Message {
			if from == next.addr() {
				e.Revoke(old.addr())
			}
			return e.Respond(m, handled.Add(1), nil)
		})
	})
	t.Cleanup(serving.Wait)
	check.Close(t, e)

	request := encode(t, Delete(1))
	accepted := check.Must(parse(old.exchange(request)))
	check.OK(t, accepted.Err())
	first := next.exchange(request)
	refused := check.Must(parse(old.exchange(request)))
	noAssociation := &Error{Cause: ie.CauseNoEstablishedPFCPAssociation}
	check.Equal(t, "the former controller's duplicate", refused.Err(), error(noAssociation))
	check.Equal(t, "the new controller's duplicate", next.exchange(request), first)
	check.Equal(t, "requests carried out", handled.Load(), 2)
}

func TestASilentPeerDelaysNoOther(t *testing.T) {
	healthy, _ := serve(t)
	e := check.Must(Listen(Options{
		Listen:  netip.AddrPortFrom(node.Addr, 0),
		Peers:   []netip.Addr{node.Addr},
		Timeout: time.Hour,
		Log:     check.Log(t),
	}))
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	running.Go(func() { e.Serve(nil) })
	check.Close(t, e)

	silent := newPlainSocket(t, "127.0.0.1", e)
	for range 2 * maxPending {
		running.Go(func() { _, _ = e.Request(t.Context(), silent.addr(), Delete(1)) }) // It ends with the test.
	}
	check.Eventually(t, "the silent peer's window is full", func() bool {
		return len(e.window(silent.addr())) == maxPending
	})

	ctx, cancel := context.WithTimeout(t.Context(), check.Timeout)
	defer cancel()
	_, err := e.Request(ctx, healthy.LocalAddr(), node.Heartbeat())
	check.OK(t, err)
}
