// Package syncpdu reads SYNC (TS 25.446) as an MBMS-GW's eNBs would. It shares no code
// with the user plane, and so is an independent check of it.
package syncpdu

import (
	"errors"
	"fmt"
)

// The types of PDU that are read.
const (
	Closing = 0
	Data    = 1
)

// PDU is one datagram.
type PDU struct {
	Type int
	// Stamp is in units of 10 ms. Number and Elapsed count the packets and octets before this one in its sequence.
	Stamp, Number, Elapsed uint64
	// TotalPackets and TotalOctets are those of a closing PDU.
	TotalPackets, TotalOctets uint64
	// Packet is that of a data PDU. It refers to the datagram.
	Packet []byte
}

func bigEndian(octets []byte) (n uint64) {
	for _, octet := range octets {
		n = n<<8 | uint64(octet)
	}
	return n
}

// remainder does long division, a bit at a time, by a polynomial of some degree.
func remainder(message []byte, polynomial uint64, degree int) (r uint64) {
	for i := range 8*len(message) + degree {
		r <<= 1
		if i < 8*len(message) {
			r |= uint64(message[i/8] >> (7 - i%8) & 1)
		}
		if r>>degree != 0 {
			r ^= polynomial
		}
	}
	return r
}

func headerCRC(header []byte) uint64 { return remainder(header, 0b1101111, 6) }

func payloadCRC(payload []byte) uint64 { return remainder(payload, 0b11000110011, 10) }

// Parse reads a datagram, and checks its CRCs.
func Parse(b []byte) (p PDU, err error) {
	if len(b) < 11 {
		return p, fmt.Errorf("%d octets are no SYNC PDU", len(b))
	}
	p = PDU{Type: int(b[0] >> 4), Stamp: bigEndian(b[1:3]), Number: bigEndian(b[3:5]), Elapsed: bigEndian(b[5:9])}
	header := b[:9]
	switch {
	case p.Type == Data:
		p.Packet = b[11:]
		if bigEndian(b[9:11])&0x3FF != payloadCRC(p.Packet) {
			return p, errors.New("wrong payload CRC")
		}
	case p.Type == Closing && len(b) == 18:
		header = b[:17]
		p.TotalPackets = bigEndian(b[9:12])
		p.TotalOctets = bigEndian(b[12:17])
	default:
		return p, fmt.Errorf("a PDU of type %d and %d octets", p.Type, len(b))
	}
	// The header's CRC is the top six bits of the octet after it.
	if uint64(b[len(header)]>>2) != headerCRC(header) {
		return p, errors.New("wrong header CRC")
	}
	if p.Stamp >= 60000 {
		return p, fmt.Errorf("the time stamp %d is past the period", p.Stamp)
	}
	return p, nil
}

// Stream follows one bearer's PDUs, from the start of a sequence. Its zero value is ready.
type Stream struct {
	// Closed counts the sequences that have ended.
	Closed int

	// stamp is that of the last PDU, and packets and octets count what its sequence has had.
	stamp, packets, octets uint64
}

// Read is [Parse], and also checks that the PDU follows the one before. After an error
// it goes on from this PDU.
func (s *Stream) Read(datagram []byte) (PDU, error) {
	p, err := Parse(datagram)
	if err != nil {
		return p, err
	}
	err = s.checkFollows(p)

	s.stamp = p.Stamp
	s.packets = p.Number + 1
	s.octets = p.Elapsed + uint64(len(p.Packet))
	if p.Type == Closing {
		s.Closed++
		s.packets = 0
		s.octets = 0
	}
	return p, err
}

func (s *Stream) checkFollows(p PDU) error {
	justClosed := s.packets == 0 && s.Closed > 0
	switch {
	case s.packets > 0 && p.Stamp != s.stamp:
		return fmt.Errorf("the sequence with the time stamp %d was not closed", s.stamp)
	case justClosed && p.Stamp == s.stamp && p.Type == Data:
		return fmt.Errorf("data for the closed sequence %d", s.stamp)
	case p.Number != s.packets || p.Elapsed != s.octets:
		return fmt.Errorf("packet %d at octet %d, after %d packets with %d octets",
			p.Number, p.Elapsed, s.packets, s.octets)
	}
	return nil
}
