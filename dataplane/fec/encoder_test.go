package fec

import (
	"encoding/binary"
	"fmt"
	"slices"
	"sync"
	"testing"

	"github.com/msf-gateway/msf/test/check"
)

func TestOptionsOutOfRange(t *testing.T) {
	good := Params{SymbolSize: 16, MaxSymbols: 100}
	optionsByError := map[string]EncoderOptions{
		"symbol size 0":                {Params: Params{SymbolSize: 0, MaxSymbols: 100}},
		"symbol size 16385":            {Params: Params{SymbolSize: 16385, MaxSymbols: 100}},
		"maximum block length 3":       {Params: Params{SymbolSize: 16, MaxSymbols: 3}},
		"maximum block length 8192":    {Params: Params{SymbolSize: 16, MaxSymbols: 8192}},
		"repair rate -1":               {Params: good, RepairPercent: -1},
		"repair rate 101":              {Params: good, RepairPercent: 101},
		"longest repair payload -1":    {Params: good, MaxRepairPayload: -1},
		"longest repair payload 65536": {Params: good, MaxRepairPayload: 65536},
	}
	for want, o := range optionsByError {
		_, err := NewEncoder(o)
		check.Contains(t, fmt.Sprint(err), want)
		if o.Params != good {
			_, err = NewDecoder(o.Params)
			check.Contains(t, fmt.Sprint(err), want)
		}
	}
}

// payloadIDs describes each packet by its payload ID.
func payloadIDs(wire []packet) (all []string) {
	for _, p := range wire {
		if p.repair {
			all = append(all, fmt.Sprintf("repair %x", p.data[:RepairHeaderSize]))
		} else {
			all = append(all, fmt.Sprintf("source %x", p.data[len(p.data)-TrailerSize:]))
		}
	}
	return all
}

func TestBlocksCloseAndWrap(t *testing.T) {
	o := options(16, 50)
	o.MaxSymbols = 10
	o.FirstBlock = 0xffff
	s := newSender(o, 1)
	s.Flush(s.emit) // With no block open, this takes no SBN.
	s.add(0, 4*16-entryHeaderSize)
	s.add(0, 4*16-entryHeaderSize)
	check.Equal(t, "a payload of 11 symbols fits", s.add(0, 10*16-entryHeaderSize+1), false)
	s.add(0, 5*16-entryHeaderSize) // Does not fit the open block.
	check.Equal(t, "pending", s.Pending(), true)
	s.add(0, 5*16-entryHeaderSize) // Fills it.
	check.Equal(t, "pending", s.Pending(), false)
	check.Equal(t, "packets", payloadIDs(s.wire), []string{
		"source ffff0000", "source ffff0004", "repair ffff00080008",
		"source 00000000", "repair 0000000a000a", "source 00000005",
	})
}

func TestBlocksAreCapped(t *testing.T) {
	for size, symbols := range map[int]int{1: 512, 128: 512, 1400: 46, 16384: 4} {
		s := newSender(options(size, 10), 1)
		check.Equal(t, "one octet too many fits", s.add(0, symbols*size-entryHeaderSize+1), false)
		check.Equal(t, "a whole block fits", s.add(0, symbols*size-entryHeaderSize), true)
		check.Equal(t, "K", int(binary.BigEndian.Uint16(s.wire[0].data[4:])), symbols)
	}
}

func TestBlockUnderFourSymbolsGetsNoRepair(t *testing.T) {
	wire := newSender(options(80, 100), 1).windows(2, 3, voiceSize)
	check.Equal(t, "packets", payloadIDs(wire), []string{
		"source 00000000", "source 00000001", "source 00000002",
		"source 00010000", "source 00010001", "source 00010002",
	})
}

// repairSymbols returns how many symbols each repair packet has.
func repairSymbols(wire []packet, symbolSize int) (each []int) {
	_, repairs := split(wire)
	for _, p := range repairs {
		each = append(each, (len(p.data)-RepairHeaderSize)/symbolSize)
	}
	return each
}

func TestRepairIsSpread(t *testing.T) {
	symbolsByLimit := map[int][]int{
		1400:                    {6, 6, 5},
		RepairHeaderSize + 5*16: {5, 4, 4, 4},
		0:                       slices.Repeat([]int{1}, 17),
	}
	for limit, want := range symbolsByLimit {
		o := options(16, 34)
		o.MaxRepairPayload = limit
		wire := newSender(o, 1).windows(1, 10, voiceSize)
		check.Equal(t, "symbols in each packet", repairSymbols(wire, 16), want)
	}
}

