package forward

import "encoding/binary"

// Sum adds b to a one's-complement sum (RFC 1071). Only the last b of a sum may have an odd length.
func Sum(sum uint16, b []byte) uint16 {
	wide := uint64(sum)
	for ; len(b) >= 8; b = b[8:] {
		both := binary.BigEndian.Uint64(b)
		wide += both>>32 + both&0xFFFFFFFF
	}
	if len(b) >= 4 {
		wide = wide + uint64(binary.BigEndian.Uint32(b))
		b = b[4:]
	}
	for i, octet := range b {
		wide += uint64(octet) << (8 * (1 - i%2))
	}
	for wide>>16 != 0 {
		wide = wide>>16 + wide&0xFFFF
	}
	return uint16(wide)
}

// Add adds two one's-complement sums.
func Add(a, b uint16) uint16 {
	sum := uint32(a) + uint32(b)
	return uint16(sum + sum>>16)
}
