// Package rohc compresses and decompresses IP, UDP and RTP headers with RObust
// Header Compression in unidirectional mode: RFC 3095, as corrected by RFC 4815
// and framed by RFC 5795. Section numbers without an RFC are those of RFC 3095.
//
// One [Compressor] feeds one channel, and each receiver of that channel has one
// [Decompressor] with the same MAX_CID. Neither is safe for concurrent use.
//
// # Reading the source
//
// To follow a packet out, start with compressor.go, which finds its context. encoder.go decides
// what receivers must be told, and change.go chooses the shortest of the formats in format.go.
// To follow a packet in, start with decompressor.go, and go on to decoder.go and compressed.go.
// Both ways share header.go for the original headers and chain.go for the full ROHC headers,
// and csrc.go for the list of CSRCs in those.
//
// As in the RFC, sn is the sequence number, ts the RTP timestamp, and id the IPv4 identification.
// k is a number of bits that are sent, and p the shift of their interpretation interval (4.5.1).
package rohc

import "fmt"

// Profile says which headers are compressed.
type Profile uint16

// The profiles, by their IANA numbers.
const (
	Uncompressed Profile = 0 // any octets, unchanged
	RTP          Profile = 1 // IP, UDP and RTP
	UDP          Profile = 2 // IP and UDP
)

// MaxOverhead is the most octets by which Compress lengthens a packet. The
// worst case is a full header for RTP over IPv6, with a large CID, a
// timestamp stride of four octets and 15 CSRCs. A packet without CSRCs grows by at most 7.
const MaxOverhead = 23

const (
	maxSmallCID = 15
	maxLargeCID = 16383
)

// The first octets that the framework keeps for itself (RFC 5795 5.2).
const (
	typePadding  = 0xe0 // with a CID in its low bits, Add-CID
	typeFeedback = 0xf0
	typeIRDyn    = 0xf8
	typeIR       = 0xfc
	typeSegment  = 0xfe

	irHasDynamic = 0x01
)

func checkMaxCID(maxCID uint16) error {
	if maxCID > maxLargeCID {
		return fmt.Errorf("rohc: MAX_CID %d is above the limit of %d", maxCID, maxLargeCID)
	}
	return nil
}

// flag returns mask if set is true, and otherwise zero.
func flag(set bool, mask byte) byte {
	if set {
		return mask
	}
	return 0
}
