package standin

import (
	"cmp"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/ipv4"

	"github.com/msf-gateway/msf/test/netlab"
)

// GTPPort is where the radio takes GTP-U.
const GTPPort = 2152

// UPF is an MB-UPF. It takes each session's packets by a tunnel or as IPv4 multicast,
// and sends them to a radio in GTP-U.
type UPF struct {
	// Forwarded counts the packets.
	Forwarded atomic.Int64

	host  *netlab.Host
	addr  netip.Addr
	link  string
	radio netip.AddrPort
	out   *net.UDPConn

	reading sync.WaitGroup
	mu      sync.Mutex
	flows   []*flow
}

// flow is the socket on which one session's media arrives.
type flow struct{ io.Closer }

func stopFlows(flows []*flow) {
	for _, f := range flows {
		if f != nil {
			_ = f.Close() // It may be stopped twice.
		}
	}
}

// NewUPF starts an MB-UPF that has its tunnels at an address, and joins channels on a link.
func NewUPF(host *netlab.Host, addr netip.Addr, link string, radio netip.Addr) (*UPF, error) {
	out, err := host.ListenUDP(netip.AddrPortFrom(addr, 0))
	return &UPF{host: host, addr: addr, link: link, radio: netip.AddrPortFrom(radio, GTPPort), out: out}, err
}

// open starts forwarding a session's media, and returns its tunnel's address if it has one.
// A session with neither a tunnel nor an IPv4 channel gets no flow.
func (u *UPF) open(s Session, tunnel bool, quirks Quirks) (*flow, netip.AddrPort, error) {
	var in net.Conn
	var ingress netip.AddrPort
	var err error
	ssm := cmp.Or(s.SSM, s.ID.SSM)
	switch {
	case tunnel:
		in, err = u.host.ListenUDP(netip.AddrPortFrom(u.addr, 0))
	case ssm.Group.V4 != "":
		in, err = u.join(ssm, quirks.AnySource)
	default:
		return nil, ingress, nil
	}
	if err != nil {
		return nil, ingress, err
	}
	if tunnel {
		ingress = netip.MustParseAddrPort(in.LocalAddr().String())
	}

	start := s.Start
	if quirks.NoHold {
		start = time.Time{}
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	opened := &flow{Closer: in}
	u.flows = append(u.flows, opened)
	teid := uint32(len(u.flows))
	u.reading.Go(func() { u.forward(in, gtpHeader(teid, !quirks.NoQFI), start) })
	return opened, ingress, nil
}

// forward sends each packet to the radio behind a GTP-U header. It drops those that come before start.
func (u *UPF) forward(in net.Conn, header []byte, start time.Time) {
	const mandatoryHeader = 8 // GTP-U's length leaves these octets out.
	packet := slices.Concat(header, make([]byte, 1<<16))
	for {
		n, err := in.Read(packet[len(header):])
		if err != nil {
			return
		}
		if time.Now().Before(start) {
			continue
		}
		length := len(header) + n
		binary.BigEndian.PutUint16(packet[2:], uint16(length-mandatoryHeader))
		u.Forwarded.Add(1)
		_, _ = u.out.WriteToUDPAddrPort(packet[:length], u.radio) // A failure shows as a loss at the radio.
	}
}

// join returns a raw socket, whose Read gives whole IP packets.
func (u *UPF) join(ssm SSM, anySource bool) (conn *net.IPConn, err error) {
	if u.host == nil {
		return nil, errors.New("multicast needs a network namespace")
	}
	group := &net.IPAddr{IP: net.ParseIP(ssm.Group.V4)}
	source := &net.IPAddr{IP: net.ParseIP(ssm.Source.V4)}
	err = u.host.Do(func() error {
		link, err := net.InterfaceByName(u.link)
		if err != nil {
			return err
		}
		conn, err = net.ListenIP("ip4:udp", group)
		if err != nil {
			return err
		}
		if anySource {
			return ipv4.NewPacketConn(conn).JoinGroup(link, group)
		}
		return ipv4.NewPacketConn(conn).JoinSourceSpecificGroup(link, group, source)
	})
	return conn, err
}

// gtpHeader is that of a G-PDU (TS 29.281), with a PDU session container for QFI 1 (TS 38.415).
func gtpHeader(teid uint32, withQFI bool) []byte {
	header := binary.BigEndian.AppendUint32([]byte{0x30, 0xFF, 0, 0}, teid)
	if withQFI {
		header[0] |= 0x04
		header = append(header, 0, 0, 0, 0x85, 1, 0x00, 1, 0)
	}
	return header
}

// Close stops all forwarding.
func (u *UPF) Close() error {
	u.mu.Lock()
	stopFlows(u.flows)
	u.mu.Unlock()
	u.reading.Wait()
	return u.out.Close()
}
