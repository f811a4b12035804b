package rohc

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/msf-gateway/msf/test/check"
)

// arrivalsWithLoss says which packets arrive on a link that loses about half of them, in
// bursts, but never more than five in a row of one context.
func arrivalsWithLoss(seed uint64, sent [][]byte, maxCID uint16) []int {
	r := rand.New(rand.NewPCG(seed, 2))
	lost := map[uint16]int{}
	var arrive []int
	for i, p := range sent {
		cid := cidOf(p, maxCID)
		noBurstStarts := lost[cid] == 0 && r.IntN(3) > 0
		if noBurstStarts || lost[cid] == 5 || r.IntN(8) == 0 {
			arrive = append(arrive, i)
			lost[cid] = 0
		} else {
			lost[cid]++
		}
	}
	return arrive
}

// expectSurvivesLoss ends the test unless a stream comes back, with loss and without.
func expectSurvivesLoss(t *testing.T, seed uint64, stream []timed, profile Profile) {
	t.Helper()
	maxCID := maxCIDs[seed%uint64(len(maxCIDs))]
	sent := roundTrip(t, stream, maxCID, profile)
	d := check.Must(NewDecompressor(maxCID))
	for _, i := range arrivalsWithLoss(seed, sent, maxCID) {
		expectRebuilt(t, d, i, sent[i], stream[i].packet)
	}
}

func eachSeed(t *testing.T, n uint64, test func(t *testing.T, seed uint64)) {
	for seed := range n {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) { test(t, seed) })
	}
}

func TestEachBehaviourSurvivesLoss(t *testing.T) {
	for i, b := range behaviours {
		t.Run(b.name, func(t *testing.T) {
			eachSeed(t, 6, func(t *testing.T, seed uint64) {
				seed += uint64(i) * 6
				stream := streamWithEvents(seed, 200, b)
				expectSurvivesLoss(t, seed, stream, RTP)
				expectSurvivesLoss(t, seed, stream, UDP)
			})
		})
	}
}

func TestAllBehavioursTogetherSurviveLoss(t *testing.T) {
	eachSeed(t, 60, func(t *testing.T, seed uint64) {
		stream := mixedFlows(seed, 500)
		expectSurvivesLoss(t, seed, stream, RTP)
		expectSurvivesLoss(t, seed, stream, UDP)
	})
}

func TestReorderingBeforeTheCompressor(t *testing.T) {
	eachSeed(t, 10, func(t *testing.T, seed uint64) {
		talker := newTalker(seed)
		stream := voice(talker, 500)
		disorder(talker.Rand, stream)
		expectSurvivesLoss(t, seed, stream, RTP)
		expectSurvivesLoss(t, seed, stream, UDP)
	})
}

func TestSteadySpeechSurvivesThirteenLostInARow(t *testing.T) {
	stream := newTalker(1).packets(300)
	for _, profile := range []Profile{RTP, UDP} {
		sent := compress(stream, 0, profile)
		d := check.Must(NewDecompressor(0))
		for i := 1; i < len(sent); i += 14 {
			expectRebuilt(t, d, i, sent[i], stream[i].packet)
		}
	}
}

func TestNeighboursSwappedAfterTheCompressor(t *testing.T) {
	eachSeed(t, 10, func(t *testing.T, seed uint64) {
		talker := newTalker(seed)
		stream := voice(talker, 500)
		for _, profile := range []Profile{RTP, UDP} {
			sent := compress(stream, 0, profile)
			d := check.Must(NewDecompressor(0))
			for i := 0; i+1 < len(sent); i++ {
				if talker.IntN(4) == 0 {
					expectRebuilt(t, d, i+1, sent[i+1], stream[i+1].packet)
					expectRebuilt(t, d, i, sent[i], stream[i].packet)
					i += 2
				}
				if i < len(sent) {
					expectRebuilt(t, d, i, sent[i], stream[i].packet)
				}
			}
		}
	})
}

