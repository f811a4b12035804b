package pfcp

import (
	"errors"
	"net"
	"net/netip"
	"runtime"
	"slices"

	"golang.org/x/net/ipv4"
)

const batchSize = 32

// socket moves datagrams in batches, since under load the system calls and the
// wake-ups that they cause are most of PFCP's cost.
type socket struct {
	*net.UDPConn
	// batch only calls recvmmsg and sendmmsg, and so serves IPv6 too.
	batch  *ipv4.PacketConn
	unsent chan ipv4.Message
}

func listen(at netip.AddrPort) (*socket, error) {
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(at))
	if err != nil {
		return nil, err
	}
	_ = conn.SetReadBuffer(maxQueued * MaxMessage) // With less, a burst costs a retransmission.
	return &socket{conn, ipv4.NewPacketConn(conn), make(chan ipv4.Message, maxQueued)}, nil
}

// send never blocks. What it must drop, retransmission covers.
func (s *socket) send(to netip.AddrPort, datagram []byte) {
	select {
	case s.unsent <- ipv4.Message{Buffers: [][]byte{datagram}, Addr: net.UDPAddrFromAddrPort(to)}:
	default:
	}
}

func (s *socket) sendAll(closed <-chan struct{}, failed func(to net.Addr, err error)) {
	for messages := make([]ipv4.Message, 0, batchSize); ; messages = messages[:0] {
		select {
		case m := <-s.unsent:
			messages = append(messages, m)
		case <-closed:
			return
		}
		runtime.Gosched() // Those who are about to send get into this batch.
		for len(s.unsent) > 0 && len(messages) < batchSize {
			messages = append(messages, <-s.unsent)
		}
		for rest := messages; len(rest) > 0; {
			n, err := s.batch.WriteBatch(rest, 0)
			if err != nil && !errors.Is(err, net.ErrClosed) {
				failed(rest[0].Addr, err)
			}
			rest = rest[max(n, 1):]
		}
	}
}

// receiveAll returns when the socket is closed. take owns the datagram.
func (s *socket) receiveAll(take func(from netip.AddrPort, datagram []byte)) {
	messages := make([]ipv4.Message, batchSize)
	for i := range messages {
		messages[i].Buffers = [][]byte{make([]byte, MaxMessage+1)}
	}
	for {
		n, err := s.batch.ReadBatch(messages, 0)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		for _, m := range messages[:max(n, 0)] {
			if from, ok := m.Addr.(*net.UDPAddr); ok {
				take(netip.AddrPortFrom(from.AddrPort().Addr().Unmap(), uint16(from.Port)), slices.Clone(m.Buffers[0][:m.N]))
			}
		}
	}
}
