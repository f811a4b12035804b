package core

import (
	"context"
	"net"
	"net/netip"
	"sync"
	"syscall"

	"github.com/msf-gateway/msf/test/memnet"
)

// memoryNetwork connects the driver and the cores in memory, so that a test can run under synctest.
// Its addresses only look like those of loopback.
type memoryNetwork struct {
	mu        sync.Mutex
	listeners map[string]memnet.Listener
	lastPort  uint16
}

func (n *memoryNetwork) listen(address netip.AddrPort) (net.Listener, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if address.Port() == 0 {
		n.lastPort++
		address = netip.AddrPortFrom(address.Addr(), n.lastPort)
	}
	listener := memnet.Listen(address.String())
	n.listeners[address.String()] = listener
	return listener, nil
}

func (n *memoryNetwork) dial(ctx context.Context, _, address string) (net.Conn, error) {
	n.mu.Lock()
	listener, found := n.listeners[address]
	n.mu.Unlock()
	if !found {
		return nil, syscall.ECONNREFUSED
	}
	return listener.DialContext(ctx)
}
