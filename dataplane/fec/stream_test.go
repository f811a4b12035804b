package fec

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/msf-gateway/msf/test/check"
)

const voiceSize = 73 // an RTP header and 20 ms of AMR-WB

// A packet is a source payload with its trailer, or a repair payload.
type packet struct {
	repair bool
	flow   uint8
	data   []byte
}

func (p packet) sbn() uint16 {
	if p.repair {
		return binary.BigEndian.Uint16(p.data)
	}
	return binary.BigEndian.Uint16(p.data[len(p.data)-TrailerSize:])
}

// key identifies a source packet by its flow and payload.
func (p packet) key() string { return keyOf(p.flow, p.data[:len(p.data)-TrailerSize]) }

func keyOf(flow uint8, payload []byte) string { return string(append([]byte{flow}, payload...)) }

func newRandom(seed uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, 5053)) }

func options(symbolSize, percent int) EncoderOptions {
	params := Params{SymbolSize: symbolSize, MaxSymbols: maxSymbols}
	return EncoderOptions{Params: params, RepairPercent: percent, MaxRepairPayload: 1400}
}

// A sender records what an Encoder puts on the wire.
type sender struct {
	*Encoder
	random *rand.Rand
	wire   []packet
}

func newSender(o EncoderOptions, seed uint64) *sender {
	return &sender{Encoder: check.Must(NewEncoder(o)), random: newRandom(seed)}
}

func (s *sender) emit(p []byte) { s.wire = append(s.wire, packet{repair: true, data: slices.Clone(p)}) }

// add sends a random payload of that size.
func (s *sender) add(flow uint8, size int) bool {
	payload := make([]byte, size+8)
	for i := 0; i < size; i += 8 {
		binary.LittleEndian.PutUint64(payload[i:], s.random.Uint64())
	}
	trailer, ok := s.Add(flow, payload[:size], s.emit)
	if ok {
		s.wire = append(s.wire, packet{flow: flow, data: append(payload[:size], trailer[:]...)})
	}
	return ok
}

// windows sends so many windows of so many payloads, and returns their packets.
func (s *sender) windows(windows, payloads, size int) []packet {
	from := len(s.wire)
	for range windows {
		for range payloads {
			s.add(0, size)
		}
		s.Flush(s.emit)
	}
	return s.wire[from:len(s.wire):len(s.wire)]
}

func split(wire []packet) (sources, repairs []packet) {
	for _, p := range wire {
		if p.repair {
			repairs = append(repairs, p)
		} else {
			sources = append(sources, p)
		}
	}
	return sources, repairs
}

// A receiver fails the test if its Decoder passes on a payload that was never sent,
// or one for the second time.
type receiver struct {
	*Decoder
	tb        testing.TB
	passed    map[string]bool // for every payload that was sent, whether it was passed on
	count     int
	recovered int
}

func newReceiver(tb testing.TB, p Params, sent ...[]packet) *receiver {
	r := &receiver{Decoder: check.Must(NewDecoder(p)), tb: tb, passed: map[string]bool{}}
	sources, _ := split(slices.Concat(sent...))
	for _, s := range sources {
		r.passed[s.key()] = false
	}
	return r
}

func (r *receiver) pass(flow uint8, payload []byte) {
	key := keyOf(flow, payload)
	passedBefore, sent := r.passed[key]
	if !sent || passedBefore {
		r.tb.Fatalf("passed on %x: sent %t, passed on before %t", key, sent, passedBefore)
	}
	r.passed[key] = true
	r.count++
}

func (r *receiver) onRecovered(flow uint8, payload []byte) {
	r.pass(flow, payload)
	r.recovered++
}

func (r *receiver) receive(wire ...packet) {
	for _, p := range wire {
		if p.repair {
			if err := r.Repair(p.data, r.onRecovered); err != nil {
				r.tb.Fatal(err)
			}
			continue
		}
		payload, err := r.Source(p.flow, p.data, r.onRecovered)
		switch {
		case errors.Is(err, ErrDuplicate) && r.passed[p.key()]:
		case err != nil || !bytes.Equal(payload, p.data[:len(p.data)-TrailerSize]):
			r.tb.Fatalf("source %x came out as %x, %v", p.data, payload, err)
		default:
			r.pass(p.flow, payload)
		}
	}
}

// lose returns the packets less a random share of them.
func lose(wire []packet, share float64, random *rand.Rand) []packet {
	return slices.DeleteFunc(slices.Clone(wire), func(packet) bool { return random.Float64() < share })
}
