package fec

import (
	"bytes"
	"encoding/binary"
	"testing"

	"github.com/msf-gateway/msf/test/check"
)

// script lays packets out as FuzzDecoder reads them: kind, flow, length, payload.
func script(wire []packet) (out []byte) {
	for _, p := range wire {
		kind := byte(0)
		if p.repair {
			kind = 1
		}
		out = append(append(out, kind, p.flow, byte(len(p.data))), p.data...)
	}
	return out
}

func FuzzDecoder(f *testing.F) {
	for _, size := range []int{1, 2, 5, 16, 60} {
		o := options(size, 70)
		o.MaxRepairPayload = 200
		wire := newSender(o, 1).windows(3, 5, 12)
		f.Add(uint8(size-1), uint16(100), script(lose(wire, 0.2, seeded(1))))
	}
	f.Fuzz(func(t *testing.T, size uint8, longest uint16, in []byte) {
		// Longer blocks take the same paths, only slowly.
		p := Params{1 + int(size), minSymbols + int(longest)%600}
		d := check.Must(NewDecoder(p))
		recovered := func(_ uint8, payload []byte) {
			if entrySymbols(len(payload), p.SymbolSize) > p.MaxSymbols {
				t.Fatalf("recovered %d octets, more than a block", len(payload))
			}
		}
		for len(in) >= 3 {
			n := min(int(in[2]), len(in)-3)
			kind := in[0]
			flow := in[1]
			payload := in[3 : 3+n]
			in = in[3+n:]
			if kind&1 == 1 {
				_ = d.Repair(payload, recovered) // Any outcome but a broken block will do.
			} else if out, err := d.Source(flow, payload, recovered); err == nil && !bytes.Equal(out, payload[:n-TrailerSize]) {
				t.Fatalf("source %x came out as %x", payload, out)
			}
			for _, b := range d.window.blocks {
				if b != nil && (cap(b.data) > p.SymbolSize*p.MaxSymbols || b.delivered > b.count || b.count+len(b.pivots) > p.MaxSymbols) {
					t.Fatalf("broken block: %+v", b)
				}
			}
		}
		stillRecovers(t, d, p)
	})
}

// stillRecovers checks that whatever came before, a sound block is decoded.
func stillRecovers(t *testing.T, d *Decoder, p Params) {
	if p.MaxSymbols < 4*entrySymbols(8, p.SymbolSize) {
		return
	}
	s := newSender(EncoderOptions{Params: p}, 1)
	for i := 0; i < rememberedBlocks; i++ {
		if d.window.sbns[i] == s.sbn {
			s.sbn = s.sbn + 1
			i = -1
		}
	}
	sbn := s.sbn
	sources := s.windows(1, 4, 8)
	var block []byte
	for _, source := range sources {
		entry := make([]byte, p.SymbolSize*entrySymbols(8, p.SymbolSize))
		putEntry(entry, 0, source.data[:8])
		block = append(block, entry...)
	}
	k := len(block) / p.SymbolSize
	r := newReceiver(t, p, sources)
	r.Decoder = d
	r.take(sources[1:]...)
	row := make(bitset, wordsFor(k))
	repair := repairPayload(int(sbn), 0, k, p.SymbolSize)
	for esi := k; esi < 2*k+20; esi++ {
		binary.BigEndian.PutUint16(repair[2:], uint16(esi))
		codeFor(k).sources(row, esi)
		row.sum(repair[RepairHeaderSize:], block)
		r.take(packet{repair: true, data: repair})
	}
	check.Equal(t, "recovered", r.recovered, 1)
}
