package core

import (
	"context"
	"net"
	"net/netip"
	"sync"
	"syscall"

	"google.golang.org/grpc/test/bufconn"
)

// connectionBuffer is much smaller than memnet's. A core opens a connection for each notification,
// and large buffers are costly under the race detector. HTTP/2 always reads, so no write blocks for long.
const connectionBuffer = 8 << 10

// memoryNetwork connects the driver and the cores in memory, so that a test can run under synctest.
// Its addresses only look like those of loopback.
type memoryNetwork struct {
	mu        sync.Mutex
	listeners map[string]*bufconn.Listener
	lastPort  uint16
}

func newMemoryNetwork() *memoryNetwork {
	return &memoryNetwork{listeners: map[string]*bufconn.Listener{}}
}

type memoryListener struct {
	*bufconn.Listener
	address netip.AddrPort
}

func (l memoryListener) Addr() net.Addr { return net.TCPAddrFromAddrPort(l.address) }

func (n *memoryNetwork) listen(address netip.AddrPort) (net.Listener, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if address.Port() == 0 {
		n.lastPort++
		address = netip.AddrPortFrom(address.Addr(), n.lastPort)
	}
	listener := bufconn.Listen(connectionBuffer)
	n.listeners[address.String()] = listener
	return memoryListener{Listener: listener, address: address}, nil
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
