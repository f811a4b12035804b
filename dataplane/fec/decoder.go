package fec

import (
	"encoding/binary"
	"errors"
	"fmt"
)

// ErrDuplicate reports a source payload that was already received or recovered.
var ErrDuplicate = errors.New("fec: payload already received or recovered")

const maxReceivedOctets = 4 << 20 // in one block

// A Decoder is the receiving side of one FEC instance. It is not safe for
// concurrent use.
type Decoder struct {
	params Params
	window window
	entry  []byte // a source payload as its block holds it
}

// NewDecoder returns a Decoder, which may join a stream at any point.
func NewDecoder(p Params) (*Decoder, error) {
	if err := p.Validate(); err != nil {
		return nil, err
	}
	capacity := min(p.MaxSymbols, maxReceivedOctets/p.SymbolSize)
	return &Decoder{params: p, window: window{symbolSize: p.SymbolSize, capacity: capacity}}, nil
}

// Source takes a source payload with its trailer and returns it without, as part of
// the same slice. It calls recovered once for each lost payload that can now be
// rebuilt. That payload is valid only during the call and must not be changed, and
// recovered must not use the Decoder.
//
// With an error there is no payload to pass on: it was passed on before
// (ErrDuplicate), or it is malformed.
func (d *Decoder) Source(flow uint8, payload []byte, recovered func(flow uint8, payload []byte)) ([]byte, error) {
	if len(payload) < TrailerSize || len(payload) > maxPayload {
		return nil, fmt.Errorf("fec: source payload of %d octets is not between %d, its trailer, and %d",
			len(payload), TrailerSize, maxPayload)
	}
	trailer := payload[len(payload)-TrailerSize:]
	payload = payload[:len(payload)-TrailerSize]
	sbn := binary.BigEndian.Uint16(trailer)
	esi := int(binary.BigEndian.Uint16(trailer[2:]))
	t := d.params.SymbolSize
	n := entrySymbols(len(payload), t)
	if esi+n > d.params.MaxSymbols {
		return nil, fmt.Errorf("fec: source payload ends at symbol %d, past the maximum block length of %d",
			esi+n, d.params.MaxSymbols)
	}
	if esi+n > d.window.capacity {
		return payload, nil // It is valid, but too far into its block to be kept.
	}

	b := d.window.find(sbn)
	if b == nil {
		return payload, nil
	}
	d.entry = resize(d.entry, n*t, maxPayload)
	putEntry(d.entry, flow, payload)
	agrees, duplicate := b.addEntry(esi, d.entry)
	if !agrees {
		// The sender has restarted, and uses this SBN again.
		b = d.window.restart(sbn)
		b.addEntry(esi, d.entry)
	}
	if duplicate {
		return nil, ErrDuplicate
	}
	b.deliver(recovered) // This payload is valid even if the block's repair is not.
	return payload, nil
}

// Repair takes a repair payload, and calls recovered as Source does. Repair that
// comes twice, too late or without need is no error.
func (d *Decoder) Repair(payload []byte, recovered func(flow uint8, payload []byte)) error {
	t := d.params.SymbolSize
	if len(payload) > maxPayload {
		return fmt.Errorf("fec: repair payload of %d octets is longer than %d", len(payload), maxPayload)
	}
	if len(payload) <= RepairHeaderSize || (len(payload)-RepairHeaderSize)%t != 0 {
		return fmt.Errorf("fec: repair payload of %d octets is not a header of %d and whole symbols of %d",
			len(payload), RepairHeaderSize, t)
	}

	sbn := binary.BigEndian.Uint16(payload)
	esi := int(binary.BigEndian.Uint16(payload[2:]))
	k := int(binary.BigEndian.Uint16(payload[4:]))
	symbols := payload[RepairHeaderSize:]
	last := esi + len(symbols)/t - 1
	switch {
	case k < minSymbols || k > d.params.MaxSymbols:
		return fmt.Errorf("fec: block length %d is not between %d and %d symbols", k, minSymbols, d.params.MaxSymbols)
	case k > d.window.capacity:
		return fmt.Errorf("fec: block of %d octets is longer than the %d that are decoded", k*t, maxReceivedOctets)
	case esi < k || last > 0xffff:
		return fmt.Errorf("fec: repair symbols %d to %d are not between the block length, %d, and 65535", esi, last, k)
	}

	b := d.window.find(sbn)
	if b == nil {
		return nil
	}
	if !b.addSymbols(k, esi, symbols) {
		// This is a restarted sender or damage, and nothing tells which. If the block were
		// simply forgotten, the payloads that it has passed on would be recovered again.
		d.window.restart(sbn).unrecoverable = true
		return fmt.Errorf("fec: repair contradicts what was received of block %d", sbn)
	}
	if !b.deliver(recovered) {
		return fmt.Errorf("fec: repair of block %d yields no valid payload", sbn)
	}
	return nil
}