func TestShortBlockBorrowsRepair(t *testing.T) {
	o := options(16, 30)
	s := newSender(o, 1)
	for range 3 {
		check.Equal(t, "repair for a spurt's last payload", repairSymbols(s.windows(1, 1, voiceSize), 16), []int{7})
		check.Equal(t, "repair while repaying", repairSymbols(s.windows(1, 10, voiceSize), 16), []int{6, 5})
		s.windows(2, 10, voiceSize)
	}
}

// This is the rule that the package comment gives, for every prefix of a stream.
func TestOverheadRule(t *testing.T) {
	for seed := range uint64(300) {
		checkOverheadRule(t, seed)
	}
}

func checkOverheadRule(t *testing.T, seed uint64) {
	random := newRandom(seed)
	symbolSize := 4 + random.IntN(120)
	length := random.IntN(200)
	o := options(symbolSize, random.IntN(101))
	o.MaxRepairPayload = random.IntN(700)
	perPayload := entrySymbols(length, symbolSize)
	perPacket := max(1, (o.MaxRepairPayload-RepairHeaderSize)/symbolSize)
	s := newSender(o, seed)

	var payloads, symbols, packets, octets int
	for range 30 {
		n := 1 + random.IntN(1+int(seed%12))
		payloads += n
		for _, count := range repairSymbols(s.windows(1, n, length), symbolSize) {
			if count > perPacket {
				t.Fatalf("seed %d: %d symbols in a packet that holds %d", seed, count, perPacket)
			}
			symbols += count
			packets++
			octets += RepairHeaderSize + count*symbolSize
		}

		allowedSymbols := payloads*perPayload*o.RepairPercent/100 + 2*(perPayload+2)
		allowedOctets := payloads*length + (perPayload+2)*(symbolSize+RepairHeaderSize)
		allowedPackets := symbols / perPayload
		if perPacket < 2*perPayload-1 {
			allowedPackets += symbols/perPacket + 1
		}
		if symbols > allowedSymbols || packets > allowedPackets || octets > allowedOctets {
			t.Fatalf("seed %d: %d payloads got %d symbols, %d packets, %d octets",
				seed, payloads, symbols, packets, octets)
		}
	}
}

func TestOverheadOfMixedLengths(t *testing.T) {
	for seed := range uint64(100) {
		random := newRandom(seed)
		size := 4 + random.IntN(300)
		percent := random.IntN(101)
		s := newSender(options(size, percent), seed)
		var symbols, octets, longest int
		for range 100 {
			length := random.IntN(1 << random.IntN(11))
			s.add(0, length)
			n := entrySymbols(length, size)
			symbols += n
			octets += length
			longest = max(longest, n)
			if random.IntN(4) == 0 {
				s.Flush(s.emit)
			}
		}
		spareSymbols := symbols*percent/100 + 2*(longest+2)
		spareOctets := octets + (longest+2)*(size+RepairHeaderSize)
		for _, n := range repairSymbols(s.wire, size) {
			spareSymbols -= n
			spareOctets -= RepairHeaderSize + n*size
		}
		if spareSymbols < 0 || spareOctets < 0 {
			t.Errorf("seed %d: %d symbols and %d octets to spare", seed, spareSymbols, spareOctets)
		}
	}
}

func TestRateIsMetOverTime(t *testing.T) {
	for _, size := range []int{16, 40, 80} {
		for _, percent := range []int{0, 3, 17, 33, 60} {
			wire := newSender(options(size, percent), 1).windows(100, 5, voiceSize)
			var got int
			for _, n := range repairSymbols(wire, size) {
				got += n
			}
			each := entrySymbols(voiceSize, size)
			want := 5 * each * percent
			allowed := want + 2*(each+2)
			if percent == 0 {
				allowed = 0
			}
			if got < want || got > allowed {
				t.Errorf("T=%d at %d%%: %d repair symbols, want %d", size, percent, got, want)
			}
		}
	}
}

// Every length that an Encoder uses is solved here, by goroutines that share the codes.
func TestCodesAreSystematic(t *testing.T) {
	var group sync.WaitGroup
	for first := range 2 {
		group.Go(func() {
			for k := minSymbols + first; k <= maxSentSymbols+3*longCodeSlots; k += 2 {
				checkSystematic(t, k)
				checkSystematic(t, minSymbols+k%40)
			}
		})
	}
	group.Wait()
	checkSystematic(t, maxSymbols)
}

func checkSystematic(t *testing.T, k int) {
	c := codeFor(k)
	row := make(bitset, wordsFor(k))
	for esi := range k {
		c.sources(row, esi)
		if !row.hasOneMember() || row.first() != esi {
			t.Errorf("K=%d: encoding symbol %d is not the source symbol", k, esi)
			return
		}
	}
}
