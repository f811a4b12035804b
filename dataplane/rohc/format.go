package rohc

// The base headers of 5.7.1 to 5.7.4 and 5.11.3.
type base uint8

const (
	uo0 base = iota
	uo1
	uo1ID
	uo1TS
	uo1UDP
	uor2
	uor2ID
	uor2TS
	uor2UDP
)

// The first octet of a header of type 1 or 2 begins with these bits. Type 0 begins with a zero.
const (
	type1 = 0x80
	type2 = 0xc0
)

// The T bit says that a header has bits of the timestamp, and not of the identification.
const (
	type1T = 0x20 // in the first octet
	type2T = 0x80 // in the second octet
)

// hasCRC7 reports whether the header has the CRC of 7 bits.
func (b base) hasCRC7() bool { return b >= uor2 }

// roles returns which of two fields an extension calls +T and -T (5.7.5). The
// UDP profile has the identification in both places (5.11.4).
func roles[T any](b base, ts, id T) (plus, minus T) {
	switch b {
	case uo1ID, uor2ID:
		return id, ts
	case uor2TS:
		return ts, id
	case uor2UDP:
		return id, id
	}
	return ts, ts
}

type extension uint8

const (
	extension0 extension = iota
	extension1
	extension2
	extension3
	noExtension
)

// A format is a base header and an extension of fixed size, with the bits that
// the two have for each field.
type format struct {
	base       base
	extension  extension
	sn, ts, id uint8
	marker     bool
}

// The formats that are sent, shortest first.
var (
	formatsRTPWithID = []format{
		{base: uo0, extension: noExtension, sn: 4},
		{base: uo1TS, extension: noExtension, sn: 4, ts: 5, marker: true},
		{base: uo1ID, extension: noExtension, sn: 4, id: 5},
		{base: uor2TS, extension: noExtension, sn: 6, ts: 5, marker: true},
		{base: uor2ID, extension: noExtension, sn: 6, id: 5, marker: true},
		{base: uo1ID, extension: extension0, sn: 7, id: 8},
		{base: uor2TS, extension: extension0, sn: 9, ts: 8, marker: true},
		{base: uor2ID, extension: extension0, sn: 9, id: 8, marker: true},
		{base: uo1ID, extension: extension1, sn: 7, ts: 8, id: 8},
		{base: uor2TS, extension: extension1, sn: 9, ts: 8, id: 8, marker: true},
		{base: uor2TS, extension: extension2, sn: 9, ts: 16, id: 8, marker: true},
		{base: uor2ID, extension: extension2, sn: 9, ts: 8, id: 16, marker: true},
	}
	formatsRTP = []format{
		{base: uo0, extension: noExtension, sn: 4},
		{base: uo1, extension: noExtension, sn: 4, ts: 6, marker: true},
		{base: uor2, extension: noExtension, sn: 6, ts: 6, marker: true},
		{base: uor2, extension: extension0, sn: 9, ts: 9, marker: true},
		{base: uor2, extension: extension1, sn: 9, ts: 17, marker: true},
		{base: uor2, extension: extension2, sn: 9, ts: 25, marker: true},
	}
	formatsUDP = []format{
		{base: uo0, extension: noExtension, sn: 4},
		{base: uo1UDP, extension: noExtension, sn: 5, id: 6},
		{base: uor2UDP, extension: extension1, sn: 8, id: 11},
	}
)

func (s *state) formats() []format {
	switch {
	case s.profile == UDP:
		return formatsUDP
	case s.sendsIDOffset():
		return formatsRTPWithID
	}
	return formatsRTP
}

// carries reports whether the format can give a header to a receiver with any reference of the window.
// The UDP profile counts by ones, so its window suits the interval of RTP too.
func (f format) carries(d *distance, marker bool) bool {
	lacksMarker := marker && !f.marker
	if !d.scalable || lacksMarker {
		return false
	}
	if !d.sn.fits(f.sn, snShift(f.sn)) || !d.id.fits(f.id, 0) {
		return false
	}
	if f.ts == 0 {
		return d.inferable
	}
	return d.scaled.fits(f.ts, tsShift(f.ts))
}
