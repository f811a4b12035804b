package pfcp

import (
	"errors"
	"net"
	"net/netip"
	"runtime"
	"slices"

	"golang.org/x/net/ipv4"

	"github.com/msf-gateway/msf/internal/trace"
)

const batchSize = 32

// socket moves datagrams in batches, since under load the system calls and the
// wake-ups that they cause are most of PFCP's cost.
type socket struct {
	*net.UDPConn
	// batch only calls recvmmsg and sendmmsg, and so serves IPv6 too.
	batch  *ipv4.PacketConn
	unsent chan ipv4.Message
	tap    *trace.Tap
}

func listen(at netip.AddrPort) (*socket, error) {
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(at))
	if err != nil {
		return nil, err
	}
	_ = conn.SetReadBuffer(maxQueued * MaxMessage) // With less, a burst costs a retransmission.
	return &socket{UDPConn: conn, batch: ipv4.NewPacketConn(conn), unsent: make(chan ipv4.Message, maxQueued)}, nil
}

// send queues a datagram, and never blocks. If the queue is full it drops the datagram, and retransmission
// makes up for that.
func (s *socket) send(to netip.AddrPort, datagram []byte) {
	if s.tap.On() {
		s.trace(to, datagram, true)
	}
	select {
	case s.unsent <- ipv4.Message{Buffers: [][]byte{datagram}, Addr: net.UDPAddrFromAddrPort(to)}:
	default:
	}
}

// sendAll writes the queued datagrams until closed is closed.
func (s *socket) sendAll(closed <-chan struct{}, failed func(to net.Addr, err error)) {
	messages := make([]ipv4.Message, 0, batchSize)
	for {
		select {
		case first := <-s.unsent:
			messages = append(messages[:0], first)
		case <-closed:
			return
		}
		runtime.Gosched() // This lets the goroutines that are about to send get into the batch.
		for len(s.unsent) > 0 && len(messages) < batchSize {
			messages = append(messages, <-s.unsent)
		}
		s.writeBatch(messages, failed)
	}
}

// writeBatch skips a datagram that cannot be sent, and goes on with the rest.
func (s *socket) writeBatch(messages []ipv4.Message, failed func(to net.Addr, err error)) {
	for len(messages) > 0 {
		written, err := s.batch.WriteBatch(messages, 0)
		if err != nil && !errors.Is(err, net.ErrClosed) {
			failed(messages[0].Addr, err)
		}
		messages = messages[max(written, 1):]
	}
}

// receiveAll returns when the socket is closed. deliver may keep the datagram.
func (s *socket) receiveAll(deliver func(from netip.AddrPort, datagram []byte)) {
	messages := make([]ipv4.Message, batchSize)
	for i := range messages {
		// The extra octet shows that a datagram is too long.
		messages[i].Buffers = [][]byte{make([]byte, MaxMessage+1)}
	}
	for {
		n, err := s.batch.ReadBatch(messages, 0)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		for _, m := range messages[:max(n, 0)] {
			if from, ok := m.Addr.(*net.UDPAddr); ok {
				sender := netip.AddrPortFrom(from.AddrPort().Addr().Unmap(), uint16(from.Port))
				deliver(sender, slices.Clone(m.Buffers[0][:m.N]))
			}
		}
	}
}
