package lab

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"

	"github.com/msf-gateway/msf/test/netlab"
)

// Phone is an msfmcx client with two links: one to the AS for SIP and unicast, and its radio.
type Phone struct {
	Name string
	// Form is that of its announcements, and Transport that of its SIP. The defaults are mbms and tcp.
	Form, Transport string
	// Tunnel gives it the bearer in a tunnel, as ROHC needs and as on loopback, and not as multicast.
	Tunnel bool
	// Loses, if set, says which of the packets on the air its radio loses.
	Loses func(n int64) bool

	*Daemon
	Node Node
	// Speaker counts the voice that it plays.
	Speaker *Receiver
	// OutOfCoverage puts it out of coverage. Aired counts the packets sent to it over the air, even the lost ones.
	OutOfCoverage atomic.Bool
	Aired         atomic.Int64

	index int
	// air is the cell's end of the radio link, and tunnel the phone's.
	air    *netlab.Tap
	tunnel netip.AddrPort
}

// PhoneState is part of a phone's /api/v1/state.
type PhoneState struct {
	Bearers []struct {
		TMGI  string
		Areas []string
		Calls map[string]uint16
	}
	Heard                 map[string]struct{ Bearer, Recovered, Unicast, Duplicates int }
	Paged                 map[string]int
	AnnouncementsOnBearer int `json:"announcements_on_bearer"`
}

// build fills in the defaults, and gives the phone its host, its speaker and its program.
func (p *Phone) build(l *Lab, index int) error {
	p.index = index
	p.Form = cmp.Or(p.Form, "mbms")
	p.Transport = cmp.Or(p.Transport, "tcp")
	if l.Loopback != nil {
		octets := l.SiteA.Addr.As4()
		octets[3] = byte(100 + index)
		p.Node.Addr = netip.AddrFrom4(octets)
		p.Tunnel = true
		p.tunnel = p.Node.At(TunnelPort)
	} else if err := p.wire(l); err != nil {
		return err
	}

	speaker, err := p.Node.ListenUDP(p.Node.At(speakerPort))
	if err != nil {
		return err
	}
	p.Speaker = Receive(speaker, checkVoice)
	l.Defer(p.Speaker.Close)

	p.Daemon, err = l.NewMSFMCX(p.Name, p.Node, p.clientConfig(l))
	return err
}

// identityKeys returns the YAML keys that name the phone's user, which its server has too.
func (p *Phone) identityKeys() string {
	return fmt.Sprintf(`id: "sip:%[1]s@mc.example.net", public: "sip:%[1]s@ims.example.net"`, p.Name)
}

func (p *Phone) clientConfig(l *Lab) string {
	radioKeys := "interface: radio"
	if p.Tunnel {
		radioKeys = fmt.Sprintf(`addresses: mapped, tunnel: {listen: "%s", from: [%s]}`, p.tunnel, l.SiteA.Addr)
	}
	return fmt.Sprintf(`
role: client
user: {%s}
plmn: 001-01
sip: {listen: ["%s://%s"], proxy: "%s://%s", trusted: [%s], direct: true}
radio: {sais: [1], %s}
groups: [{name: fire, id: "sip:fire@mc.example.net", listen: "%s", play: "%s"}]`,
		p.identityKeys(),
		p.Transport, p.Node.At(SIPPort), p.Transport, l.AS.At(SIPPort), l.AS.Addr,
		radioKeys,
		p.Node.At(unicastPort), p.Node.At(speakerPort))
}

// wire makes the phone's host and its two links.
func (p *Phone) wire(l *Lab) error {
	unicastAddr := netip.AddrFrom4([4]byte{198, 18, byte(p.index), 2})
	radioAddr := netip.AddrFrom4([4]byte{198, 19, byte(p.index), 2})
	p.tunnel = netip.AddrPortFrom(radioAddr, TunnelPort)
	var err error
	p.Node, err = l.newNode(unicastAddr)
	if err != nil {
		return err
	}

	if err := p.connect(SiteLink, unicastAddr, l.AS); err != nil {
		return err
	}
	if err := p.connect("radio", radioAddr, l.SiteA); err != nil {
		return err
	}
	// A host drops multicast from a source that it has no route to.
	if err := p.Node.Route(netip.MustParsePrefix(mappedSources), radioAddr.Prev()); err != nil {
		return err
	}

	p.air, err = l.SiteA.Tap(p.Name)
	if err != nil {
		return err
	}
	l.Defer(p.air.Close)
	return nil
}

// connect gives the phone a link and a route to a peer, whose end has the address before addr.
func (p *Phone) connect(link string, addr netip.Addr, peer Node) error {
	router := addr.Prev()
	if err := netlab.Connect(linkEnd(peer.Host, p.Name, router), linkEnd(p.Node.Host, link, addr)); err != nil {
		return err
	}
	return p.Node.Route(netip.PrefixFrom(peer.Addr, 32), router)
}

// transmit sends an IPv4 packet over the air. As on a real radio, a failure goes unreported.
func (p *Phone) transmit(cell *net.UDPConn, packet []byte) {
	n := p.Aired.Add(1)
	lost := p.OutOfCoverage.Load() || (p.Loses != nil && p.Loses(n))
	if lost {
		return
	}
	if p.Tunnel {
		_, _ = cell.WriteToUDPAddrPort(packet, p.tunnel)
		return
	}

	const destinationOffset = 16
	if len(packet) < destinationOffset+4 {
		return
	}
	group := packet[destinationOffset:]
	groupMAC := []byte{1, 0, 0x5E, group[1] & 0x7F, group[2], group[3]} // RFC 1112 section 6.4
	sourceMAC := []byte{2, 0, 0, 0, 0, 1}
	etherTypeIPv4 := []byte{8, 0}
	_ = p.air.Send(slices.Concat(groupMAC, sourceMAC, etherTypeIPv4, packet))
}

// PostEvent gives the phone an event, in JSON.
func (p *Phone) PostEvent(ctx context.Context, event string) error {
	return p.post(ctx, "/api/v1/events", event)
}

// SetCoverage moves the phone into or out of the bearer's coverage, and tells it so.
func (p *Phone) SetCoverage(ctx context.Context, covered bool) error {
	p.OutOfCoverage.Store(!covered)
	if covered {
		return p.PostEvent(ctx, `{"event": "good_reception"}`)
	}
	return p.PostEvent(ctx, `{"event": "bad_reception"}`)
}

// State reads the phone's state.
func (p *Phone) State(ctx context.Context) (PhoneState, error) {
	return Read[PhoneState](ctx, p.Daemon, "/api/v1/state")
}
