package standin

import (
	"net"
	"net/netip"
	"sync"

	"github.com/msf-gateway/msf/test/netlab"
	"github.com/msf-gateway/msf/test/syncpdu"
)

// ENB takes SYNC from an [MBMSGW], checks it, and sends each packet in it to a handset
// at once, in a UDP datagram.
type ENB struct {
	conn    *net.UDPConn
	reading sync.WaitGroup

	mu    sync.Mutex
	tally ENBTally
}

// ENBTally counts what an [ENB] has received.
type ENBTally struct {
	// Data and Closing count the PDUs that were right, and Wrong the others.
	Data, Closing, Wrong int
	// Mistake is what was wrong with the first wrong PDU.
	Mistake error
}

// NewENB starts an eNB that listens at an address of a host.
func NewENB(host *netlab.Host, at, handset netip.AddrPort) (*ENB, error) {
	conn, err := host.ListenUDP(at)
	if err != nil {
		return nil, err
	}
	e := &ENB{conn: conn}
	e.reading.Go(func() { e.relay(handset) })
	return e, nil
}

func (e *ENB) relay(handset netip.AddrPort) {
	// The MBMS-GW sends each session from a port of its own.
	streams := map[netip.AddrPort]*syncpdu.Stream{}
	datagram := make([]byte, 1<<16)
	for {
		n, from, err := e.conn.ReadFromUDPAddrPort(datagram)
		if err != nil {
			return
		}
		if streams[from] == nil {
			streams[from] = &syncpdu.Stream{}
		}
		pdu, err := streams[from].Read(datagram[:n])
		e.count(pdu, err)
		if err == nil && pdu.Type == syncpdu.Data {
			_, _ = e.conn.WriteToUDPAddrPort(pdu.Packet, handset) // A failure shows as a loss at the handset.
		}
	}
}

func (e *ENB) count(pdu syncpdu.PDU, err error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	t := &e.tally
	switch {
	case err != nil:
		t.Wrong++
		if t.Mistake == nil {
			t.Mistake = err
		}
	case pdu.Type == syncpdu.Data:
		t.Data++
	default:
		t.Closing++
	}
}

// Tally returns the counts so far.
func (e *ENB) Tally() ENBTally {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.tally
}

// Close stops it.
func (e *ENB) Close() error {
	defer e.reading.Wait()
	return e.conn.Close()
}
