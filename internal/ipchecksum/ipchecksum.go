// Package ipchecksum computes the one's-complement sum of RFC 1071. The checksum in an IPv4 or
// UDP header is the complement of such a sum.
package ipchecksum

import "encoding/binary"

// Sum adds data to a sum. Only the last data of a sum may have an odd length.
func Sum(sum uint16, data []byte) uint16 {
	wide := uint64(sum)
	for len(data) >= 8 {
		words := binary.BigEndian.Uint64(data)
		wide += words>>32 + words&0xFFFFFFFF
		data = data[8:]
	}
	if len(data) >= 4 {
		wide += uint64(binary.BigEndian.Uint32(data))
		data = data[4:]
	}
	if len(data) >= 2 {
		wide += uint64(binary.BigEndian.Uint16(data))
		data = data[2:]
	}
	if len(data) == 1 {
		wide += uint64(data[0]) << 8
	}
	for wide>>16 != 0 {
		wide = wide>>16 + wide&0xFFFF
	}
	return uint16(wide)
}

// Add adds two sums.
func Add(a, b uint16) uint16 {
	sum := uint32(a) + uint32(b)
	return uint16(sum + sum>>16)
}
