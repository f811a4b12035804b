// Package subchannel reads and writes what tells a client where a call is on a bearer: the
// SDP of an announcement (TS 24.379 14.2.2.2), and Map and Unmap Group To Bearer with
// their 5G counterparts (TS 24.380 8.4 and 8.6).
package subchannel

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	"github.com/msf-gateway/msf/mcx/internal/short"
	"github.com/msf-gateway/msf/tmgimap"
)

// The names of the RTCP APP packets.
const (
	nameLTE    = "MCMC"
	name5G     = "MCSC"
	nameOldLTE = "MCCP"
)

// The header of an RTCP APP packet (RFC 3550 6.7). The masks and bits are in its first octet.
const (
	versionMask  = 0xC0
	version2     = 0x80
	paddingBit   = 0x20
	subtypeMask  = 0x1F
	subtypeUnmap = 1 // A Map has the subtype 0.
	typeAPP      = 204
	headerSize   = 12
)

// The IDs of the fields that follow the header.
const (
	fieldSubchannel = 0
	fieldTMGI       = 1
	fieldGroup      = 2
	fieldOldGroup   = 3 // Only in a packet with nameOldLTE.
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
	switch {
	case c.Group == "" || len(c.Group) > 255:
		return errors.New("the group must have 1 to 255 octets")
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

	first := byte(version2)
	if c.Unmap {
		first |= subtypeUnmap
	}
	name := nameLTE
	if c.MBS {
		name = name5G
	}
	packet := []byte{first, typeAPP, 0, 0}
	packet = binary.BigEndian.AppendUint32(packet, c.SSRC)
	packet = append(packet, name...)

	packet = appendField(packet, fieldGroup, []byte(c.Group))
	if c.TMGI.IsValid() && !c.hasOnlyGroup() {
		tmgi := c.TMGI.Bytes()
		packet = appendField(packet, fieldTMGI, tmgi[:])
	}
	if c.Media.IsValid() && !c.hasOnlyGroup() {
		packet = appendField(packet, fieldSubchannel, c.subchannelField())
	}

	// RTCP counts the length in words of 32 bits, less one.
	binary.BigEndian.PutUint16(packet[2:], uint16(len(packet)/4-1))
	return packet, nil
}

func appendField(packet []byte, id byte, value []byte) []byte {
	packet = append(packet, id, byte(len(value)))
	packet = append(packet, value...)
	padding := padToWord(len(packet)) - len(packet)
	return append(packet, make([]byte, padding)...)
}

// padToWord rounds a length up to a multiple of four octets.
func padToWord(length int) int { return (length + 3) &^ 3 }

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

// IsRTCP tells RTCP from RTP on a port that has both (RFC 5761 4).
func IsRTCP(datagram []byte) bool {
	return len(datagram) >= 2 && datagram[1] >= 192 && datagram[1] <= 223
}

// IsRTP reports whether a datagram starts with an RTP header.
func IsRTP(datagram []byte) bool {
	return len(datagram) >= headerSize && datagram[0]&versionMask == version2 && !IsRTCP(datagram)
}

// ParseControl returns each Map and Unmap in a datagram, and skips other RTCP. A TMGI
// that has no PLMN gets home.
func ParseControl(datagram []byte, home tmgimap.PLMN) (controls []Control, err error) {
	rest := datagram
	for len(rest) > 0 {
		var packet []byte
		packet, rest, err = cutRTCP(rest)
		if err != nil {
			return nil, fmt.Errorf("subchannel control: %w", err)
		}
		if !isMapOrUnmap(packet) {
			continue
		}

		name := string(packet[8:headerSize])
		c := Control{
			Unmap: packet[0]&subtypeMask == subtypeUnmap,
			MBS:   name == name5G,
			SSRC:  binary.BigEndian.Uint32(packet[4:]),
		}
		if err := c.readFields(packet[headerSize:], name == nameOldLTE, home); err != nil {
			return nil, fmt.Errorf("subchannel control: %w", err)
		}
		controls = append(controls, c)
	}
	return controls, nil
}

// cutRTCP returns the first packet of a compound RTCP packet, without its padding, and the rest.
func cutRTCP(compound []byte) (packet, rest []byte, err error) {
	if len(compound) < 4 || compound[0]&versionMask != version2 || !IsRTCP(compound) {
		return nil, nil, errors.New("not RTCP")
	}
	words := int(binary.BigEndian.Uint16(compound[2:])) + 1
	length := 4 * words
	if length > len(compound) {
		return nil, nil, errors.New("the packet is cut short")
	}

	packet = compound[:length]
	if packet[0]&paddingBit != 0 {
		padding := int(packet[length-1])
		packet = packet[:max(length-padding, 0)]
	}
	return packet, compound[length:], nil
}

func isMapOrUnmap(packet []byte) bool {
	if len(packet) < headerSize || packet[1] != typeAPP || packet[0]&subtypeMask > subtypeUnmap {
		return false
	}
	name := string(packet[8:headerSize])
	return name == nameLTE || name == name5G || name == nameOldLTE
}

func (c *Control) readFields(fields []byte, hasOldName bool, home tmgimap.PLMN) error {
	for len(fields) > 0 {
		if len(fields) < 2 || 2+int(fields[1]) > len(fields) {
			return errors.New("a field is cut short")
		}
		id := fields[0]
		end := 2 + int(fields[1])
		value := fields[2:end]
		fields = fields[min(padToWord(end), len(fields)):]

		if id == fieldOldGroup && hasOldName && len(value) > 1 {
			id = fieldGroup
		}
		if err := c.readField(id, value, home); err != nil {
			return err
		}
	}
	return c.check()
}

// readField skips a field that is empty or unknown, or that the message should not have.
func (c *Control) readField(id byte, value []byte, home tmgimap.PLMN) (err error) {
	if len(value) == 0 || c.hasOnlyGroup() && id != fieldGroup {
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
