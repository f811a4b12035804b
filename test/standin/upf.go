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

// flow is one session's way in.
type flow struct{ io.Closer }

func (f *flow) stop() {
	if f != nil {
		_ = f.Close() // It may be stopped twice.
	}
}

// NewUPF starts one that has tunnels at an address, and joins channels on a link.
func NewUPF(host *netlab.Host, addr netip.Addr, link string, radio netip.Addr) (*UPF, error) {
	out, err := host.ListenUDP(netip.AddrPortFrom(addr, 0))
	return &UPF{host: host, addr: addr, link: link, radio: netip.AddrPortFrom(radio, GTPPort), out: out}, err
}

func (u *UPF) open(s Session, tunnel bool, q Quirks) (*flow, netip.AddrPort, error) {
	var in net.Conn
	var at netip.AddrPort
	var err error
	ssm := cmp.Or(s.SSM, s.ID.SSM)
	if tunnel {
		if in, err = u.host.ListenUDP(netip.AddrPortFrom(u.addr, 0)); err == nil {
			at = netip.MustParseAddrPort(in.LocalAddr().String())
		}
	} else if ssm.Group.V4 == "" {
		return nil, at, nil
	} else {
		in, err = u.join(ssm, q.AnySource)
	}
	if err != nil {
		return nil, at, err
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	u.flows = append(u.flows, &flow{in})
	header := gtpHeader(uint32(len(u.flows)), !q.NoQFI)
	u.reading.Go(func() {
		for packet := slices.Concat(header, make([]byte, 1<<16)); ; {
			n, err := in.Read(packet[len(header):])
			if err != nil {
				return
			}
			if !q.NoHold && time.Until(s.Start) > 0 {
				continue
			}
			binary.BigEndian.PutUint16(packet[2:], uint16(len(header)+n-8))
			u.Forwarded.Add(1)
			_, _ = u.out.WriteToUDPAddrPort(packet[:len(header)+n], u.radio) // The radio counts too.
		}
	})
	return u.flows[len(u.flows)-1], at, nil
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
		if conn, err = net.ListenIP("ip4:udp", group); err != nil {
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
	for _, f := range u.flows {
		f.stop()
	}
	u.mu.Unlock()
	u.reading.Wait()
	return u.out.Close()
}
