package tap

import (
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
)

func TestEachPacketOfSeveralWritersIsTakenOrMissed(t *testing.T) {
	const writers, each = 4, 2000
	tap := New()
	queue := tap.Attach()
	var writing sync.WaitGroup
	for range writers {
		writing.Go(func() {
			for range each {
				tap.AddPacket(Event{Slot: NoSlot}, make([]byte, 500))
			}
		})
	}
	early, _ := queue.Take(maxQueueBytes)
	writing.Wait()
	late, missed := queue.Take(2 * maxQueueBytes)
	check.Equal(t, "the packets", len(early)+len(late)+int(missed), writers*each)
	check.Equal(t, "the room that is left", tap.Room(), maxQueueBytes)
}

func TestPacketsAreTakenInTheOrderOfTheirTimes(t *testing.T) {
	tap := New()
	queue := tap.Attach()
	for _, second := range []byte{2, 3, 1, 4} {
		tap.AddPacket(Event{Slot: NoSlot, Time: time.Unix(int64(second), 0)}, []byte{second})
	}
	packets, _ := queue.Take(3)
	check.Equal(t, "the first three", slices.Concat(packets[0].Data, packets[1].Data, packets[2].Data), []byte{1, 2, 3})
	check.Equal(t, "one still waits", queue.IsEmpty(), false)
}

// media.Packet has its checksums from gopacket.
func TestARebuiltDatagramHasTheRightLengthsAndChecksum(t *testing.T) {
	for _, host := range []string{"192.0.2.1", "2001:db8::1"} {
		from := netip.AddrPortFrom(netip.MustParseAddr(host), 4000)
		to := netip.AddrPortFrom(from.Addr().Next(), 6000)
		for _, payload := range []string{"", "odd", "even"} {
			got := datagram(from, to, 0, []byte(payload))
			want := media.Packet(from, to, []byte(payload))
			check.Equal(t, "the length", len(got), len(want))
			addressesOn := len(want) - len(payload) - 8 - 2*len(from.Addr().AsSlice())
			check.Equal(t, "the datagram, from its addresses on", got[addressesOn:], want[addressesOn:])
		}
	}
}
