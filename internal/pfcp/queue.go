package pfcp

import (
	"net/netip"
	"sync"
)

// requestQueue holds up to maxQueued requests from each peer's address. The peers are served round-robin,
// and the requests of one stay in order.
type requestQueue struct {
	mu      sync.Mutex
	changed sync.Cond
	byPeer  map[netip.Addr][]incomingRequest
	// waitingPeers has each peer for which a request waits, the next first.
	waitingPeers []netip.Addr
	closed       bool
}

func newRequestQueue() *requestQueue {
	q := &requestQueue{byPeer: map[netip.Addr][]incomingRequest{}}
	q.changed.L = &q.mu
	return q
}

// add reports whether the peer's part had room.
func (q *requestQueue) add(request incomingRequest) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	peer := request.from.Addr()
	waiting := q.byPeer[peer]
	if len(waiting) >= maxQueued {
		return false
	}
	if len(waiting) == 0 {
		q.waitingPeers = append(q.waitingPeers, peer)
	}
	q.byPeer[peer] = append(waiting, request)
	q.changed.Signal()
	return true
}

// next waits for a request. It returns false once the queue is closed and empty.
func (q *requestQueue) next() (incomingRequest, bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for len(q.waitingPeers) == 0 {
		if q.closed {
			return incomingRequest{}, false
		}
		q.changed.Wait()
	}
	peer := q.waitingPeers[0]
	q.waitingPeers = q.waitingPeers[1:]
	waiting := q.byPeer[peer]
	if len(waiting) == 1 {
		delete(q.byPeer, peer)
	} else {
		q.byPeer[peer] = waiting[1:]
		q.waitingPeers = append(q.waitingPeers, peer)
	}
	return waiting[0], true
}

func (q *requestQueue) close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.closed = true
	q.changed.Signal()
}
