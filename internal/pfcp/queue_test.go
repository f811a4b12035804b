package pfcp

import (
	"fmt"
	"net/netip"
	"testing"

	"github.com/msf-gateway/msf/test/check"
)

var (
	greedyPeer = netip.MustParseAddrPort("192.0.2.1:8805")
	modestPeer = netip.MustParseAddrPort("192.0.2.2:8805")
)

func TestPeersAreServedRoundRobin(t *testing.T) {
	q := newRequestQueue()
	for i := range maxQueued {
		check.Equal(t, "there is room", q.add(incomingRequest{from: greedyPeer, datagram: fmt.Append(nil, i)}), true)
	}
	check.Equal(t, "room beyond its part", q.add(incomingRequest{from: greedyPeer}), false)
	check.Equal(t, "room for another peer", q.add(incomingRequest{from: modestPeer, datagram: []byte("modest")}), true)

	q.close()
	var order []string
	for {
		request, ok := q.next()
		if !ok {
			break
		}
		order = append(order, string(request.datagram))
	}

	check.Equal(t, "the first", order[:4], []string{"0", "modest", "1", "2"})
	check.Equal(t, "requests", len(order), maxQueued+1)
}

func TestAPeerCannotPushOutAnothersResponses(t *testing.T) {
	e := &Endpoint{responses: map[netip.Addr]*responseCache{}}
	e.responsesTo(modestPeer).add(modestPeer, []byte("request"), []byte("response"))

	for i := range maxCachedResponses + 1 {
		request := fmt.Append(nil, i)
		e.responsesTo(greedyPeer).find(greedyPeer, request)
		e.responsesTo(greedyPeer).add(greedyPeer, request, request)
	}

	response, _ := e.responsesTo(modestPeer).find(modestPeer, []byte("request"))
	check.Equal(t, "the response", string(response), "response")
}
