package fec

import (
	"encoding/binary"
	"fmt"
	"slices"
)

// EncoderOptions configures an Encoder.
type EncoderOptions struct {
	Params
	// RepairPercent is the number of repair symbols per 100 source symbols: 0 to 100.
	RepairPercent int
	// MaxRepairPayload is the longest repair payload in octets, header included:
	// 0 to 65535. A repair payload holds at least one symbol, whatever this says.
	MaxRepairPayload int
	// FirstBlock is the first SBN. Choose it at random, so that a receiver does not
	// mix the blocks of a restarted sender with those that it still holds.
	FirstBlock uint16
}

// An Encoder is the sending side of one FEC instance. It is not safe for
// concurrent use.
type Encoder struct {
	symbolSize int
	capacity   int // symbols in a full block
	budget     budget

	sbn    uint16
	stats  blockStats
	block  []byte
	packet []byte
}

// NewEncoder returns an Encoder with no block open.
func NewEncoder(o EncoderOptions) (*Encoder, error) {
	if err := o.Validate(); err != nil {
		return nil, err
	}
	if o.RepairPercent < 0 || o.RepairPercent > 100 {
		return nil, fmt.Errorf("fec: repair rate %d is not between 0 and 100 percent", o.RepairPercent)
	}
	if o.MaxRepairPayload < 0 || o.MaxRepairPayload > maxPayload {
		return nil, fmt.Errorf("fec: longest repair payload %d is not between 0 and %d octets",
			o.MaxRepairPayload, maxPayload)
	}
	t := o.SymbolSize
	return &Encoder{
		symbolSize: t,
		capacity:   min(o.MaxSymbols, maxSentSymbols, maxSentOctets/t),
		budget: budget{
			percent:    o.RepairPercent,
			symbolSize: t,
			perPacket:  max(1, (o.MaxRepairPayload-RepairHeaderSize)/t),
		},
		sbn: o.FirstBlock,
	}, nil
}

// Add enters a payload in the open block and returns the trailer to append to it.
// If the payload does not fit the open block, that is closed first, and if the
// block is then full it is closed too. Closing calls repair for each repair
// payload, which is valid only during the call; repair must not use the Encoder.
//
// For a payload that no block can hold, ok is false and nothing changes.
func (e *Encoder) Add(flow uint8, payload []byte, repair func([]byte)) (trailer [TrailerSize]byte, ok bool) {
	t := e.symbolSize
	n := entrySymbols(len(payload), t)
	if n > e.capacity {
		return trailer, false
	}
	if e.stats.symbols+n > e.capacity {
		e.Flush(repair)
	}
	esi := e.stats.symbols
	binary.BigEndian.PutUint16(trailer[:], e.sbn)
	binary.BigEndian.PutUint16(trailer[2:], uint16(esi))

	e.block = resize(e.block, (esi+n)*t, e.capacity*t)
	putEntry(e.block[esi*t:], flow, payload)
	e.stats.add(n, len(payload))
	if e.stats.symbols == e.capacity {
		e.Flush(repair)
	}
	return trailer, true
}

// Pending reports whether a block is open.
func (e *Encoder) Pending() bool { return e.stats.symbols > 0 }

// Flush closes the open block, if there is one, and calls repair as Add does.
func (e *Encoder) Flush(repair func([]byte)) {
	if !e.Pending() {
		return
	}
	symbols, packets := e.budget.grant(e.stats)
	if symbols > 0 {
		e.send(symbols, packets, repair)
	}
	e.sbn++
	e.stats = blockStats{}
	e.block = e.block[:0]
}

// send spreads so many repair symbols evenly over so many packets.
func (e *Encoder) send(symbols, packets int, repair func([]byte)) {
	k := e.stats.symbols
	t := e.symbolSize
	c := codeFor(k)
	var words [maxSentSymbols / 64]uint64
	row := bitset(words[:wordsFor(k)])

	esi := k // The repair symbols are numbered after the source symbols.
	for packetsLeft := packets; packetsLeft > 0; packetsLeft-- {
		n := ceilDiv(symbols, packetsLeft)
		symbols -= n
		e.packet = resize(e.packet, RepairHeaderSize+n*t, RepairHeaderSize+e.budget.perPacket*t)
		binary.BigEndian.PutUint16(e.packet, e.sbn)
		binary.BigEndian.PutUint16(e.packet[2:], uint16(esi))
		binary.BigEndian.PutUint16(e.packet[4:], uint16(k))
		for symbol := range slices.Chunk(e.packet[RepairHeaderSize:], t) {
			c.sources(row, esi)
			row.sum(symbol, e.block)
			esi++
		}
		repair(e.packet)
	}
}
