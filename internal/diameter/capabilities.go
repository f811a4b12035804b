package diameter

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/msf-gateway/msf/internal/certs"
)

const (
	// handshakeTimeout is the time from a connection's start to the end of its CER and CEA.
	handshakeTimeout  = 10 * time.Second
	maxHandshakeBytes = 32 << 10
	maxListed         = 1024

	relayApplication = 0xFFFFFFFF
	noInbandSecurity = 0
)

// capabilities returns the AVPs with which a CER or a CEA describes this node.
func (c *Conn) capabilities() []AVP {
	avps := []AVP{
		hostIPAddress.Address(addrOf(c.transport.LocalAddr())), VendorID.Uint32(0), productName.Text("MSF"),
		supportedVendorID.Uint32(Vendor3GPP), authApplicationID.Uint32(c.settings.Application),
		vendorSpecificApplicationID.Group(VendorID.Uint32(Vendor3GPP),
			authApplicationID.Uint32(c.settings.Application)),
	}
	if c.settings.RestartCounter != nil {
		avps = append(avps, RestartCounter.Uint32(*c.settings.RestartCounter))
	}
	return avps
}

// addrOf returns the IP address of one end of a connection, or the unspecified
// address if it has none.
func addrOf(a net.Addr) netip.Addr {
	if tcp, ok := a.(*net.TCPAddr); ok {
		return tcp.AddrPort().Addr().Unmap().WithZone("")
	}
	return netip.IPv4Unspecified()
}

// checkCapabilities checks that the other side's CER or CEA offers our application, and needs no in-band TLS.
func (c *Conn) checkCapabilities(avps Group) error {
	applications := avps.All(authApplicationID, maxListed)
	for _, group := range avps.All(vendorSpecificApplicationID, maxListed) {
		applications = append(applications, group.Group().All(authApplicationID, maxListed)...)
	}
	accounting := avps.All(acctApplicationID, maxListed)
	security := avps.All(inbandSecurityID, maxListed)
	if err := avps.Err(); err != nil {
		return err
	}

	isRelay := hasNumber(applications, relayApplication) || hasNumber(accounting, relayApplication)
	if !isRelay && !hasNumber(applications, c.settings.Application) {
		return Errorf(NoCommonApplication, "application %d is not offered", c.settings.Application)
	}
	needsInbandTLS := len(security) > 0 && !hasNumber(security, noInbandSecurity)
	if needsInbandTLS && certificateOf(c.transport) == nil {
		return &Error{Code: NoCommonSecurity, Text: "TLS starts with the connection here, and not in band"}
	}
	return nil
}

func hasNumber(values []Value, number uint32) bool {
	return slices.ContainsFunc(values, func(v Value) bool { return v.Uint32() == number })
}

// readCER returns who a Capabilities-Exchange-Request is from.
func readCER(m *Message) (Identity, Group) {
	avps := baseDictionary().Decode(m.Body, true)
	from := avps.origin()
	if len(avps.All(hostIPAddress, maxListed)) == 0 {
		avps.Need(hostIPAddress) // This records that it is missing. Need alone would refuse several.
	}
	avps.Need(VendorID)
	avps.Need(productName)
	return from, avps
}

// cea returns the answer to a CER.
func (c *Conn) cea(request *Message, err error) *Message {
	refusal, ok := errors.AsType[*Error](err)
	if ok && refusal.IsProtocolError() {
		return c.settings.Answer(request, err, nil)
	}
	return c.settings.Answer(request, err, Append(nil, c.capabilities()...))
}

// handleRepeatedCER answers a CER on a connection that is open (RFC 6733 section 5.6).
func (c *Conn) handleRepeatedCER(m *Message) {
	from, avps := readCER(m)
	err := c.checkCapabilities(avps)
	if err == nil && Fold(from.Host) != Fold(c.Peer.Host) {
		err = &Error{Code: UnknownPeer, Text: "a connection cannot change its identity"}
	}
	_ = c.send("", c.cea(m, err)) // A failure has ended the connection.
}

// beginHandshake bounds the exchange of capabilities, until the function it returns is called.
func (c *Conn) beginHandshake(ctx context.Context) (end func() error) {
	_ = c.transport.SetDeadline(time.Now().Add(handshakeTimeout)) // If it is closed, the exchange fails.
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
	encoded, err := m.marshal()
	if err != nil {
		return err
	}
	c.traceSent("", encoded)
	_, err = c.transport.Write(encoded)
	return err
}

// Initiate exchanges capabilities on a connection that this node opened. The caller
// must then call [Conn.Serve]. On error the transport is closed.
func Initiate(ctx context.Context, transport net.Conn, s *Settings) (*Conn, error) {
	c := newConn(transport, s)
	endHandshake := c.beginHandshake(ctx)
	exchangeErr := c.sendCER()
	endErr := endHandshake()
	if err := errors.Join(exchangeErr, endErr); err != nil {
		c.fail(err)
		return nil, fmt.Errorf("capabilities exchange: %w", err)
	}
	return c, nil
}

// sendCER sends the CER, and checks its answer.
func (c *Conn) sendCER() error {
	avps := c.settings.withState(c.capabilities()...)
	request := c.settings.baseRequest(capabilitiesExchange, avps...)
	request.header.HopByHopID = c.hopByHop
	if err := c.writeNow(request); err != nil {
		return err
	}

	answer, err := c.receive(maxHandshakeBytes)
	if err != nil {
		return err
	}
	if answer.isRequest() || answer.Command() != capabilitiesExchange {
		return fmt.Errorf("the first message is command %d, and not a CEA", answer.Command())
	}
	c.Peer, err = answer.Result()
	if err != nil {
		return err
	}
	c.notePeerRestartInfo(answer)
	cert := certificateOf(c.transport)
	if cert != nil && !certs.Certifies(cert, c.Peer.Host) {
		return fmt.Errorf("the certificate does not name %s", c.Peer.Host)
	}
	return c.checkCapabilities(baseDictionary().Decode(answer.Body, false))
}
