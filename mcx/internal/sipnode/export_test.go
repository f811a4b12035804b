package sipnode

import (
	"net"
	"time"
)

// SetTimeouts must be called before the node has a connection.
func (n *Node) SetTimeouts(answer, connect, unacknowledged time.Duration) {
	n.timeouts = timeouts{answer: answer, connect: connect, unacknowledged: unacknowledged}
}

func (n *Node) SetResolver(resolver *net.Resolver) { n.locator.resolver = resolver }

// AgeLookups makes each result of DNS due for renewal.
func (n *Node) AgeLookups() {
	n.locator.mu.Lock()
	defer n.locator.mu.Unlock()
	for _, l := range n.locator.lookups {
		l.finished = l.finished.Add(-lookupLifetime)
	}
}
