package process

import (
	"fmt"
	"math"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
	"github.com/msf-gateway/msf/test/syncpdu"
)

func TestStampsAndTotalsFollowTheClock(t *testing.T) {
	const ms, reference = time.Millisecond, 315_964_782 * time.Second
	f := Framer{SYNC: processing.SYNC{Sequence: 80 * ms, Delay: 250 * ms, Reference: reference}}
	var reader syncpdu.Stream
	steps := []struct {
		what   string
		at     time.Duration // Since the start of some period.
		length int
		want   string // Of each PDU: type, stamp, number, elapsed octets, and the totals.
	}{
		{what: "the first packet", at: 599_600 * ms, length: 10, want: "[1 59992 0 0 0 0]"},
		{what: "the last moment of its sequence", at: 599_670*ms - 1, length: 1500, want: "[1 59992 1 10 0 0]"},
		{what: "the period's end", at: 599_670 * ms, length: 0, want: "[0 59992 2 1510 2 1510][1 0 0 0 0 0]"},
		{what: "an empty sequence", at: 599_830 * ms, length: 7, want: "[0 0 1 0 1 0][0 8 0 0 1 0][1 16 0 0 0 0]"},
		{what: "a small step back", at: 599_800 * ms, length: 7, want: "[1 16 1 7 0 0]"},
		{
			what:   "a stall",
			at:     610_000 * ms,
			length: 1,
			want:   "[0 16 2 14 3 14][0 1008 0 0 3 14][0 1016 0 0 3 14][0 1024 0 0 3 14][1 1032 0 0 0 0]",
		},
		{what: "a large step back", at: 605_000 * ms, length: 1, want: "[0 1032 1 1 4 15][1 528 0 0 0 0]"},
	}
	for _, step := range steps {
		var got string
		read := func(datagram []byte) {
			p, err := reader.Read(datagram)
			check.OK(t, err)
			got += fmt.Sprint([]uint64{uint64(p.Type), p.Stamp, p.Number, p.Elapsed, p.TotalPackets, p.TotalOctets})
		}
		present, _ := Sequence(f.SYNC, reference+2_000_000*processing.SYNCPeriod+step.at)
		for f.Behind(present) {
			read(f.Close(nil, present))
		}
		pdu, _ := f.Frame(nil, media.Noise(step.length, 1))
		read(pdu)
		check.Equal(t, step.what, got, step.want)
	}
}

func TestASequenceTakesNoMoreThanItCanNumber(t *testing.T) {
	f := Framer{SYNC: processing.SYNC{Sequence: time.Second}}
	taken := 0
	for range math.MaxUint16 + 2 {
		if _, ok := f.Frame(nil, nil); ok {
			taken++
		}
	}
	check.Equal(t, "taken", taken, math.MaxUint16)
	closing := check.Must(syncpdu.Parse(f.Close(nil, 1)))
	check.Equal(t, "counted at the close", closing.Number, math.MaxUint16)
}
