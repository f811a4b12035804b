package processing

import "math"

// The model behind [FEC.Rate]. Sizes are in octets.
const (
	// A bearer of up to maxVoiceRate bit/s is taken to carry voice.
	maxVoiceRate    = 256_000
	voicePacketSize = 72
	videoPacketSize = 1000

	// ipUDPHeaders is what a source block leaves out of each packet, and blockEntryHeader what it adds:
	// a flow ID and a length.
	ipUDPHeaders     = 28
	blockEntryHeader = 3
	// sourceTrailer is the Source FEC Payload ID that each source packet gains.
	sourceTrailer = 4
	// repairHeaders is the IPv6 and UDP headers of a repair packet, and its Repair FEC Payload ID.
	repairHeaders = 48 + 6
)

// Rate returns what a bit rate becomes with FEC, which may be nil.
//
// Padding and headers make the cost depend on the length of the packets, and MB2 does
// not give that. A slow bearer is taken to carry voice, and a fast one video.
func (f *FEC) Rate(bps uint32) uint32 {
	if f == nil {
		return bps
	}
	packetSize := videoPacketSize
	if bps <= maxVoiceRate {
		packetSize = voicePacketSize
	}
	var worst int
	for _, stream := range f.Streams {
		worst = max(worst, f.sizeOf100Packets(stream, packetSize))
	}

	withFEC := uint64(worst)
	withoutFEC := uint64(100 * packetSize)
	roundedUp := (uint64(bps)*withFEC + withoutFEC - 1) / withoutFEC
	return uint32(min(roundedUp, math.MaxUint32))
}

// sizeOf100Packets returns the octets that are sent for 100 source packets, including their repair packets.
func (f *FEC) sizeOf100Packets(stream Stream, packetSize int) int {
	symbolSize := int(stream.SymbolSize)
	// A video packet may have any length, so it is given the most padding. Its repair may need two packets.
	padded := packetSize - ipUDPHeaders + blockEntryHeader + symbolSize - 1
	repairPackets := 2
	if packetSize == voicePacketSize {
		padded -= padded % symbolSize
		repairPackets = 1
	}

	overhead := repairPackets * repairHeaders
	repair := int(f.RepairPercent) * (padded + overhead)
	// There is never more repair than source (RFC 6363 clause 8.2).
	repair = min(repair, 100*(packetSize+overhead))
	return 100*(packetSize+sourceTrailer) + repair
}
