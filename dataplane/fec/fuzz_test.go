package fec

import (
	"bytes"
	"encoding/binary"
	"slices"
	"testing"

	"github.com/msf-gateway/msf/test/check"
)

// formatScript lays packets out as FuzzDecoder reads them: kind, flow, length, payload.
func formatScript(wire []packet) (out []byte) {
	for _, p := range wire {
		kind := byte(0)
		if p.repair {
			kind = 1
		}
		out = append(out, kind, p.flow, byte(len(p.data)))
		out = append(out, p.data...)
	}
	return out
}

func FuzzDecoder(f *testing.F) {
	for _, size := range []int{1, 2, 5, 16, 60} {
		o := options(size, 70)
		o.MaxRepairPayload = 200
		wire := newSender(o, 1).windows(3, 5, 12)
		arrived := lose(wire, 0.2, newRandom(1))
		f.Add(uint8(size-1), uint16(100), formatScript(arrived))
	}
	f.Fuzz(func(t *testing.T, size uint8, longest uint16, in []byte) {
		// Longer blocks take the same paths, only slowly.
		p := Params{SymbolSize: 1 + int(size), MaxSymbols: minSymbols + int(longest)%600}
		d := check.Must(NewDecoder(p))
		for _, anything := range parseScript(in) {
			decodeAnything(t, d, anything)
			checkBlocks(t, d)
		}
		checkStillRecovers(t, d, p)
	})
}

func parseScript(in []byte) (wire []packet) {
	for len(in) >= 3 {
		n := min(int(in[2]), len(in)-3)
		wire = append(wire, packet{repair: in[0]&1 == 1, flow: in[1], data: in[3 : 3+n]})
		in = in[3+n:]
	}
	return wire
}

// decodeAnything allows an error, but no output that is impossible.
func decodeAnything(t *testing.T, d *Decoder, p packet) {
	recovered := func(_ uint8, payload []byte) {
		if entrySymbols(len(payload), d.params.SymbolSize) > d.params.MaxSymbols {
			t.Fatalf("recovered %d octets, more than a block", len(payload))
		}
	}
	if p.repair {
		_ = d.Repair(p.data, recovered) // Any outcome but a broken block will do.
		return
	}
	out, err := d.Source(p.flow, p.data, recovered)
	if err == nil && !bytes.Equal(out, p.data[:len(p.data)-TrailerSize]) {
		t.Fatalf("source %x came out as %x", p.data, out)
	}
}

func checkBlocks(t *testing.T, d *Decoder) {
	for _, b := range d.window.blocks {
		if b == nil {
			continue
		}
		tooMuchMemory := cap(b.data) > d.params.SymbolSize*d.params.MaxSymbols
		tooManySymbols := b.knownCount+len(b.pivots) > d.params.MaxSymbols
		if tooMuchMemory || tooManySymbols || b.deliveredCount > b.knownCount {
			t.Fatalf("broken block: %+v", b)
		}
	}
}

// checkStillRecovers checks that whatever came before, a valid block is decoded.
func checkStillRecovers(t *testing.T, d *Decoder, p Params) {
	if p.MaxSymbols < 4*entrySymbols(8, p.SymbolSize) {
		return
	}
	s := newSender(EncoderOptions{Params: p}, 1)
	for slices.Contains(d.window.sbns[:], s.sbn) {
		s.sbn++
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
	r.receive(sources[1:]...)
	row := make(bitset, wordsFor(k))
	repair := repairPayload(int(sbn), 0, k, p.SymbolSize)
	for esi := k; esi < 2*k+20; esi++ {
		binary.BigEndian.PutUint16(repair[2:], uint16(esi))
		codeFor(k).sources(row, esi)
		row.sum(repair[RepairHeaderSize:], block)
		r.receive(packet{repair: true, data: repair})
	}
	check.Equal(t, "recovered", r.recovered, 1)
}
