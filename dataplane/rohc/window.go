package rohc

import "math"

// A reference is the fields of a packet that a receiver may decode the next ones against.
type reference struct {
	ts     uint32
	sn, id uint16
}

// A window holds the last packets sent, any of which may be the last that a
// receiver has (4.5.2).
type window struct {
	references   [repeats]reference
	next, filled uint8
	regularRun   uint8 // how many packets in a row have been exactly one step after the one before
}

func (w *window) add(r reference) {
	w.references[w.next] = r
	w.next++
	if w.next == repeats {
		w.next = 0
	}
	w.filled = min(w.filled+1, repeats)
}

// A distance says how far a header lies from the references of a window.
type distance struct {
	sn, id, ts, scaled span
	scalable           bool // all have the header's TS_OFFSET
	inferable          bool // its timestamp follows from the sequence number
}

// measure takes the distance to the header of s.
//
// Receivers differ in how they scale and infer a timestamp across a wrap (RFC
// 4815 4.4.2), even one of the sequence number. So neither is left to them.
func (w *window) measure(s *state) distance {
	empty := span{low: math.MaxInt64, high: math.MinInt64}
	d := distance{sn: empty, id: empty, ts: empty, scaled: empty, scalable: true, inferable: true}
	offset := s.idRule.offset(s.id, s.sn)
	for _, r := range w.references[:w.filled] {
		sn := int64(int16(s.sn - r.sn))
		d.sn.include(sn)
		d.id.include(int64(offset - s.idRule.offset(r.id, r.sn)))
		if s.profile != RTP {
			continue
		}
		ts := int32(s.ts - r.ts)
		scaled := ts / int32(s.stride)
		d.ts.include(int64(ts))
		d.scaled.include(int64(scaled))
		// The differences in 64 bits are not those in 32 or 16 if there is a wrap between.
		if int64(scaled)*int64(s.stride) != int64(s.ts)-int64(r.ts) {
			d.scalable = false
		}
		if int64(scaled) != sn || sn != int64(s.sn)-int64(r.sn) {
			d.inferable = false
		}
	}
	if !s.sendsIDOffset() {
		d.id = span{}
	}
	return d
}
