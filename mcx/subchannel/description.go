package subchannel

import (
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"time"
)

// MediaType is the Content-Type of a [Description].
const MediaType = "application/sdp"

// The limits of a [Description].
const (
	maxSize  = 16 << 10
	maxLines = 64
)

// placeholderPort stands for the port that a Map will give.
const placeholderPort = 9

// Description is the SDP of an announcement.
type Description struct {
	// ID is the session ID of the origin line, and Origin its address.
	ID     uint64
	Origin netip.Addr
	// Lines are the media lines. A GPMS and a Map count them from 1.
	Lines []Line
	// FEC is written as one more line, and read from the first repair line.
	FEC *FEC
}

// Kind is what a media line is for.
type Kind uint8

const (
	// Other is a line that is only counted. It cannot be written.
	Other Kind = iota
	// Audio is voice.
	Audio
	// Application is the general purpose subchannel, or floor control.
	Application
)

// Line is a media line.
type Line struct {
	Kind Kind
	// Address is that of the general purpose subchannel. Other lines leave theirs to a Map.
	Address netip.AddrPort
	// PayloadType, Codec (such as "AMR-WB/16000/1") and Parameters describe voice.
	PayloadType       uint8
	Codec, Parameters string
	// Multiplexed means that floor control shares the voice's port.
	Multiplexed bool
	// MIKEY is the I_MESSAGE in a=key-mgmt.
	MIKEY []byte
}

// FEC describes Raptor repair (RFC 6681 scheme 1) in the vocabulary of RFC 6064. It also
// serves as the FEC request of MB2.
type FEC struct {
	SymbolSize, MaxSymbols uint16
	// Window is in whole milliseconds.
	Window time.Duration
	Repair netip.AddrPort
	Flows  []Flow
}

// Flow is a protected flow.
type Flow struct {
	ID      uint8
	Address netip.AddrPort
}

// GPMS returns the general purpose subchannel, given its line's number in an announcement.
// The specification does not say how lines are counted. So if the number leads to no suitable
// line, and the SDP has exactly one, that one is returned.
func (d *Description) GPMS(number uint8) (Line, error) {
	var usable []Line
	for i, l := range d.Lines {
		if l.Kind == Application && l.Address.IsValid() {
			usable = append(usable, l)
			if i+1 == int(number) {
				return l, nil
			}
		}
	}
	if len(usable) != 1 {
		return Line{}, fmt.Errorf("sdp: media line %d is no application line with a multicast address", number)
	}
	return usable[0], nil
}

func (d *Description) check() error {
	if !d.Origin.IsValid() || len(d.Lines) == 0 || len(d.Lines) >= maxLines {
		return fmt.Errorf("want an origin and 1 to %d media lines", maxLines-1)
	}
	for i, l := range d.Lines {
		switch {
		case l.Kind != Audio && l.Kind != Application:
			return fmt.Errorf("media line %d is neither audio nor application", i+1)
		case l.Address.IsValid() && !isSubchannelAddress(l.Address):
			return fmt.Errorf("media line %d needs a multicast address and a port other than 0 and 9", i+1)
		case l.PayloadType > 127 || strings.ContainsFunc(l.Codec+l.Parameters, isUnprintable):
			return fmt.Errorf("media line %d needs a payload type up to 127, and a codec in printable ASCII", i+1)
		}
	}
	return d.FEC.check()
}

func isUnprintable(r rune) bool { return r < ' ' || r > '~' }

// isSubchannelAddress reports whether an address is a multicast group with a real port.
func isSubchannelAddress(at netip.AddrPort) bool {
	isGroup := at.Addr().IsMulticast() && at.Addr().Zone() == ""
	return isGroup && at.Port() != 0 && at.Port() != placeholderPort
}

func (f *FEC) check() error {
	if f == nil {
		return nil
	}
	validSizes := f.SymbolSize > 0 && f.MaxSymbols > 0 && f.Window >= 0
	validFlows := isSubchannelAddress(f.Repair) && len(f.Flows) > 0
	for _, flow := range f.Flows {
		validFlows = validFlows && isSubchannelAddress(flow.Address)
	}
	if !validSizes || !validFlows {
		return errors.New(
			"FEC needs a symbol size, a block length, and multicast addresses for its repair and source flows")
	}
	return nil
}

