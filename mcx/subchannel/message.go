package subchannel

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"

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
	versionMask = 0xC0
	version2    = 0x80
	paddingBit  = 0x20
	subtypeMask = 0x1F
	typeAPP     = 204
	headerSize  = 12
)

// The subtypes of TS 24.380 tables 8.4.2-1 and 8.6.2-1.
const (
	subtypeMap          = 0
	subtypeUnmap        = 1
	subtypePaging       = 2
	subtypeAnnouncement = 3
)

// The IDs of the fields that follow the header.
const (
	fieldSubchannel = 0
	fieldTMGI       = 1 // An MBS session ID has this ID too.
	fieldGroup      = 2
	fieldMonitoring = 3
	fieldOldGroup   = 3 // Only in a packet with nameOldLTE.
	// From this ID on, a field's length has two octets (TS 24.380 8.1.3).
	firstLongField = 192
)

// Message is a subchannel control message: a [*Control], a [*Paging] or an [*Announcement].
type Message interface {
	// Marshal returns the RTCP packet.
	Marshal() ([]byte, error)
}

// appPacket is the RTCP packet of any message.
type appPacket struct {
	subtype byte
	ssrc    uint32
	name    string
	fields  []field
}

type field struct {
	id    byte
	value []byte
}

func nameOf(mbs bool) string {
	if mbs {
		return name5G
	}
	return nameLTE
}

func (p *appPacket) add(id byte, value []byte) {
	p.fields = append(p.fields, field{id: id, value: value})
}

func (p *appPacket) addTMGI(tmgi tmgimap.TMGI) {
	octets := tmgi.Bytes()
	p.add(fieldTMGI, octets[:])
}

func (p *appPacket) marshal() []byte {
	packet := []byte{version2 | p.subtype, typeAPP, 0, 0}
	packet = binary.BigEndian.AppendUint32(packet, p.ssrc)
	packet = append(packet, p.name...)
	for _, f := range p.fields {
		packet = append(packet, f.id, byte(len(f.value)))
		packet = append(packet, f.value...)
		padding := padToWord(len(packet)) - len(packet)
		packet = append(packet, make([]byte, padding)...)
	}

	// RTCP counts the length in words of 32 bits, less one.
	binary.BigEndian.PutUint16(packet[2:], uint16(len(packet)/4-1))
	return packet
}

// padToWord rounds a length up to a multiple of four octets.
func padToWord(length int) int { return (length + 3) &^ 3 }

// IsRTCP tells RTCP from RTP on a port that has both (RFC 5761 4).
func IsRTCP(datagram []byte) bool {
	return len(datagram) >= 2 && datagram[1] >= 192 && datagram[1] <= 223
}

// IsRTP reports whether a datagram starts with an RTP header.
func IsRTP(datagram []byte) bool {
	return len(datagram) >= headerSize && datagram[0]&versionMask == version2 && !IsRTCP(datagram)
}

// ParseMessages returns each subchannel control message in a datagram, and skips other RTCP. If some are
// invalid, it returns the others and the first error. A TMGI that has no PLMN gets home.
func ParseMessages(datagram []byte, home tmgimap.PLMN) ([]Message, error) {
	return parseMessages(datagram, home, subtypeAnnouncement)
}

func parseMessages(datagram []byte, home tmgimap.PLMN, lastSubtype byte) ([]Message, error) {
	var messages []Message
	packets, firstErr := splitRTCP(datagram)
	for _, packet := range packets {
		p, fields, isControl := cutHeader(packet)
		if !isControl || p.subtype > lastSubtype {
			continue
		}
		m, err := p.read(fields, home)
		if err != nil {
			firstErr = cmp.Or(firstErr, err)
			continue
		}
		messages = append(messages, m)
	}
	if firstErr != nil {
		return messages, fmt.Errorf("subchannel control: %w", firstErr)
	}
	return messages, nil
}

// splitRTCP returns the packets of a compound RTCP packet, without their padding, as far as they are whole.
func splitRTCP(compound []byte) (packets [][]byte, err error) {
	for len(compound) > 0 {
		if len(compound) < 4 || compound[0]&versionMask != version2 || !IsRTCP(compound) {
			return packets, errors.New("not RTCP")
		}
		words := int(binary.BigEndian.Uint16(compound[2:])) + 1
		length := 4 * words
		if length > len(compound) {
			return packets, errors.New("the packet is cut short")
		}

		packet := compound[:length]
		if packet[0]&paddingBit != 0 {
			padding := int(packet[length-1])
			packet = packet[:max(length-padding, 0)]
		}
		packets = append(packets, packet)
		compound = compound[length:]
	}
	return packets, nil
}

// cutHeader returns a packet's header, and the octets of its fields.
func cutHeader(packet []byte) (p appPacket, fields []byte, isControl bool) {
	if len(packet) < headerSize || packet[1] != typeAPP {
		return appPacket{}, nil, false
	}
	p = appPacket{
		subtype: packet[0] & subtypeMask,
		ssrc:    binary.BigEndian.Uint32(packet[4:]),
		name:    string(packet[8:headerSize]),
	}
	if p.name == nameLTE || p.name == name5G || p.name == nameOldLTE {
		return p, packet[headerSize:], true
	}

	// TS 24.380 tables 8.4.7-1 and 8.6.7-1 draw an announcement without an SSRC.
	p.ssrc = 0
	p.name = string(packet[4:8])
	isAsDrawn := p.subtype == subtypeAnnouncement && (p.name == nameLTE || p.name == name5G)
	return p, packet[8:], isAsDrawn
}

func (p *appPacket) read(fields []byte, home tmgimap.PLMN) (Message, error) {
	if err := p.splitFields(fields); err != nil {
		return nil, err
	}
	switch p.subtype {
	case subtypePaging:
		return readPaging(p)
	case subtypeAnnouncement:
		return readAnnouncement(p, home)
	}
	return readControl(p, home)
}

// splitFields skips the fields that are empty.
func (p *appPacket) splitFields(data []byte) error {
	errCutShort := errors.New("a field is cut short")
	for len(data) > 0 {
		id := data[0]
		start := 2
		if id >= firstLongField {
			start = 3
		}
		if len(data) < start {
			return errCutShort
		}
		length := int(data[1])
		if id >= firstLongField {
			length = int(binary.BigEndian.Uint16(data[1:]))
		}
		end := start + length
		if end > len(data) {
			return errCutShort
		}

		if id == fieldOldGroup && p.name == nameOldLTE && length > 1 {
			id = fieldGroup
		}
		if length > 0 {
			p.add(id, data[start:end])
		}
		data = data[min(padToWord(end), len(data)):]
	}
	return nil
}

func checkGroup(id string) error {
	if id == "" || len(id) > 255 {
		return errors.New("the group must have 1 to 255 octets")
	}
	return nil
}
