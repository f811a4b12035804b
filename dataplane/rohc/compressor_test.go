package rohc

import (
	"slices"
	"testing"
	"time"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
)

func TestMaxCIDHasALimit(t *testing.T) {
	_, err := NewCompressor(16384)
	check.Contains(t, err.Error(), "MAX_CID 16384", "16383")
	_, err = NewDecompressor(16384)
	check.Contains(t, err.Error(), "MAX_CID 16384", "16383")
}

func TestFullHeadersComeAtTheRequestedPeriod(t *testing.T) {
	opening := []int{0, 1, 2, 3, 4, 5}
	laterByRefresh := map[time.Duration][]int{
		0:                      {50, 51, 52, 100, 101, 102},
		-time.Second:           {50, 51, 52, 100, 101, 102},
		700 * time.Millisecond: {35, 36, 37, 70, 71, 72, 105, 106, 107},
		time.Hour:              nil,
	}
	for refresh, later := range laterByRefresh {
		for profile := range Profile(3) {
			c := check.Must(NewCompressor(0))
			var full []int
			for i, p := range newTalker(1).packets(120) {
				sent := c.Compress(nil, p.packet, profile, refresh, p.at-time.Hour)
				if sent[0]&^irHasDynamic == typeIR {
					full = append(full, i)
				}
			}
			check.Equal(t, "full headers at "+refresh.String(), full, slices.Concat(opening, later))
		}
	}
}

func TestHeadersShrinkToTheirSmallest(t *testing.T) {
	tests := map[string]struct {
		change func(*talker)
		want   int
	}{
		"steady":   {func(*talker) {}, 1},
		"checksum": {func(t *talker) { t.checksum = true }, 3},
		"IPv6": {func(t *talker) {
			t.v6 = true
			t.checksum = true
		}, 3},
		"swapped ID":  {func(t *talker) { t.id = idBehaviours["swapped"] }, 1},
		"random ID":   {func(t *talker) { t.id = idBehaviours["random"] }, 3},
		"constant ID": {func(t *talker) { t.id = idBehaviours["constant"] }, 3},
		"ID in twos":  {func(t *talker) { t.id = func(t *talker) uint16 { return 2 * t.counter } }, 2},
		"half stride": {func(t *talker) { t.stride /= 2 }, 1},
		"long stride": {func(t *talker) { t.stride *= 3 }, 1},
		"no stride":   {func(t *talker) { t.stride = 0 }, 2},
		"CSRCs":       {func(t *talker) { t.csrcs = 3 }, 1},
		"TTL":         {func(t *talker) { t.ttl++ }, 1},
	}
	for name, test := range tests {
		t.Run(name, func(t *testing.T) {
			for _, before := range []string{"sequential", "random"} {
				talker := newTalker(1)
				talker.id = idBehaviours[before]
				stream := talker.packets(10)
				talker.id = idBehaviours["sequential"]
				test.change(talker)
				sent := roundTrip(t, append(stream, talker.packets(35)...), 0, RTP)
				check.Equal(t, "header after "+before, meanHeader(sent[40:]), float64(test.want))
			}
		})
	}
}

// librohc infers a wrong timestamp across this wrap, which our own
// decompressor would not show.
func TestTimestampBitsAreSentAcrossASequenceWrap(t *testing.T) {
	const before = 20
	talker := newTalker(1)
	talker.sn = 65535 - before
	sent := roundTrip(t, talker.packets(before+repeats), 0, RTP)
	check.Equal(t, "before the wrap", sent[before-1][0]>>7, 0)
	for _, p := range sent[before:] {
		check.Equal(t, "type and T bit of UO-1-TS", p[0]>>5, 0b101)
	}
}

func TestMeanHeaderOfVoice(t *testing.T) {
	const librohc = 4.57
	mean := meanHeader(roundTrip(t, workloads[0].stream(), 15, RTP))
	if mean > librohc {
		t.Errorf("mean header is %.2f octets, above %.2f", mean, librohc)
	}
}

// cids returns the CID of each packet when one is sent to each port in turn.
func cids(t *testing.T, maxCID uint16, ports ...uint16) []uint16 {
	talker := newTalker(1)
	var stream []timed
	for _, port := range ports {
		talker.port = port
		stream = append(stream, talker.next())
	}
	var all []uint16
	for _, p := range roundTrip(t, stream, maxCID, RTP) {
		all = append(all, cidOf(p, maxCID))
	}
	return all
}

