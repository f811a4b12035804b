package diameter

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"
)

const (
	// handshakeTime is the time from a connection's start to the end of its CER and CEA.
	handshakeTime = 10 * time.Second
	maxHandshake  = 32 << 10
	maxListed     = 1024

	relayApplication = 0xFFFFFFFF
	noInbandSecurity = 0
)

func (c *Conn) capabilities() []AVP {
	return []AVP{
		hostIPAddress.Address(addrOf(c.transport.LocalAddr())), VendorID.Uint32(0), productName.Text("MSF"),
		supportedVendorID.Uint32(Vendor3GPP), authApplicationID.Uint32(c.settings.Application),
		vendorApplication.Group(VendorID.Uint32(Vendor3GPP), authApplicationID.Uint32(c.settings.Application)),
	}
}

// addrOf returns the IP address of one end of a connection, or the unspecified
// address if it has none.
func addrOf(a net.Addr) netip.Addr {
	if tcp, ok := a.(*net.TCPAddr); ok {
		return tcp.AddrPort().Addr().Unmap().WithZone("")
	}
	return netip.IPv4Unspecified()
}

// agree checks that the other side's CER or CEA leaves something to talk about.
func (c *Conn) agree(g Group) error {
	is := func(want ...uint32) func(Value) bool {
		return func(v Value) bool { return slices.Contains(want, v.Uint32()) }
	}
	offered := g.All(authApplicationID, maxListed)
	for _, group := range g.All(vendorApplication, maxListed) {
		offered = append(offered, group.Group().All(authApplicationID, maxListed)...)
	}
	relays := slices.ContainsFunc(g.All(acctApplicationID, maxListed), is(relayApplication))
	security := g.All(inbandSecurityID, maxListed)
	switch {
	case g.Err() != nil:
		return g.Err()
	case !relays && !slices.ContainsFunc(offered, is(c.settings.Application, relayApplication)):
		return Errorf(NoCommonApplication, "application %d is not offered", c.settings.Application)
	case len(security) > 0 && !slices.ContainsFunc(security, is(noInbandSecurity)) && certificateOf(c.transport) == nil:
		return &Error{Code: NoCommonSecurity, Text: "TLS starts with the connection here, and not in band"}
	}
	return nil
}

// readCER returns who a Capabilities-Exchange-Request is from.
func readCER(m *Message) (Identity, Group) {
	g := baseDictionary().Decode(m.Body, true)
	from := g.origin()
	if len(g.All(hostIPAddress, maxListed)) == 0 {
		g.Need(hostIPAddress)
	}
	g.Need(VendorID)
	g.Need(productName)
	return from, g
}

// cea returns the answer to a CER.
func (c *Conn) cea(request *Message, err error) *Message {
	refusal, ok := errors.AsType[*Error](err)
	if ok && refusal.Code/1000 == 3 {
		return c.settings.Answer(request, err, nil)
	}
	return c.settings.Answer(request, err, Append(nil, c.capabilities()...))
}

// reintroduced answers a CER on a connection that is open (RFC 6733 section 5.6).
func (c *Conn) reintroduced(m *Message) {
	from, g := readCER(m)
	err := c.agree(g)
	if err == nil && Fold(from.Host) != Fold(c.Peer.Host) {
		err = &Error{Code: UnknownPeer, Text: "a connection cannot change its identity"}
	}
	_ = c.send("", c.cea(m, err)) // A failure has ended the connection.
}

// handshake bounds the exchange of capabilities, until the function it returns is called.
func (c *Conn) handshake(ctx context.Context) (end func() error) {
	_ = c.transport.SetDeadline(time.Now().Add(handshakeTime)) // If it is closed, the exchange fails.
	stop := context.AfterFunc(ctx, func() { c.fail(ctx.Err()) })
	return func() error {
		if !stop() {
			return ctx.Err()
		}
		return c.transport.SetDeadline(time.Time{})
	}
}

// writeNow writes a message of the handshake, before Serve runs.
func (c *Conn) writeNow(m *Message) error {
	b, err := m.marshal()
	if err == nil {
		_, err = c.transport.Write(b)
	}
	return err
}

// Initiate exchanges capabilities on a connection that this node opened. The caller
// must then call [Conn.Serve]. On error the transport is closed.
func Initiate(ctx context.Context, transport net.Conn, s *Settings) (*Conn, error) {
	c := newConn(transport, s)
	end := c.handshake(ctx)
	if err := errors.Join(c.initiate(), end()); err != nil {
		c.fail(err)
		return nil, fmt.Errorf("capabilities exchange: %w", err)
	}
	return c, nil
}

func (c *Conn) initiate() error {
	request := c.settings.baseRequest(capabilitiesExchange, c.settings.withState(c.capabilities()...)...)
	request.header.HopByHopID = c.hopByHop
	if err := c.writeNow(request); err != nil {
		return err
	}
	answer, err := readMessage(c.reader, maxHandshake)
	if err != nil {
		return err
	}
	if answer.isRequest() || answer.Command() != capabilitiesExchange {
		return fmt.Errorf("the first message is command %d, and not a CEA", answer.Command())
	}
	if c.Peer, err = answer.Result(); err != nil {
		return err
	}
	cert := certificateOf(c.transport)
	if cert != nil && !Certifies(cert, c.Peer.Host) {
		return fmt.Errorf("the certificate does not name %s", c.Peer.Host)
	}
	return c.agree(baseDictionary().Decode(answer.Body, false))
}
