package xdp

import (
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"regexp"
	"testing"
	"unsafe"

	"github.com/msf-gateway/msf/dataplane/internal/bpf"
	"github.com/msf-gateway/msf/dataplane/internal/forward"
	"github.com/msf-gateway/msf/dataplane/internal/route"
	"github.com/msf-gateway/msf/test/check"
)

func TestGoAndCAgree(t *testing.T) {
	reasons := map[forward.Reason]bpf.MSFReason{
		forward.DropSenderNotAllowed:  bpf.MSFReasonDROP_SENDER,
		forward.DropNoLegs:            bpf.MSFReasonDROP_NO_LEGS,
		forward.DropBadChecksum:       bpf.MSFReasonDROP_CHECKSUM,
		forward.DropOverRate:          bpf.MSFReasonDROP_RATE,
		forward.DropHandoverFull:      bpf.MSFReasonDROP_RING_FULL,
		forward.DropInternal:          bpf.MSFReasonDROP_INTERNAL,
		forward.DropDriverRefused:     bpf.MSFReasonDROP_DRIVER,
		forward.DropDriverRefused + 1: bpf.MSFReasonREASONS,
	}
	for inGo, inC := range reasons {
		check.Equal(t, inGo.String(), int(inGo), int(inC))
	}
	check.Equal(t, "legs", bpf.MSFLimitMAX_LEGS, forward.MaxLegs)
	check.Equal(t, "senders", bpf.MSFLimitMAX_SENDERS, forward.MaxSenders)
	check.Equal(t, "the shift of a cost", bpf.MSFLimitCOST_SHIFT, forward.CostShift)
	check.Equal(t, "tags", bpf.MSFLimitMAX_TAGS, route.MaxTags)
	check.Equal(t, "the least charge", bpf.MSFChargeLEAST_CHARGE, forward.LeastCharge)

	check.Equal(t, "struct account is one cache line", unsafe.Sizeof(bpf.MSFAccount{}), 64)
	check.Equal(t, "a plan has the size that layout 1 has pinned", unsafe.Sizeof(bpf.MSFPlan{}), 104)
	check.Equal(t, "struct ledger", unsafe.Sizeof(forward.BearerCounters{}), unsafe.Sizeof(bpf.MSFLedger{}))
	ring := check.Must(bpf.LoadMSF()).Maps[bpf.MSFMapRing]
	check.Equal(t, "the ring", ring.MaxEntries, 4*uint32(bpf.MSFRingLimitRING_QUARTER))
}

func TestTablesShareAndReuseIndexes(t *testing.T) {
	var written []string
	refusal := errors.New("refused")
	names := newTable("names", 2, func(index uint16, name string) error {
		if name == "bad" {
			return refusal
		}
		written = append(written, fmt.Sprint(index, name))
		return nil
	})
	a := check.Must(names.acquire("a"))
	again := check.Must(names.acquire("a"))
	for range 1000 {
		_, err := names.acquire("bad")
		check.Is(t, "a failed write", err, refusal)
	}
	check.Must(names.acquire("b"))
	names.release(a)
	_, err := names.acquire("c")
	check.Equal(t, "a full table", fmt.Sprint(err), "more than 2 names are in use")
	names.release(again)
	check.Must(names.acquire("c"))
	check.Equal(t, "writes", written, []string{"0a", "1b", "0c"})
}

// If this fails, raise layout, unless the old programs and the new can share every map and stamp.
func TestTheLayoutFollowsTheSource(t *testing.T) {
	source := check.Must(os.ReadFile("../../../bpf/src/maps.h"))
	commentsAndSpace := regexp.MustCompile(`(?s)/\*.*?\*/|\s`)
	code := commentsAndSpace.ReplaceAll(source, nil)
	got := fmt.Sprintf("%d %08x", layout, crc32.ChecksumIEEE(code))
	check.Equal(t, "the layout, and the sum of maps.h", got, "1 22b25e98")
}
