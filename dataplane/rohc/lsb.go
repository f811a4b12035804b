package rohc

// snShift is how far behind its reference an RTP sequence number of k bits may
// lie: p in 5.7.
func snShift(k uint8) int64 {
	if k <= 4 {
		return 1
	}
	return 1<<(k-5) - 1
}

// tsShift is the same for a timestamp, of which no format has under five bits.
func tsShift(k uint8) int64 { return 1<<(k-2) - 1 }

// udpShift is the same for the sequence number of the UDP profile (5.11).
const udpShift = -1

// An lsb gathers the low bits of a value as they arrive, highest first (4.5.7).
type lsb struct {
	bits uint32
	k    uint8
}

func (l *lsb) push(bits byte, k uint8) { l.pushWide(uint32(bits), k) }

func (l *lsb) pushWide(bits uint32, k uint8) {
	l.bits = l.bits<<k | bits&(1<<k-1)
	l.k += k
}

// decode returns the value with these bits that is the first from ref-p (4.5.1).
func (l lsb) decode(ref uint32, p int64) uint32 {
	low := ref - uint32(p)
	return low + (l.bits-low)&(1<<l.k-1)
}

// A span holds the distances from the references of a window to a new value.
type span struct{ low, high int64 }

func (s *span) include(distance int64) {
	s.low = min(s.low, distance)
	s.high = max(s.high, distance)
}

// fits reports whether k bits give the value from every reference (4.5.2).
func (s span) fits(k uint8, p int64) bool { return s.low >= -p && s.high < 1<<k-p }

// A shiftRegister gives out the bits of a value, lowest first.
type shiftRegister uint32

func (s *shiftRegister) take(k uint8) byte { return byte(s.takeWide(k)) }

func (s *shiftRegister) takeWide(k uint8) uint32 {
	bits := uint32(*s) & (1<<k - 1)
	*s >>= k
	return bits
}

// The self-describing variable-length values of 4.5.6 have 7, 14, 21 or 29 bits.
const maxSDVL = 1<<29 - 1

func sdvlBits(v uint32) uint8 {
	for k := uint8(7); k <= 21; k += 7 {
		if v < 1<<k {
			return k
		}
	}
	return 29
}

func appendSDVL(dst []byte, v uint32, k uint8) []byte {
	switch k {
	case 7:
		return append(dst, byte(v))
	case 14:
		return append(dst, 0x80|byte(v>>8), byte(v))
	case 21:
		return append(dst, 0xc0|byte(v>>16), byte(v>>8), byte(v))
	}
	return be.AppendUint32(dst, 0xe0<<24|v)
}
