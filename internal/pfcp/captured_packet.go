package pfcp

import (
	"encoding/binary"
	"errors"
	"time"

	"github.com/msf-gateway/msf/internal/processing"
)

// maxCapturedRecord is above the longest IP packet with all that is said of it.
const maxCapturedRecord = 1<<16 + 2048

// PacketKind says where a packet was captured.
type PacketKind uint8

// The kinds. A packet that is dropped has been received too.
const (
	PacketReceived PacketKind = iota
	PacketSent
	PacketDropped
)

// CapturedPacket is one record in the stream of a capture.
type CapturedPacket struct {
	Kind PacketKind
	Time time.Time
	// Leg is the [LegIdentity] of the leg that sent the packet, or whose copy was dropped. Otherwise it is zero.
	Leg processing.Leg
	// Reason is that of a drop, as the metrics name it.
	Reason string
	// Data is an IP packet.
	Data []byte
}

// LegIdentity returns what stays of a leg when its FEC, ROHC or SYNC changes.
func LegIdentity(leg processing.Leg) processing.Leg {
	return processing.Leg{Tunnel: leg.Tunnel, Source: leg.Source, Interface: leg.Interface, Mapped: leg.Mapped}
}

// The offsets in a record, which follows its length of four octets. From recordFields on come the reason, the
// tunnel, the source and the interface, each after a length of one octet, and then the packet.
const (
	recordKind   = 0
	recordMapped = 1
	recordTime   = 2
	recordFields = 10
)

// AppendTo appends the packet's record to a stream.
func (p CapturedPacket) AppendTo(stream []byte) []byte {
	start := len(stream)
	stream = append(stream, 0, 0, 0, 0, byte(p.Kind), 0)
	if p.Leg.Mapped {
		stream[start+4+recordMapped] = 1
	}
	stream = binary.BigEndian.AppendUint64(stream, uint64(p.Time.UnixNano()))

	// Addresses cannot fail to encode.
	tunnel, _ := p.Leg.Tunnel.MarshalBinary()
	source, _ := p.Leg.Source.MarshalBinary()
	for _, field := range [][]byte{[]byte(p.Reason), tunnel, source, []byte(p.Leg.Interface)} {
		length := min(len(field), 255)
		stream = append(stream, byte(length))
		stream = append(stream, field[:length]...)
	}
	stream = append(stream, p.Data...)
	binary.BigEndian.PutUint32(stream[start:], uint32(len(stream)-start-4))
	return stream
}

var errBadRecord = errors.New("a captured packet is malformed")

// ParseCaptured returns the whole records at the start of a stream, which they go on referring to, and the rest.
func ParseCaptured(stream []byte) (packets []CapturedPacket, rest []byte, err error) {
	for len(stream) >= 4 {
		length := binary.BigEndian.Uint32(stream)
		if length > maxCapturedRecord {
			return nil, nil, errBadRecord
		}
		end := 4 + int(length)
		if end > len(stream) {
			break
		}
		packet, err := parseRecord(stream[4:end])
		if err != nil {
			return nil, nil, err
		}
		packets = append(packets, packet)
		stream = stream[end:]
	}
	return packets, stream, nil
}

func parseRecord(record []byte) (CapturedPacket, error) {
	if len(record) < recordFields {
		return CapturedPacket{}, errBadRecord
	}
	var reason, tunnel, source, device []byte
	rest := record[recordFields:]
	for _, field := range []*[]byte{&reason, &tunnel, &source, &device} {
		if len(rest) == 0 || int(rest[0]) >= len(rest) {
			return CapturedPacket{}, errBadRecord
		}
		end := 1 + int(rest[0])
		*field = rest[1:end]
		rest = rest[end:]
	}

	p := CapturedPacket{
		Kind:   PacketKind(record[recordKind]),
		Time:   time.Unix(0, int64(binary.BigEndian.Uint64(record[recordTime:]))),
		Leg:    processing.Leg{Interface: string(device), Mapped: record[recordMapped] != 0},
		Reason: string(reason),
		Data:   rest,
	}
	addressErr := errors.Join(p.Leg.Tunnel.UnmarshalBinary(tunnel), p.Leg.Source.UnmarshalBinary(source))
	if addressErr != nil || p.Kind > PacketDropped {
		return CapturedPacket{}, errBadRecord
	}
	return p, nil
}
