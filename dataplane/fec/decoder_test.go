package fec

import (
	"encoding/binary"
	"fmt"
	"slices"
	"testing"

	"github.com/msf-gateway/msf/test/check"
)

func repairPayload(sbn, esi, k, octets int) []byte {
	p := make([]byte, RepairHeaderSize+octets)
	for i, v := range []int{sbn, esi, k} {
		binary.BigEndian.PutUint16(p[2*i:], uint16(v))
	}
	return p
}

func TestMalformedPayloads(t *testing.T) {
	r := newReceiver(t, Params{SymbolSize: 1024, MaxSymbols: 5000})
	badSources := map[string][]byte{
		"of 3 octets":         {1, 2, 3},
		"of 65536 octets":     make([]byte, 65536),
		"ends at symbol 5001": {0, 0, 5000 >> 8, 5000 & 0xff},
	}
	for want, payload := range badSources {
		_, err := r.Source(0, payload, r.onRecovered)
		check.Contains(t, fmt.Sprint(err), want)
	}

	badRepairs := map[string][]byte{
		"of 0 octets":             nil,
		"of 6 octets":             repairPayload(0, 4, 4, 0),
		"whole symbols of 1024":   repairPayload(0, 4, 4, 1025),
		"longer than 65535":       repairPayload(0, 4, 4, 64*1024),
		"block length 3":          repairPayload(0, 4, 3, 1024),
		"block length 5001":       repairPayload(0, 6000, 5001, 1024),
		"longer than the 4194304": repairPayload(0, 6000, 4097, 1024),
		"repair symbols 9 to 9":   repairPayload(0, 9, 10, 1024),
		"symbols 65535 to 65536":  repairPayload(0, 65535, 10, 2048),
	}
	for want, payload := range badRepairs {
		check.Contains(t, fmt.Sprint(r.Repair(payload, r.onRecovered)), want)
	}

	beyond := []byte{7, 0, 0, 4096 >> 8, 0}
	check.Equal(t, "payload past the octet limit", check.Must(r.Source(0, beyond, r.onRecovered)), []byte{7})
}

func TestDuplicatesAreReported(t *testing.T) {
	o := options(16, 50)
	wire := newSender(o, 1).windows(1, 10, voiceSize)
	r := newReceiver(t, o.Params, wire)
	r.receive(wire[1:]...)
	check.Equal(t, "recovered", r.recovered, 1)
	for what, p := range map[string]packet{"recovered": wire[0], "received": wire[1]} {
		_, err := r.Source(p.flow, p.data, r.onRecovered)
		check.Is(t, what, err, ErrDuplicate)
	}
}

func TestEmptyPayloadIsRecovered(t *testing.T) {
	o := options(2, 80)
	s := newSender(o, 1)
	s.add(9, 0)
	s.windows(1, 5, 20)
	r := newReceiver(t, o.Params, s.wire)
	r.receive(s.wire[1:]...)
	check.Equal(t, "recovered", r.passed[keyOf(9, nil)], true)
}

func TestEightBlocksStayOpen(t *testing.T) {
	for later, want := range map[int]int{7: 1, 8: 0} {
		o := options(16, 50)
		s := newSender(o, 1)
		sources, repairs := split(s.windows(1, 10, voiceSize))
		between := s.windows(later, 10, voiceSize)
		r := newReceiver(t, o.Params, s.wire)
		r.receive(slices.Concat(sources[1:], between, repairs)...)
		check.Equal(t, "recovered", r.recovered, want)
		r.receive(sources[0])
		check.Equal(t, "passed on", r.count, len(r.passed))
	}
}

func TestClosedBlockIsNotRecoveredAgain(t *testing.T) {
	o := options(16, 100)
	s := newSender(o, 1)
	old := s.windows(1, 1, voiceSize)
	s.windows(openBlocks, 2, voiceSize)
	check.Equal(t, "repair alone rebuilds the block", recoveredFrom(t, o.Params, old, old[1:]), 1)
	check.Equal(t, "recovered", recoveredFrom(t, o.Params, s.wire, slices.Concat(s.wire, old[1:])), 0)
}

