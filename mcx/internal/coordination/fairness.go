package coordination

import "sync"

// fifoLock is a mutex that is given in the order in which it was asked for.
type fifoLock chan struct{}

func newFIFOLock() fifoLock { return make(fifoLock, 1) }
func (l fifoLock) Lock()    { l <- struct{}{} }
func (l fifoLock) Unlock()  { <-l }

// peerQueues are where a peer's requests wait for each other. So only one at a time waits
// for a lock of the controller, ahead of another peer or of media.
type peerQueues struct {
	mu     sync.Mutex
	byPeer map[string]fifoLock
}

// lock takes the shared lock, once the peer's earlier requests have got it.
func (q *peerQueues) lock(shared sync.Locker, peer Peer) {
	queue := q.of(peer.Name)
	queue.Lock()
	defer queue.Unlock()
	shared.Lock()
}

func (q *peerQueues) of(peer string) fifoLock {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.byPeer == nil {
		q.byPeer = map[string]fifoLock{}
	}
	if q.byPeer[peer] == nil {
		q.byPeer[peer] = newFIFOLock()
	}
	return q.byPeer[peer]
}

// lockDecisionForPeer locks decisionLock.
func (c *Controller) lockDecisionForPeer(peer Peer) { c.decisionQueues.lock(c.decisionLock, peer) }

// lockForPeer locks mu.
func (c *Controller) lockForPeer(peer Peer) { c.muQueues.lock(&c.mu, peer) }

// availableTo returns how much more of a bearer's bandwidth a peer may have.
func (c *Controller) availableTo(peer Peer, bearer string) uint64 {
	if peer.MaxBandwidth == 0 {
		return c.available(bearer)
	}
	room := peer.MaxBandwidth
	for _, l := range c.leases {
		if l.Peer == peer.Name {
			room -= min(room, l.Bandwidth) // The limit may have been lowered since.
		}
	}
	return min(room, c.available(bearer))
}

// subchannelsKeptForOthers returns how many of a bearer's free subchannels are for other peers
// alone. Half of all are divided evenly, and the other half go to whoever asks first.
func (c *Controller) subchannelsKeptForOthers(peer, bearer string) (kept int) {
	held := map[string]int{}
	for _, l := range c.leases {
		if l.Bearer == bearer {
			held[l.Peer] += len(l.Ports)
		}
	}
	part := len(c.shares[bearer].Ports) / (2 * len(c.options.Peers))
	for _, other := range c.options.Peers {
		if other.Name != peer {
			kept += max(0, part-held[other.Name])
		}
	}
	return kept
}
