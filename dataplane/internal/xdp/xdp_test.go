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
	for ours, theirs := range map[forward.Reason]bpf.MSFReason{
		forward.SenderNotAllowed: bpf.MSFReasonDROP_SENDER, forward.NoLegs: bpf.MSFReasonDROP_NO_LEGS, forward.BadChecksum: bpf.MSFReasonDROP_CHECKSUM,
		forward.OverRate: bpf.MSFReasonDROP_RATE, forward.HandoverFull: bpf.MSFReasonDROP_RING_FULL, forward.Internal: bpf.MSFReasonDROP_INTERNAL,
		forward.DriverRefused: bpf.MSFReasonDROP_DRIVER, forward.DriverRefused + 1: bpf.MSFReasonREASONS,
	} {
		check.Equal(t, ours.String(), int(ours), int(theirs))
	}
	check.Equal(t, "limits", []bpf.MSFLimit{forward.MaxLegs, forward.MaxSenders, forward.CostShift, route.MaxTags},
		[]bpf.MSFLimit{bpf.MSFLimitMAX_LEGS, bpf.MSFLimitMAX_SENDERS, bpf.MSFLimitCOST_SHIFT, bpf.MSFLimitMAX_TAGS})
	check.Equal(t, "the least charge", bpf.MSFChargeLEAST_CHARGE, forward.LeastCharge)
	check.Equal(t, "an account is one cache line", unsafe.Sizeof(bpf.MSFAccount{}), 64)
	check.Equal(t, "a plan has the size that layout 1 has pinned", unsafe.Sizeof(bpf.MSFPlan{}), 104)
	check.Equal(t, "a ledger", unsafe.Sizeof(forward.Ledger{}), unsafe.Sizeof(bpf.MSFLedger{}))
	ring := check.Must(bpf.LoadMSF()).Maps[bpf.MSFMapRing]
	check.Equal(t, "the ring", ring.MaxEntries, 4*uint32(bpf.MSFRingLimitRING_QUARTER))
}

func TestTablesShareAndReusePlaces(t *testing.T) {
	var written []string
	refusal := errors.New("refused")
	names := newTable("names", 2, func(place uint16, name string) error {
		if name == "bad" {
			return refusal
		}
		written = append(written, fmt.Sprint(place, name))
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
	code := regexp.MustCompile(`(?s)/\*.*?\*/|\s`).ReplaceAll(check.Must(os.ReadFile("../../../bpf/src/maps.h")), nil)
	check.Equal(t, "the layout, and the sum of maps.h", fmt.Sprintf("%d %08x", layout, crc32.ChecksumIEEE(code)), "1 55a5680b")
}