// refreshedBy returns the first packet a second after stream[from], by which
// a refresh must have begun.
func refreshedBy(stream []timed, from int) int {
	return slices.IndexFunc(stream, func(p timed) bool { return p.at >= stream[from].at+time.Second })
}

// A channelFault returns what arrives of some packets.
type channelFault func(r *rand.Rand, sent [][]byte) [][]byte

func TestRefreshRepairsWorseDamage(t *testing.T) {
	faults := map[string]channelFault{
		"outage": func(*rand.Rand, [][]byte) [][]byte { return nil },
		"shuffle": func(r *rand.Rand, sent [][]byte) [][]byte {
			r.Shuffle(len(sent), func(i, j int) { sent[i], sent[j] = sent[j], sent[i] })
			return sent
		},
	}
	for name, fault := range faults {
		t.Run(name, func(t *testing.T) {
			var total damageCounts
			eachSeed(t, 30, func(t *testing.T, seed uint64) { total.runFault(t, seed, fault) })
			// The CRC of 3 bits alone would deliver one in eight.
			if total.harmed == 0 || total.deliveredWrong*16 > total.harmed {
				t.Errorf("%d of %d harmed packets were delivered", total.deliveredWrong, total.harmed)
			}
		})
	}
}

// damageCounts counts the packets after a fault that did not come back, and those of them that gave no error.
type damageCounts struct{ harmed, deliveredWrong int }

// runFault ends the test unless all packets come back from the first refresh after a fault.
func (c *damageCounts) runFault(t *testing.T, seed uint64, fault channelFault) {
	const from, to = 100, 140
	talker := newTalker(seed)
	stream := voice(talker, 250)
	sent := compress(stream, 0, []Profile{RTP, UDP}[seed%2])
	d := check.Must(NewDecompressor(0))
	for _, p := range slices.Concat(sent[:from], fault(talker.Rand, sent[from:to])) {
		_, _ = d.Decompress(nil, p) // Only what comes afterward is checked.
	}

	refreshed := refreshedBy(stream, to)
	for i := to; i < refreshed; i++ {
		got, err := d.Decompress(nil, sent[i])
		if bytes.Equal(got, stream[i].packet) {
			continue
		}
		c.harmed++
		if err == nil {
			c.deliveredWrong++
		}
	}
	for i := refreshed; i < len(sent); i++ {
		expectRebuilt(t, d, i, sent[i], stream[i].packet)
	}
}

func TestLateJoinerGetsNothingWrongAndAllAfterARefresh(t *testing.T) {
	// Without these a stream stays in one context, so that one refresh is enough.
	changeContext := []string{"new talker", "CSRC list", "other CSRCs", "payload type", "payload size", "flow label"}
	within := slices.DeleteFunc(slices.Clone(behaviours), func(b behaviour) bool {
		return slices.Contains(changeContext, b.name)
	})
	eachSeed(t, 30, func(t *testing.T, seed uint64) {
		stream := streamWithEvents(seed, 200, within...)
		maxCID := maxCIDs[seed%5]
		sent := compress(stream, maxCID, Profile(seed%3))
		for join := 1; join < 140; join += 7 {
			d := check.Must(NewDecompressor(maxCID))
			first := firstHeard(t, d, stream, sent, join)
			refreshed := refreshedBy(stream, join)
			if first > refreshed {
				t.Fatalf("joined at %d and heard %d first, not %d", join, first, refreshed)
			}
			for i := first + 1; i < len(sent); i++ {
				expectRebuilt(t, d, i, sent[i], stream[i].packet)
			}
		}
	})
}

// firstHeard feeds a new decompressor from packet join on, and returns the first packet that it delivers.
func firstHeard(t *testing.T, d *Decompressor, stream []timed, sent [][]byte, join int) int {
	for i := join; ; i++ {
		got, err := d.Decompress(nil, sent[i])
		if err == nil {
			check.Equal(t, "first packet", got, stream[i].packet)
			return i
		}
		check.Is(t, "before a refresh", err, errNoContext)
	}
}
