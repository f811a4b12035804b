package forward

import "encoding/binary"

// Sum adds b to a one's-complement sum (RFC 1071). b has an even length.
func Sum(sum uint16, b []byte) uint16 {
	for ; len(b) >= 2; b = b[2:] {
		sum = add(sum, binary.BigEndian.Uint16(b))
	}
	return sum
}

func add(a, b uint16) uint16 {
	sum := uint32(a) + uint32(b)
	return uint16(sum + sum>>16)
}