func addressType(a netip.Addr) string {
	if a.Is4() {
		return "IN IP4 "
	}
	return "IN IP6 "
}

// connectionLine returns a c= line. Only IPv4 multicast has a TTL (RFC 8866 5.7).
func (d *Description) connectionLine(a netip.Addr) string {
	switch {
	case a.Is4():
		return "c=" + addressType(a) + a.String() + "/64"
	case a.Is6():
		return "c=" + addressType(a) + a.String()
	case d.Origin.Is4():
		return "c=IN IP4 0.0.0.0"
	}
	return "c=IN IP6 unknown.invalid"
}

// Marshal returns the SDP.
func (d *Description) Marshal() ([]byte, error) {
	if err := d.check(); err != nil {
		return nil, fmt.Errorf("sdp: %w", err)
	}

	origin := fmt.Sprintf("o=- %d 1 %s%s", d.ID, addressType(d.Origin), d.Origin.WithZone(""))
	lines := []string{"v=0", origin, "s=-", "t=0 0"}
	if d.FEC != nil {
		lines = append(lines, d.FEC.declaration()...)
	}
	for _, l := range d.Lines {
		lines = append(lines, d.mediaSection(l)...)
	}
	if d.FEC != nil {
		lines = append(lines, d.repairSection()...)
	}

	text := strings.Join(lines, "\r\n") + "\r\n"
	if len(text) > maxSize {
		return nil, fmt.Errorf("sdp: it has %d octets; the limit is %d", len(text), maxSize)
	}
	return []byte(text), nil
}

// declaration returns the attributes of the session that declare FEC.
func (f *FEC) declaration() []string {
	oti := binary.BigEndian.AppendUint16(nil, f.SymbolSize)
	oti = binary.BigEndian.AppendUint16(oti, f.MaxSymbols)
	return []string{
		"a=FEC-declaration:0 encoding-id=1",
		"a=FEC-OTI-extension:0 " + base64.StdEncoding.EncodeToString(oti),
		fmt.Sprint("a=mbms-repair:0 min-buffer-time=", f.Window.Milliseconds()),
	}
}

func (d *Description) repairSection() []string {
	var flows []string
	for _, flow := range d.FEC.Flows {
		flows = append(flows, fmt.Sprintf("%d=%s/%d", flow.ID, flow.Address.Addr(), flow.Address.Port()))
	}
	return []string{
		fmt.Sprintf("m=application %d %s *", d.FEC.Repair.Port(), repairProtocol),
		d.connectionLine(d.FEC.Repair.Addr()),
		"a=FEC:0",
		"a=mbms-flowid:" + strings.Join(flows, ","),
	}
}

func (d *Description) mediaSection(l Line) []string {
	port := uint16(placeholderPort)
	if l.Address.IsValid() {
		port = l.Address.Port()
	}

	var lines []string
	if l.Kind == Audio {
		lines = d.audioSection(l, port)
	} else {
		lines = []string{fmt.Sprintf("m=application %d udp MCPTT", port), d.connectionLine(l.Address.Addr())}
	}
	if len(l.MIKEY) > 0 {
		lines = append(lines, "a=key-mgmt:mikey "+base64.StdEncoding.EncodeToString(l.MIKEY))
	}
	return lines
}

func (d *Description) audioSection(l Line, port uint16) []string {
	protocol := "RTP/AVP"
	if d.FEC != nil {
		protocol = "UDP/MBMS-FEC/RTP/AVP"
	}
	lines := []string{
		fmt.Sprintf("m=audio %d %s %d", port, protocol, l.PayloadType),
		d.connectionLine(l.Address.Addr()),
	}

	if l.Codec != "" {
		lines = append(lines, fmt.Sprintf("a=rtpmap:%d %s", l.PayloadType, l.Codec))
	}
	if l.Parameters != "" {
		lines = append(lines, fmt.Sprintf("a=fmtp:%d %s", l.PayloadType, l.Parameters))
	}
	if l.Multiplexed {
		lines = append(lines, "a=rtcp-mux", "a=rtcp:9")
	}
	if d.FEC != nil {
		lines = append(lines, "a=FEC:0")
	}
	return lines
}
