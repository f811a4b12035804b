package process

import (
	"encoding/binary"
	"math"
	"time"

	"github.com/msf-gateway/msf/internal/processing"
)

// The types of SYNC PDU (TS 25.446), in their place in the first octet.
const closingPDU, dataPDU = 0x00, 0x10

// maxOverdue is how many empty sequences are still closed after a stall.
const maxOverdue = 16

// Sequence returns the number of the synchronisation sequence that is open at a time
// since 1970, and how long it stays open.
func Sequence(s processing.SYNC, now time.Duration) (number int64, left time.Duration) {
	ahead := now + s.Delay - s.Reference%processing.SYNCPeriod
	return int64(ahead / s.Sequence), s.Sequence - ahead%s.Sequence
}

// Framer puts one leg's packets in SYNC PDUs. It is ready once SYNC is set.
type Framer struct {
	SYNC processing.SYNC
	// open is the sequence being filled, or 0 before the first.
	open    int64
	packets uint16
	octets  uint32
	// The totals are since the time stamp last wrapped around.
	totalPackets uint32
	totalOctets  uint64
}

// stamp is the end of the open sequence, plus the delay.
func (f *Framer) stamp() uint16 {
	perPeriod := int64(processing.SYNCPeriod / f.SYNC.Sequence)
	return uint16((f.open + 1) % perPeriod * int64(f.SYNC.Sequence/processing.SYNCTick))
}

// Open returns the sequence that is open, and whether it has any packet.
func (f *Framer) Open() (sequence int64, filled bool) { return f.open, f.packets > 0 }

// Behind reports whether a sequence must be closed before the present one can be filled.
// A clock that steps back a little only makes the open one longer.
func (f *Framer) Behind(present int64) bool {
	if f.open == 0 {
		f.open = present
	}
	return f.open < present || f.open > present+1
}

// Close appends the PDU that ends the open sequence, and opens the next. Sequences whose
// time stamps have passed are left out, as after a step of the clock.
func (f *Framer) Close(dst []byte, present int64) []byte {
	start := len(dst)
	dst = f.header(dst, closingPDU)
	dst = binary.BigEndian.AppendUint64(dst, uint64(f.totalPackets)<<40|f.totalOctets&(1<<40-1))
	dst = append(dst, crc6(dst[start:])<<2)

	next := present
	perPeriod := int64(processing.SYNCPeriod / f.SYNC.Sequence)
	if f.open < present {
		overdue := min(int64(f.SYNC.Delay/f.SYNC.Sequence), maxOverdue)
		next = max(f.open+1, present-overdue)
	}
	stampWraps := (next+1)/perPeriod != (f.open+1)/perPeriod
	if stampWraps {
		f.totalPackets = 0
		f.totalOctets = 0
	}
	f.open = next
	f.packets = 0
	f.octets = 0
	return dst
}

// Frame appends a data PDU. It reports false if the sequence can number no more.
func (f *Framer) Frame(dst, packet []byte) ([]byte, bool) {
	if f.packets == math.MaxUint16 {
		return dst, false
	}
	start := len(dst)
	dst = f.header(dst, dataPDU)
	headerCRC := uint16(crc6(dst[start:]))
	dst = binary.BigEndian.AppendUint16(dst, headerCRC<<10|crc10(packet))

	f.packets++
	f.octets += uint32(len(packet))
	f.totalPackets++
	f.totalOctets += uint64(len(packet))
	return append(dst, packet...), true
}

func (f *Framer) header(dst []byte, kind byte) []byte {
	dst = append(dst, kind)
	dst = binary.BigEndian.AppendUint16(dst, f.stamp())
	dst = binary.BigEndian.AppendUint16(dst, f.packets)
	return binary.BigEndian.AppendUint32(dst, f.octets)
}

// The polynomials are x^6+x^5+x^3+x^2+x+1 and x^10+x^9+x^5+x^4+x+1. The tables never change.
var crc6Table, crc10Table = crcTable(0x2F << 10), crcTable(0x233 << 6)

// crcTable takes a polynomial without its highest term, in the high bits.
func crcTable(polynomial uint16) (table [256]uint16) {
	for octet := range table {
		r := uint16(octet) << 8
		for range 8 {
			r = r<<1 ^ r>>15*polynomial
		}
		table[octet] = r
	}
	return table
}

func crc(table *[256]uint16, b []byte) (r uint16) {
	for _, octet := range b {
		r = r<<8 ^ table[byte(r>>8)^octet]
	}
	return r
}

func crc6(b []byte) byte    { return byte(crc(&crc6Table, b) >> 10) }
func crc10(b []byte) uint16 { return crc(&crc10Table, b) >> 6 }
