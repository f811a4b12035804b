// Package subchannel reads and writes what tells a client where a call is on a bearer: the
// SDP of an announcement (TS 24.379 14.2.2.2), and the subchannel control messages in their
// LTE and 5G forms (TS 24.380 8.4 and 8.6).
package subchannel

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	"github.com/msf-gateway/msf/mcx/internal/short"
	"github.com/msf-gateway/msf/tmgimap"
)

// Control is a Map or an Unmap. An Unmap on LTE has only the group.
type Control struct {
	Unmap bool
	// MBS selects the 5G form of the message.
	MBS  bool
	SSRC uint32
	// Group is the MCPTT group ID, of 1 to 255 octets.
	Group string
	TMGI  tmgimap.TMGI
	// Media is the multicast address and port of the voice.
	Media netip.AddrPort
	// AudioLine and FloorLine are media lines of the SDP, from 1 to 15. If FloorLine is
	// 0, floor control shares the voice's port and there is no FloorPort.
	AudioLine, FloorLine uint8
	FloorPort            uint16
	// FloorSSRC is only in MBS.
	FloorSSRC uint32
}

// hasOnlyGroup reports whether c is an Unmap on LTE.
func (c *Control) hasOnlyGroup() bool { return c.Unmap && !c.MBS }

func (c *Control) check() error {
	if err := checkGroup(c.Group); err != nil {
		return err
	}
	switch {
	case c.Unmap && (!c.MBS || !c.Media.IsValid()):
		return nil
	case !c.TMGI.IsValid():
		return errors.New("there is no TMGI")
	case !c.Media.Addr().IsMulticast() || c.Media.Port() == 0:
		return errors.New("the subchannel needs a multicast address and a port")
	case c.AudioLine > 15 || c.FloorLine > 15:
		return errors.New("a media line's number is above 15")
	case (c.FloorLine == 0) != (c.FloorPort == 0):
		return errors.New("a floor line and a floor port go together")
	}
	return nil
}

// Marshal returns the RTCP packet.
func (c *Control) Marshal() ([]byte, error) {
	if err := c.check(); err != nil {
		return nil, fmt.Errorf("subchannel control: %w", err)
	}

	p := appPacket{subtype: subtypeMap, ssrc: c.SSRC, name: nameOf(c.MBS)}
	if c.Unmap {
		p.subtype = subtypeUnmap
	}
	p.add(fieldGroup, []byte(c.Group))
	if c.TMGI.IsValid() && !c.hasOnlyGroup() {
		p.addTMGI(c.TMGI)
	}
	if c.Media.IsValid() && !c.hasOnlyGroup() {
		p.add(fieldSubchannel, c.subchannelField())
	}
	return p.marshal(), nil
}

func (c *Control) subchannelField() []byte {
	value := []byte{c.AudioLine<<4 | c.FloorLine, 0}
	if c.Media.Addr().Is6() {
		value[1] = 1 << 4
	}
	if c.FloorLine != 0 {
		value = binary.BigEndian.AppendUint32(value, uint32(c.FloorPort))
	}
	if c.MBS {
		value = binary.BigEndian.AppendUint32(value, c.FloorSSRC)
	}
	value = binary.BigEndian.AppendUint32(value, uint32(c.Media.Port()))
	return append(value, c.Media.Addr().AsSlice()...)
}

// ParseControl is like [ParseMessages], but returns only each Map and Unmap, and none beside an error.
func ParseControl(datagram []byte, home tmgimap.PLMN) (controls []Control, err error) {
	messages, err := parseMessages(datagram, home, subtypeUnmap)
	if err != nil {
		return nil, err
	}
	for _, m := range messages {
		if c, ok := m.(*Control); ok {
			controls = append(controls, *c)
		}
	}
	return controls, nil
}

func readControl(p *appPacket, home tmgimap.PLMN) (*Control, error) {
	c := &Control{Unmap: p.subtype == subtypeUnmap, MBS: p.name == name5G, SSRC: p.ssrc}
	for _, f := range p.fields {
		if err := c.readField(f.id, f.value, home); err != nil {
			return nil, err
		}
	}
	return c, c.check()
}

// readField skips a field that is unknown, or that the message should not have.
func (c *Control) readField(id byte, value []byte, home tmgimap.PLMN) (err error) {
	if c.hasOnlyGroup() && id != fieldGroup {
		return nil
	}
	switch id {
	case fieldGroup:
		c.Group = string(value)
	case fieldTMGI:
		c.TMGI, err = short.TMGI(value, home)
	case fieldSubchannel:
		err = c.readSubchannel(value)
	}
	return err
}

func (c *Control) readSubchannel(value []byte) error {
	if len(value) < 2 || value[1]>>4 > 1 {
		return errors.New("the subchannel has no known IP version")
	}
	c.AudioLine = value[0] >> 4
	c.FloorLine = value[0] & 0x0F
	addressSize := 4
	if value[1]>>4 == 1 {
		addressSize = 16
	}

	rest := value[2:]
	var floorPort, floorSSRC uint32
	if c.FloorLine != 0 {
		floorPort, rest = cutUint32(rest)
	}
	if c.MBS {
		floorSSRC, rest = cutUint32(rest)
	}
	mediaPort, rest := cutUint32(rest)
	if len(rest) != addressSize || floorPort > 65535 || mediaPort > 65535 {
		return errors.New("the subchannel has a wrong length or port")
	}

	address, _ := netip.AddrFromSlice(rest) // Its length is right.
	c.FloorPort = uint16(floorPort)
	c.FloorSSRC = floorSSRC
	c.Media = netip.AddrPortFrom(address, uint16(mediaPort))
	return nil
}

// cutUint32 takes a number from the front of data. If data is too short, it takes nothing.
func cutUint32(data []byte) (n uint32, rest []byte) {
	if len(data) < 4 {
		return 0, data
	}
	return binary.BigEndian.Uint32(data), data[4:]
}
