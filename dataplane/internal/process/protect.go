package process

import (
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/msf-gateway/msf/dataplane/fec"
	"github.com/msf-gateway/msf/dataplane/internal/forward"
	"github.com/msf-gateway/msf/internal/processing"
)

// maxRepairPayload keeps a repair packet within an MTU of 1,500 in an IPv6 tunnel, and in GTP-U.
const maxRepairPayload = 1350

// Never is when an idle [Protector] is due.
const Never = time.Duration(math.MaxInt64)

// Batch collects packets. They stay valid until Reset.
type Batch struct {
	// Packets has the source packets, and Repairs the repair packets that follow them.
	Packets, Repairs [][]byte
	arena            []byte
}

// Reset frees the packets' memory for others.
func (b *Batch) Reset() { b.arena = b.arena[:0] }

// Clear empties the lists.
func (b *Batch) Clear() {
	b.Packets = b.Packets[:0]
	b.Repairs = b.Repairs[:0]
}

// takeAppended takes the arena with one more packet at its end, and returns that.
func (b *Batch) takeAppended(longer []byte) []byte {
	packet := longer[len(b.arena):len(longer):len(longer)]
	b.arena = longer
	return packet
}

// Clone returns a copy that may be changed.
func (b *Batch) Clone(packet []byte) []byte { return b.takeAppended(append(b.arena, packet...)) }

// Protector adds one bearer's FEC. It has room in itself for the usual one stream of one
// flow, and so must not be copied.
type Protector struct {
	streams []stream
	room    [1]stream
	flow    [1]processing.Flow
}

type stream struct {
	processing.Stream
	encoder *fec.Encoder
	headers headers
	due     time.Duration
}

// Start prepares a new protector, with no block open.
func (p *Protector) Start(plan *processing.FEC) error {
	p.streams = p.room[:0]
	for i, s := range plan.Streams {
		if i == 0 {
			s.Flows = append(p.flow[:0], s.Flows...)
		}
		encoder, err := fec.NewEncoder(fec.EncoderOptions{
			Params:           fec.Params{SymbolSize: int(s.SymbolSize), MaxSymbols: int(s.MaxSymbols)},
			RepairPercent:    int(plan.RepairPercent),
			MaxRepairPayload: maxRepairPayload,
			FirstBlock:       uint16(rand.Uint32()),
		})
		if err != nil {
			return err
		}
		p.streams = append(p.streams, stream{Stream: s, encoder: encoder, due: Never})
	}
	return nil
}

// Protect adds a packet to the batch, with its trailer if it is of a source flow, and the
// repair packets of any block that it closes. It reports false if the packet is of a source
// flow and no block can hold it, or it is the first fragment of such a packet. A receiver would take
// its last four octets for a trailer (RFC 6363 5.5).
func (p *Protector) Protect(b *Batch, packet []byte, now time.Duration) bool {
	d, isWhole := parse(packet)
	hasFlow := isWhole || d.isFirstFragment
	for i := range p.streams {
		for _, flow := range p.streams[i].Flows {
			if hasFlow && flow.To == d.to {
				return p.streams[i].protect(b, packet, d, flow.ID, now)
			}
		}
	}
	b.Packets = append(b.Packets, packet)
	return true
}

func (s *stream) protect(b *Batch, packet []byte, d datagram, id uint8, now time.Duration) bool {
	if d.isFirstFragment || len(packet)+fec.TrailerSize > math.MaxUint16 {
		return false
	}
	if now >= s.due {
		s.close(b)
	}
	s.headers.copyFrom(packet, d, s.Repair)
	trailer, ok := s.encoder.Add(id, packet[d.udp+forward.UDPHeader:], func(repair []byte) { s.emit(b, repair) })
	if !ok {
		return false
	}

	start := len(b.arena)
	b.arena = append(b.arena, packet...)
	b.arena = append(b.arena, trailer[:]...)
	source := slices.Clip(b.arena[start:])
	updateForTrailer(source, d.udp, trailer[:])
	b.Packets = append(b.Packets, source)

	beginsBlock := trailer[2] == 0 && trailer[3] == 0 // Those octets are the encoding symbol ID.
	if !s.encoder.Pending() {
		s.due = Never
	} else if beginsBlock {
		// The repair must reach a receiver before the window ends there.
		s.due = now + s.Window - min(s.Window/10, 20*time.Millisecond)
	}
	return true
}

func (s *stream) emit(b *Batch, repair []byte) {
	packet := b.takeAppended(s.headers.wrap(b.arena, repair))
	b.Repairs = append(b.Repairs, packet)
}

func (s *stream) close(b *Batch) {
	s.encoder.Flush(func(repair []byte) { s.emit(b, repair) })
	s.due = Never
}

// Due returns when the first open block must be closed.
func (p *Protector) Due() time.Duration {
	due := Never
	for i := range p.streams {
		due = min(due, p.streams[i].due)
	}
	return due
}

// Close adds the repair packets of the blocks that are due.
func (p *Protector) Close(b *Batch, now time.Duration) {
	for i := range p.streams {
		if now >= p.streams[i].due {
			p.streams[i].close(b)
		}
	}
}