func recoveredFrom(t *testing.T, p Params, sent, heard []packet) int {
	r := newReceiver(t, p, sent)
	r.receive(heard...)
	return r.recovered
}

func TestRestartedSender(t *testing.T) {
	o := options(16, 50)
	o.FirstBlock = 1000
	before := newSender(o, 1).windows(70, 10, voiceSize)
	// Unseen numbers, forgotten ones, closed blocks, and open ones.
	for _, first := range []uint16{40000, 1070, 1000, 1020, 1061, 1062, 1069} {
		o.FirstBlock = first
		s := newSender(o, 2)
		heard := s.windows(1, 10, voiceSize)
		for range 12 {
			heard = append(heard, s.windows(1, 10, voiceSize)[1:]...)
		}

		recovered := recoveredFrom(t, o.Params, slices.Concat(before, s.wire), slices.Concat(before, heard))
		check.Equal(t, fmt.Sprint("recovered after a restart at ", first), recovered, 12)
	}
}

func TestDamagedRepairYieldsNoPayload(t *testing.T) {
	o := options(80, 50)
	sources, repairs := split(newSender(o, 1).windows(1, 10, voiceSize))
	const length, padding = RepairHeaderSize + 1, RepairHeaderSize + 79
	for _, octet := range []int{length, padding} {
		var errs []error
		for _, p := range repairs { // Not each of them holds the lost symbol.
			r := newReceiver(t, o.Params, sources)
			r.receive(sources[1:]...)
			damaged := slices.Clone(p.data)
			damaged[octet] ^= 0x80
			errs = append(errs, r.Repair(damaged, r.onRecovered))
		}
		check.Contains(t, fmt.Sprint(errs), "yields no valid payload")
	}
}

func TestRepairOfAnotherLengthContradicts(t *testing.T) {
	o := options(80, 50)
	sources, _ := split(newSender(o, 1).windows(1, 10, voiceSize))
	r := newReceiver(t, o.Params, sources)
	r.receive(sources[1:]...)
	check.Contains(t, fmt.Sprint(r.Repair(repairPayload(0, 20, 9, 80), r.onRecovered)), "contradicts")
}

func TestRepairThatContradictsItself(t *testing.T) {
	r := newReceiver(t, Params{SymbolSize: 16, MaxSymbols: 100})
	p := repairPayload(0, 10, 10, 16)
	check.OK(t, r.Repair(p, r.onRecovered))
	p[RepairHeaderSize] = 1
	check.Contains(t, fmt.Sprint(r.Repair(p, r.onRecovered)), "contradicts")
}

func TestEquationsAreBounded(t *testing.T) {
	const k = maxEquations + 100
	r := newReceiver(t, Params{SymbolSize: 1, MaxSymbols: maxSymbols})
	for _, esi := range []int{k, 30000} {
		check.OK(t, r.Repair(repairPayload(0, esi, k, 2*k), r.onRecovered))
	}
	check.Equal(t, "equations", len(r.window.blocks[0].pivots), maxEquations)
}

// BenchmarkCostliestRepair gives the longest blocks as many symbols as one payload can.
func BenchmarkCostliestRepair(b *testing.B) {
	for _, t := range []int{63, 512} {
		b.Run(fmt.Sprint("T=", t), func(b *testing.B) {
			r := newReceiver(b, Params{SymbolSize: t, MaxSymbols: maxSymbols})
			p := repairPayload(0, maxSymbols, maxSymbols, (maxPayload-RepairHeaderSize)/t*t)
			entry := make([]byte, t)
			for b.Loop() {
				block := r.window.restart(0)
				for esi := maxEquations; esi < maxSymbols; esi++ {
					block.addEntry(esi, entry)
				}
				check.OK(b, r.Repair(p, func(uint8, []byte) {}))
			}
		})
	}
}
