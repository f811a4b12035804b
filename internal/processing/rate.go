package processing

import "math"

// Rate returns what a bit rate becomes with FEC, which may be nil.
//
// Padding and headers make the cost depend on the length of the packets, and MB2 does
// not give that. A slow bearer is taken to carry voice, and a fast one video.
func (f *FEC) Rate(bps uint32) uint32 {
	const (
		voiceRate, voice, video = 256_000, 72, 1000 // Octets of IP packet.
		headers, trailer, entry = 28, 4, 3
		repairHeaders           = 48 + 6
	)
	if f == nil {
		return bps
	}
	// The repair for a long packet may need two packets.
	packet := video
	repairs := 2
	worst := 0
	if bps <= voiceRate {
		packet = voice
		repairs = 1
	}
	for _, s := range f.Streams {
		size := int(s.SymbolSize)
		padded := packet - headers + entry + size - 1
		if packet == voice {
			padded -= padded % size
		}
		// There is never more repair than source (RFC 6363 clause 8.2).
		repair := min(int(f.RepairPercent)*(padded+repairs*repairHeaders), 100*(packet+repairs*repairHeaders))
		worst = max(worst, 100*(packet+trailer)+repair)
	}
	return uint32(min((uint64(bps)*uint64(worst)+uint64(100*packet-1))/uint64(100*packet), math.MaxUint32))
}