func TestTheLeastRecentlyUsedContextIsReused(t *testing.T) {
	check.Equal(t, "CIDs", cids(t, 2, 10, 11, 12, 10, 13, 12, 11), []uint16{0, 1, 2, 0, 1, 2, 0})
	check.Equal(t, "CIDs", cids(t, 0, 10, 11, 10), []uint16{0, 0, 0})
}

func TestContextsAreBounded(t *testing.T) {
	var ports []uint16
	for port := range uint16(200) {
		ports = append(ports, port)
	}
	check.Equal(t, "highest small CID", slices.Max(cids(t, 15, ports...)), 15)
	check.Equal(t, "highest large CID", slices.Max(cids(t, maxLargeCID, ports...)), 63)
}

// speechWithRepair returns speech with a FEC trailer, and after every eight packets
// twenty repair packets whose first octets happen to read as RTP.
func speechWithRepair(blocks int) []timed {
	speech := newTalker(1)
	repair := newTalker(2)
	speech.speech += 4
	repair.port += 4
	var stream []timed
	for block := range blocks {
		stream = append(stream, speech.packets(8)...)
		for range 20 {
			repair.counter++
			symbols := slices.Concat([]byte{0x80, byte(block)}, media.Noise(80, repair.Uint64()))
			stream = append(stream, timed{packet: repair.datagram(symbols), at: speech.now})
		}
	}
	return stream
}

func TestRepairPacketsDoNotPushSpeechOut(t *testing.T) {
	const (
		packetsPerBlock = 8 + 20
		speechPayload   = speechSize + 4
		repairPayload   = 2 + 80
	)
	for _, maxCID := range []uint16{1, 15} {
		sent := roundTrip(t, speechWithRepair(4), maxCID, RTP)
		// Speech has one octet of header, and repair its IP and UDP headers. Each may have a CID.
		lastBlock := sent[3*packetsPerBlock:]
		speech := len(lastBlock[0]) - speechPayload
		repair := len(lastBlock[packetsPerBlock-1]) - repairPayload
		if speech > 2 || repair > ipv4Len+udpLen+1 {
			t.Errorf("MAX_CID %d: headers of %d for speech and %d for repair", maxCID, speech, repair)
		}
	}
}

func TestSpeechAndRepairShareOneContext(t *testing.T) {
	expectSurvivesLoss(t, 0, speechWithRepair(10), RTP)
}

func TestTalkersWhoStartTogetherAllReachTheRTPProfile(t *testing.T) {
	talkers := []*talker{newTalker(1), newTalker(2), newTalker(3), newTalker(4), newTalker(5)}
	var stream []timed
	for range 20 {
		for _, talker := range talkers {
			stream = append(stream, talker.next())
		}
	}

	sent := roundTrip(t, stream, maxSmallCID+1, RTP)
	check.Equal(t, "header with a large CID", meanHeader(sent[95:]), 2)
}

func TestRTPAfterOnePacketFlowsReachesItsProfile(t *testing.T) {
	stream := slices.Concat(newTalker(1).packets(1), newTalker(2).packets(1), newTalker(3).packets(20))
	sent := roundTrip(t, stream, maxSmallCID+1, RTP)
	check.Equal(t, "header with a large CID", meanHeader(sent[15:]), 2)
}

func TestBothSidesAppend(t *testing.T) {
	c := check.Must(NewCompressor(15))
	d := check.Must(NewDecompressor(15))
	for _, p := range mixedFlows(1, 300) {
		sent := c.Compress([]byte("ab"), p.packet, RTP, 0, p.at)
		got, err := d.Decompress(slices.Clone(sent[:2]), sent[2:])
		check.OK(t, err)
		check.Equal(t, "packet", got, slices.Concat([]byte("ab"), p.packet))
	}
}

func TestNoAllocationPerPacket(t *testing.T) {
	notIP := []timed{{packet: []byte("not IP")}}
	stream := slices.Concat(mixedFlows(1, 600), mixedFlows(2, 600), speechWithRepair(2), notIP)
	c := check.Must(NewCompressor(3))
	d := check.Must(NewDecompressor(3))
	sent := make([]byte, 0, 1024)
	got := make([]byte, 0, 1024)
	var refused int
	// One run is the whole stream, so a single allocation shows. The run that
	// warms up adds the contexts.
	allocations := testing.AllocsPerRun(1, func() {
		for i, p := range stream {
			sent = c.Compress(sent[:0], p.packet, RTP, 0, p.at)
			if i%100 < 20 {
				continue
			}
			if _, err := d.Decompress(got, sent); err != nil {
				refused++
			}
		}
	})
	check.Equal(t, "allocations", allocations, 0)
	check.Equal(t, "some packets refused", refused > 0, true)
}
