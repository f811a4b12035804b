package coordination

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"net/http/httptrace"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/pki"
)

func (l *lender) putAsThree(id string, d distributionRequest, want cause) reservation {
	l.Helper()
	r, got := ask[reservation](l, "three.example", http.MethodPut, "reservations/"+id, d)
	check.Equal(l, "the cause for the other peer's request "+id, got, want)
	return r
}

func TestEachPeerHasSubchannelsThatNoOtherCanTake(t *testing.T) {
	withLender(t, func(_ *testing.T, l *lender) {
		// A reservation takes one subchannel more than its calls. Of 128, each of two peers is sure of 32.
		forCalls := func(calls int) distributionRequest {
			d := requestFor(1, 0)
			d.Calls = calls
			return d
		}
		l.put("all", forCalls(96), causeFull)
		l.put("most", forCalls(95), accepted)
		l.putAsThree("rest", forCalls(31), accepted)
	})
}

func TestAPeerBorrowsNoMoreThanItsLimit(t *testing.T) {
	withLender(t, func(t *testing.T, l *lender) {
		l.controller.options.Peers[0].MaxBandwidth = callRate
		l.put("a", requestFor(1, callRate), accepted)
		l.put("a", requestFor(1, 2*callRate), causeFull)
		l.put("b", requestFor(1, callRate), causeFull)
		found, _ := ask[discoveryResponse](l, "two.example", http.MethodPost, "discovery",
			discoveryRequest{SAIs: []uint16{1}})
		check.Equal(t, "what it is offered", found.Bearers[0].Available, 0)
		l.putAsThree("a", requestFor(1, callRate), accepted)
	})
}

func TestAPeerWaitsForOneDecisionOfAnother(t *testing.T) {
	withLender(t, func(t *testing.T, l *lender) {
		var asking sync.WaitGroup
		l.controller.decisionLock.Lock()
		for i := range 20 {
			asking.Go(func() { l.put(fmt.Sprint(i), requestFor(1, 0), accepted) })
		}
		synctest.Wait()
		var ofOtherPeer reservation
		asking.Go(func() { ofOtherPeer = l.putAsThree("a", requestFor(1, 0), accepted) })
		synctest.Wait()
		l.controller.decisionLock.Unlock()
		asking.Wait()
		check.Equal(t, "its subchannel, which is that of the second reservation", ofOtherPeer.Ports, []uint16{5070})
	})
}

func TestAPeersEndedReservationsDoNotDisplaceAnothers(t *testing.T) {
	withLender(t, func(_ *testing.T, l *lender) {
		l.controller.store.db.NoSync = true
		l.putAsThree("a", requestFor(1, 0), accepted)
		l.controller.cancel(peerRequest{peer: l.controller.options.Peers[1], id: "a"})
		for i := range maxEnded {
			r := peerRequest{peer: l.controller.options.Peers[0], id: fmt.Sprint(i)}
			check.Must(l.controller.reserve(l.Context(), r, requestFor(1, 0)))
			l.controller.cancel(r)
		}
		l.putAsThree("a", requestFor(1, 0), causeReleased)
	})
}

func TestIdleConnectionsKeepNoPeerOut(t *testing.T) {
	l := newLender(t)
	authority := pki.NewAuthority()
	const limit = 8
	l.controller.connections.limit = limit
	listener := check.Must(new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0"))
	ctx, stop := context.WithCancel(t.Context())
	served := make(chan error)
	go func() { served <- l.controller.Serve(ctx, listener, authority.Config("127.0.0.1").Clone) }()

	transportOf := func(config *tls.Config) *http.Transport {
		transport := newTransport(config.Clone, check.Timeout)
		t.Cleanup(transport.CloseIdleConnections)
		return transport
	}
	discover := func(transport *http.Transport) (reused bool) {
		trace := &httptrace.ClientTrace{GotConn: func(info httptrace.GotConnInfo) { reused = info.Reused }}
		url := "https://" + listener.Addr().String() + "/v1/discovery"
		_, err := call[discoveryResponse](httptrace.WithClientTrace(ctx, trace), transport, check.Timeout,
			http.MethodPost, url, discoveryRequest{SAIs: []uint16{1}})
		check.OK(t, err)
		return reused
	}

	early := transportOf(authority.Config("two.example"))
	discover(early)
	for range 10 * limit {
		idle := check.Must(new(net.Dialer).DialContext(ctx, "tcp", listener.Addr().String()))
		check.Close(t, idle)
	}
	discover(transportOf(authority.Config("three.example")))
	check.Equal(t, "the first peer has kept its connection", discover(early), true)

	l.controller.connections.mu.Lock()
	open := len(l.controller.connections.open)
	l.controller.connections.mu.Unlock()
	check.Equal(t, "within the limit", open <= limit, true)
	stop()
	check.OK(t, <-served)
}
