package lab

import (
	"cmp"
	"context"
	"errors"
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
	// Uncovered keeps everything on the air from it, and Aired counts all that was.
	Uncovered atomic.Bool
	Aired     atomic.Int64

	index int
	// air is the cell's end of the radio link, and tunnel the phone's.
	air    *netlab.Tap
	tunnel netip.AddrPort
}

// PhoneState is part of what a phone says of itself.
type PhoneState struct {
	Bearers []struct {
		TMGI  string
		Areas []string
		Calls map[string]uint16
	}
	Heard map[string]struct{ Bearer, Recovered, Unicast, Duplicates int }
}

func (p *Phone) build(l *Lab, index int) (err error) {
	p.index, p.Form, p.Transport, p.Tunnel = index, cmp.Or(p.Form, "mbms"), cmp.Or(p.Transport, "tcp"), p.Tunnel || l.Loopback != nil
	cell := l.SiteA.Addr
	if l.Loopback != nil {
		octets := cell.As4()
		octets[3] = byte(100 + index)
		p.Node.Addr = netip.AddrFrom4(octets)
		p.tunnel = p.Node.At(TunnelPort)
	} else if err := p.wire(l); err != nil {
		return err
	}
	radio := "interface: radio"
	if p.Tunnel {
		radio = fmt.Sprintf(`addresses: mapped, tunnel: {listen: "%s", from: [%s]}`, p.tunnel, cell)
	}
	speaker, err := p.Node.ListenUDP(p.Node.At(speakerPort))
	if err != nil {
		return err
	}
	p.Speaker = Receive(speaker, rightVoice)
	l.Defer(p.Speaker.Close)
	p.Daemon, err = l.NewMSFMCX(p.Name, p.Node, fmt.Sprintf(`
role: client
user: {id: "sip:%[1]s@mc.example.net", public: "sip:%[1]s@ims.example.net"}
plmn: 001-01
sip: {listen: ["%[2]s://%[3]s"], proxy: "%[2]s://%[4]s", trusted: [%[5]s], direct: true}
radio: {sais: [1], %[6]s}
groups: [{name: fire, id: "sip:fire@mc.example.net", listen: "%[7]s", play: "%[8]s"}]`,
		p.Name, p.Transport, p.Node.At(SIPPort), l.AS.At(SIPPort), l.AS.Addr, radio, p.Node.At(unicastPort), p.Node.At(speakerPort)))
	return err
}

func (p *Phone) wire(l *Lab) error {
	host, err := netlab.NewHost()
	if err != nil {
		return err
	}
	l.Defer(host.Close)
	address := func(link, end byte) netip.Addr { return netip.AddrFrom4([4]byte{198, link, byte(p.index), end}) }
	const unicast, radio = 18, 19
	p.Node, p.tunnel = Node{host, address(unicast, 2)}, netip.AddrPortFrom(address(radio, 2), TunnelPort)
	connect := func(link byte, name string, to Node) error {
		return errors.Join(netlab.Connect(
			netlab.End{Host: to.Host, Name: p.Name, Addrs: []string{address(link, 1).String() + "/24"}},
			netlab.End{Host: host, Name: name, Addrs: []string{address(link, 2).String() + "/24"}}),
			host.Route(netip.PrefixFrom(to.Addr, 32), address(link, 1)))
	}
	// A host drops multicast from a source that it has no route to.
	if err := errors.Join(connect(unicast, SiteLink, l.AS), connect(radio, "radio", l.SiteA), host.Route(netip.MustParsePrefix("10.0.0.0/8"), address(radio, 1))); err != nil {
		return err
	}
	if p.air, err = l.SiteA.Tap(p.Name); err == nil {
		l.Defer(p.air.Close)
	}
	return err
}

// transmit sends a packet over the air, where nobody hears of a loss.
func (p *Phone) transmit(cell *net.UDPConn, packet []byte) {
	const destination = 16
	n := p.Aired.Add(1)
	switch {
	case p.Uncovered.Load() || p.Loses != nil && p.Loses(n):
	case p.Tunnel:
		_, _ = cell.WriteToUDPAddrPort(packet, p.tunnel)
	case len(packet) >= destination+4:
		group := packet[destination:]
		_ = p.air.Send(slices.Concat([]byte{1, 0, 0x5E, group[1] & 0x7F, group[2], group[3], 2, 0, 0, 0, 0, 1, 8, 0}, packet))
	}
}

// Notice gives the phone an event, in JSON.
func (p *Phone) Notice(ctx context.Context, event string) error {
	return p.post(ctx, "/api/v1/events", event)
}

// Cover has the phone lose the bearer or find it again, and notice.
func (p *Phone) Cover(ctx context.Context, covered bool) error {
	p.Uncovered.Store(!covered)
	if covered {
		return p.Notice(ctx, `{"event": "good_reception"}`)
	}
	return p.Notice(ctx, `{"event": "bad_reception"}`)
}

// State returns what the phone says of itself.
func (p *Phone) State(ctx context.Context) (PhoneState, error) {
	return Read[PhoneState](ctx, p.Daemon, "/api/v1/state")
}
