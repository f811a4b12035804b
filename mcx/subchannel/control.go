// Package subchannel reads and writes what tells a client where a call is on a bearer: the
// SDP of an announcement (TS 24.379 14.2.2.2), and Map and Unmap Group To Bearer with
// their 5G twins (TS 24.380 8.4 and 8.6).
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

const (
	version2   = 0x80
	padded     = 0x20
	typeAPP    = 204
	headerSize = 12

	fieldSubchannel = 0
	fieldTMGI       = 1
	fieldGroup      = 2
	fieldOldGroup   = 3 // Only under the old name.
)

// Control is a Map or an Unmap. An Unmap on LTE has only the group.
type Control struct {
	Unmap bool
	// MBS selects the 5G twin.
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
	packet := binary.BigEndian.AppendUint32([]byte{version2, typeAPP, 0, 0}, c.SSRC)
	name := nameLTE
	if c.Unmap {
		packet[0] |= 1
	}
	if c.MBS {
		name = name5G
	}
	packet = appendField(append(packet, name...), fieldGroup, []byte(c.Group))
	tmgi := c.TMGI.Bytes()
	if c.TMGI.IsValid() && (c.MBS || !c.Unmap) {
		packet = appendField(packet, fieldTMGI, tmgi[:])
	}
	if c.Media.IsValid() && (c.MBS || !c.Unmap) {
		packet = appendField(packet, fieldSubchannel, c.subchannel())
	}
	binary.BigEndian.PutUint16(packet[2:], uint16(len(packet)/4-1))
	return packet, nil
}

func appendField(packet []byte, id byte, value []byte) []byte {
	packet = append(append(packet, id, byte(len(value))), value...)
	return append(packet, make([]byte, -len(packet)&3)...)
}

func (c *Control) subchannel() []byte {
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
	return append(binary.BigEndian.AppendUint32(value, uint32(c.Media.Port())), c.Media.Addr().AsSlice()...)
}

// IsRTCP tells RTCP from RTP on a port that has both (RFC 5761 4).
func IsRTCP(datagram []byte) bool {
	return len(datagram) >= 2 && datagram[1] >= 192 && datagram[1] <= 223
}

// IsRTP reports whether a datagram starts with an RTP header.
func IsRTP(datagram []byte) bool {
	return len(datagram) >= headerSize && datagram[0]&0xC0 == version2 && !IsRTCP(datagram)
}

// ParseControl returns each Map and Unmap in a datagram, and skips other RTCP. A TMGI
// that has no PLMN gets home.
func ParseControl(datagram []byte, home tmgimap.PLMN) (controls []Control, err error) {
	for rest := datagram; len(rest) > 0; {
		if len(rest) < 4 || rest[0]&0xC0 != version2 || !IsRTCP(rest) {
			return nil, errors.New("subchannel control: not RTCP")
		}
		length := 4 * (int(binary.BigEndian.Uint16(rest[2:])) + 1)
		if length > len(rest) {
			return nil, errors.New("subchannel control: the packet is cut short")
		}
		packet := rest[:length]
		rest = rest[length:]
		if packet[0]&padded != 0 {
			packet = packet[:max(length-int(packet[length-1]), 0)]
		}
		if len(packet) < headerSize || packet[1] != typeAPP || packet[0]&0x1F > 1 {
			continue
		}
		name := string(packet[8:headerSize])
		if name == nameLTE || name == name5G || name == nameOldLTE {
			c := Control{Unmap: packet[0]&1 == 1, MBS: name == name5G, SSRC: binary.BigEndian.Uint32(packet[4:])}
			if err := c.readFields(packet[headerSize:], name == nameOldLTE, home); err != nil {
				return nil, fmt.Errorf("subchannel control: %w", err)
			}
			controls = append(controls, c)
		}
	}
	return controls, nil
}

func (c *Control) readFields(fields []byte, old bool, home tmgimap.PLMN) (err error) {
	for len(fields) > 0 && err == nil {
		if len(fields) < 2 || 2+int(fields[1]) > len(fields) {
			return errors.New("a field is cut short")
		}
		id := fields[0]
		value := fields[2 : 2+int(fields[1])]
		fields = fields[min((2+len(value)+3)&^3, len(fields)):]
		switch {
		case len(value) == 0:
		case id == fieldGroup || id == fieldOldGroup && old && len(value) > 1:
			c.Group = string(value)
		case c.Unmap && !c.MBS:
		case id == fieldTMGI:
			c.TMGI, err = short.TMGI(value, home)
		case id == fieldSubchannel:
			err = c.readSubchannel(value)
		}
	}
	if err != nil {
		return err
	}
	return c.check()
}

func (c *Control) readSubchannel(value []byte) error {
	if len(value) < 2 || value[1]>>4 > 1 {
		return errors.New("the subchannel has no known IP version")
	}
	c.AudioLine = value[0] >> 4
	c.FloorLine = value[0] & 15
	rest := value[2:]
	size := 4 + 12*int(value[1]>>4)
	word := func(present bool) (n uint32) {
		if present && len(rest) >= 4 {
			n = binary.BigEndian.Uint32(rest)
			rest = rest[4:]
		}
		return n
	}
	floor := word(c.FloorLine != 0)
	ssrc := word(c.MBS)
	port := word(true)
	if len(rest) != size || floor > 65535 || port > 65535 {
		return errors.New("the subchannel has a wrong length or port")
	}
	addr, _ := netip.AddrFromSlice(rest) // Its length is right.
	c.FloorPort, c.FloorSSRC, c.Media = uint16(floor), ssrc, netip.AddrPortFrom(addr, uint16(port))
	return nil
}
