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

// strong reports whether the header has the CRC of 7 bits.
func (b base) strong() bool { return b >= uor2 }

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
		{uo0, noExtension, 4, 0, 0, false},
		{uo1TS, noExtension, 4, 5, 0, true},
		{uo1ID, noExtension, 4, 0, 5, false},
		{uor2TS, noExtension, 6, 5, 0, true},
		{uor2ID, noExtension, 6, 0, 5, true},
		{uo1ID, extension0, 7, 0, 8, false},
		{uor2TS, extension0, 9, 8, 0, true},
		{uor2ID, extension0, 9, 0, 8, true},
		{uo1ID, extension1, 7, 8, 8, false},
		{uor2TS, extension1, 9, 8, 8, true},
		{uor2TS, extension2, 9, 16, 8, true},
		{uor2ID, extension2, 9, 8, 16, true},
	}
	formatsRTP = []format{
		{uo0, noExtension, 4, 0, 0, false},
		{uo1, noExtension, 4, 6, 0, true},
		{uor2, noExtension, 6, 6, 0, true},
		{uor2, extension0, 9, 9, 0, true},
		{uor2, extension1, 9, 17, 0, true},
		{uor2, extension2, 9, 25, 0, true},
	}
	formatsUDP = []format{
		{uo0, noExtension, 4, 0, 0, false},
		{uo1UDP, noExtension, 5, 0, 6, false},
		{uor2UDP, extension1, 8, 0, 11, false},
	}
)

func (s *state) formats() []format {
	switch {
	case s.profile == UDP:
		return formatsUDP
	case s.countsID():
		return formatsRTPWithID
	}
	return formatsRTP
}

// carries reports whether the format gives a header from every reference. The
// UDP profile counts by ones, so its window suits the interval of RTP too.
func (f format) carries(d *distance, marker bool) bool {
	return d.scalable && (f.marker || !marker) && d.sn.fits(f.sn, snShift(f.sn)) && d.id.fits(f.id, 0) &&
		(f.ts == 0 && d.inferable || f.ts > 0 && d.scaled.fits(f.ts, tsShift(f.ts)))
}
