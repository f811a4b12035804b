package fec

import (
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/need"
)

type octets []byte

func (o *octets) UnmarshalText(text []byte) (err error) {
	*o, err = hex.AppendDecode([]byte{}, text)
	return err
}

type symbolVector struct {
	K, T   int
	Source octets
	Repair []struct {
		ESI  int
		Data octets
	}
}

func eachSymbolVector(t *testing.T, test func(*testing.T, symbolVector)) {
	var file struct{ Vectors []symbolVector }
	check.OK(t, json.Unmarshal(need.Shared(t, "vectors/fec/raptor_rfc5053.json"), &file))
	check.Equal(t, "vectors", len(file.Vectors), 27)
	for _, v := range file.Vectors {
		t.Run(fmt.Sprintf("K=%d,T=%d", v.K, v.T), func(t *testing.T) { test(t, v) })
	}
}

func TestKnownRepairSymbols(t *testing.T) {
	eachSymbolVector(t, func(t *testing.T, v symbolVector) {
		row := make(bitset, wordsFor(v.K))
		got := make(octets, v.T)
		for _, want := range v.Repair {
			codeFor(v.K).sources(row, want.ESI)
			row.sum(got, v.Source)
			check.Equal(t, fmt.Sprint("symbol ", want.ESI), got, want.Data)
		}
	})
}

// The sources of these vectors are not framed as payloads, so they enter below Decoder.
func TestKnownRepairSymbolsDecode(t *testing.T) {
	eachSymbolVector(t, func(t *testing.T, v symbolVector) {
		sourcesFirst := v.emptyBlock()
		v.addSources(t, sourcesFirst)
		v.addRepair(t, sourcesFirst)
		v.checkSolved(t, sourcesFirst)

		repairFirst := v.emptyBlock()
		v.addRepair(t, repairFirst)
		v.addSources(t, repairFirst)
		v.checkSolved(t, repairFirst)
	})
}

func (v symbolVector) emptyBlock() *block {
	b := newBlock(v.T, v.K)
	b.extend(v.K)
	return b
}

// addSources adds all source symbols but up to three.
func (v symbolVector) addSources(t *testing.T, b *block) {
	lost := []int{0, v.K / 2, v.K - 1}[:min(3, len(v.Repair)-1)]
	for i := range v.K {
		if !slices.Contains(lost, i) {
			check.Equal(t, "source agrees", b.addSource(i, v.Source[i*v.T:][:v.T]), true)
		}
	}
}

func (v symbolVector) addRepair(t *testing.T, b *block) {
	for _, r := range v.Repair {
		check.Equal(t, "repair agrees", b.addRepair(codeFor(v.K), r.ESI, r.Data), true)
	}
}

func (v symbolVector) checkSolved(t *testing.T, b *block) {
	check.Equal(t, "known symbols", b.knownCount, v.K)
	check.Equal(t, "block", octets(b.data), v.Source)
}

type packetVector struct {
	Name      string
	T, K      int
	SBN       uint16
	PerPacket int `json:"symbols_per_repair_packet"`
	Sources   []struct {
		Flow uint8  `json:"flow_id"`
		In   octets `json:"udp_payload_in"`
		Out  octets `json:"udp_payload_out"`
	} `json:"source_packets"`
	Block  octets   `json:"source_block"`
	Repair []octets `json:"repair_udp_payloads"`
}

func eachPacketVector(t *testing.T, test func(*testing.T, packetVector)) {
	var file struct{ Blocks []packetVector }
	check.OK(t, json.Unmarshal(need.Shared(t, "vectors/fec/fecframe_rfc6681_scheme1.json"), &file))
	check.Equal(t, "blocks", len(file.Blocks), 3)
	for _, v := range file.Blocks {
		t.Run(v.Name, func(t *testing.T) { test(t, v) })
	}
}

func TestKnownPackets(t *testing.T) {
	eachPacketVector(t, func(t *testing.T, v packetVector) {
		e := check.Must(NewEncoder(EncoderOptions{
			Params:           Params{SymbolSize: v.T, MaxSymbols: maxSymbols},
			RepairPercent:    ceilDiv(100*len(v.Repair)*v.PerPacket, v.K),
			MaxRepairPayload: RepairHeaderSize + v.PerPacket*v.T,
			FirstBlock:       v.SBN,
		}))
		var got []octets
		collect := func(p []byte) { got = append(got, slices.Clone(p)) }
		for _, s := range v.Sources {
			trailer, _ := e.Add(s.Flow, s.In, collect)
			check.Equal(t, "source payload", slices.Concat(s.In, trailer[:]), s.Out)
		}
		check.Equal(t, "block", octets(e.block), v.Block)
		e.Flush(collect)
		check.Equal(t, "repair payloads", got, v.Repair)
	})
}

func TestKnownPacketsDecode(t *testing.T) {
	eachPacketVector(t, func(t *testing.T, v packetVector) {
		recoveries := 0
		for lost, want := range v.Sources {
			d := check.Must(NewDecoder(Params{SymbolSize: v.T, MaxSymbols: v.K}))
			recovered := func(flow uint8, payload []byte) {
				check.Equal(t, "flow", flow, want.Flow)
				check.Equal(t, "recovered payload", payload, want.In)
				recoveries++
			}
			for i, s := range v.Sources {
				if i != lost {
					check.Equal(t, "payload", check.Must(d.Source(s.Flow, s.Out, recovered)), s.In)
				}
			}
			for _, r := range v.Repair {
				check.OK(t, d.Repair(r, recovered))
			}
		}
		// So little repair does not determine every payload.
		if 2*recoveries <= len(v.Sources) {
			t.Errorf("recovered only %d of %d single losses", recoveries, len(v.Sources))
		}
	})
}

func TestTablesAreThoseOfTheRFC(t *testing.T) {
	text := string(need.Shared(t, "reference/rfc/rfc5053.txt"))
	table := func(from, to string, size int) string {
		_, section, _ := strings.Cut(text, "\n"+from)
		section, _, _ = strings.Cut(section, "\n"+to)
		lines := regexp.MustCompile(`(?m)^ +[\d, ]+$`).FindAllString(section, -1)
		var all []byte
		numbers := strings.ReplaceAll(strings.Join(lines, ""), ",", " ")
		for _, field := range strings.Fields(numbers) {
			value := check.Must(strconv.ParseUint(field, 10, 8*size))
			all = append(all, binary.BigEndian.AppendUint64(nil, value)[8-size:]...)
		}
		return string(all)
	}
	check.Equal(t, "V0", tableV0, table("5.6.1.", "5.6.2.", 4))
	check.Equal(t, "V1", tableV1, table("5.6.2.", "5.7.", 4))
	check.Equal(t, "J", tableJ, table("5.7.", "6.  ", 2))
}
