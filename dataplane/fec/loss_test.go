package fec

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/msf-gateway/msf/test/check"
)

// mixedStream sends blocks of random lengths with random options, across the SBN's wrap.
func mixedStream(random *rand.Rand, blocks int) (Params, []packet) {
	symbolSizes := []int{1, 2, 3, 7, 16, 20, 32, 48, 76, 200}
	symbolSize := symbolSizes[random.IntN(len(symbolSizes))]
	p := Params{SymbolSize: symbolSize, MaxSymbols: 40 + random.IntN(100)}
	s := newSender(EncoderOptions{
		Params:           p,
		RepairPercent:    20 + random.IntN(81),
		MaxRepairPayload: random.IntN(600),
		FirstBlock:       uint16(-random.IntN(blocks)),
	}, random.Uint64())
	first := s.sbn
	for int(s.sbn-first) < blocks {
		s.add(uint8(random.IntN(256)), 8+random.IntN(4*symbolSize))
		if random.IntN(12) == 0 {
			s.Flush(s.emit)
		}
	}
	s.Flush(s.emit)
	return p, s.wire
}

// disorder repeats some packets, and delays each by up to so many blocks.
func disorder(wire []packet, blocks float64, random *rand.Rand) []packet {
	type timed struct {
		packet
		at float64
	}
	var all []timed
	for _, p := range wire {
		copies := 1
		if random.IntN(5) == 4 {
			copies = 2
		}
		for range copies {
			sentAt := float64(int16(p.sbn())) // The sign keeps the order across the wrap.
			all = append(all, timed{packet: p, at: sentAt + blocks*random.Float64()})
		}
	}
	slices.SortFunc(all, func(a, b timed) int { return cmp.Compare(a.at, b.at) })
	out := make([]packet, len(all))
	for i, p := range all {
		out[i] = p.packet
	}
	return out
}

// The receiver itself checks that no payload is wrong or comes twice.
func TestLossReorderingDuplicatesAndLateJoining(t *testing.T) {
	var lost, recovered int
	for seed := range uint64(150) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			random := newRandom(seed)
			p, wire := mixedStream(random, 20)
			joined := wire[random.IntN(len(wire)/2):]
			heard := lose(joined, 0.15*random.Float64(), random)

			orderly := newReceiver(t, p, wire)
			shuffled := newReceiver(t, p, wire)
			orderly.receive(heard...)
			shuffled.receive(disorder(heard, 4, random)...)
			check.Equal(t, "payloads, whatever the order", shuffled.passed, orderly.passed)

			sent, _ := split(joined)
			arrived, _ := split(heard)
			lost += len(sent) - len(arrived)
			recovered += orderly.count - len(arrived)
		})
	}
	if 2*recovered < lost {
		t.Errorf("recovered only %d of %d lost payloads", recovered, lost)
	}
}

// determinedSymbols reports, by plain elimination over the intermediate symbols, whether
// each source symbol follows from the encoding symbols given.
func determinedSymbols(k int, esis []int) []bool {
	params := codeParamsFor(k)
	basis := map[int]bitset{}
	reduce := func(terms []uint16) bitset {
		row := make(bitset, wordsFor(params.l))
		for _, term := range terms {
			row.flip(int(term))
		}
		for basis[row.first()] != nil {
			row.xor(basis[row.first()])
		}
		return row
	}
	rows := params.constraints()[k:]
	for _, esi := range esis {
		rows = append(rows, params.appendTerms(nil, esi))
	}
	for _, terms := range rows {
		row := reduce(terms)
		if row.first() >= 0 {
			basis[row.first()] = row
		}
	}
	follows := make([]bool, k)
	for i := range follows {
		follows[i] = reduce(params.appendTerms(nil, i)).first() < 0
	}
	return follows
}

func TestEveryDeterminedPayloadIsRecovered(t *testing.T) {
	var recoveredInPart int
	for seed := range uint64(300) {
		random := newRandom(seed)
		k := 4 + random.IntN(70)
		o := options(16, 40)
		wire := newSender(o, seed).windows(1, k, 13) // One symbol in each packet, so ESIs are indices.
		r := newReceiver(t, o.Params, wire)
		var esis []int
		order := random.Perm(len(wire))
		arriving := min(len(wire), k-1+random.IntN(4))
		for _, esi := range order[:arriving] {
			esis = append(esis, esi)
			r.receive(wire[esi])
		}
		for i, follows := range determinedSymbols(k, esis) {
			// Only the payload before it shows that a symbol starts a payload.
			startIsKnown := i == 0 || r.passed[wire[i-1].key()]
			want := slices.Contains(esis, i) || (follows && startIsKnown)
			check.Equal(t, fmt.Sprintf("seed %d, payload %d", seed, i), r.passed[wire[i].key()], want)
		}
		if r.recovered > 0 && r.count < k {
			recoveredInPart++
		}
	}
	if recoveredInPart == 0 {
		t.Error("no block was recovered in part")
	}
}

// voiceLoss returns the percentage of payloads still missing after a link that loses
// 5 % of packets, and the percentage that FEC adds to the octets sent over IPv4.
func voiceLoss(tb testing.TB, o EncoderOptions, perWindow, payloads int) (missing, added float64) {
	const ipAndUDP = 28
	wire := newSender(o, 1).windows(payloads/perWindow, perWindow, voiceSize)
	r := newReceiver(tb, o.Params, wire)
	r.receive(lose(wire, 0.05, newRandom(2))...)
	octets := 0
	for _, p := range wire {
		octets += ipAndUDP + len(p.data)
	}
	sent := float64(len(r.passed))
	missing = 100 - 100*float64(r.count)/sent
	added = 100*float64(octets)/(sent*(ipAndUDP+voiceSize)) - 100
	return missing, added
}

func TestVoiceSurvivesFivePercentLoss(t *testing.T) {
	missing, _ := voiceLoss(t, options(16, 40), 10, 10000)
	if missing > 0.8 {
		t.Errorf("%.2f%% of payloads are missing", missing)
	}
}

func BenchmarkResidualLoss(b *testing.B) {
	for _, t := range []int{16, 26, 40, 80} {
		for _, window := range []int{100, 200, 500} {
			for _, percent := range []int{20, 30, 40, 50} {
				b.Run(fmt.Sprintf("T=%d/window=%dms/repair=%d", t, window, percent), func(b *testing.B) {
					var missing, added float64
					for b.Loop() {
						missing, added = voiceLoss(b, options(t, percent), window/20, 200000)
					}
					b.ReportMetric(0, "ns/op")
					b.ReportMetric(missing, "%missing")
					b.ReportMetric(added, "%added")
				})
			}
		}
	}
}
