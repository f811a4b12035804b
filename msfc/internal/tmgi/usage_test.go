package tmgi

import (
	"testing"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

func TestOnlyTheLeasesWithinARangeUseItUp(t *testing.T) {
	plmn := check.Must(tmgimap.ParsePLMN("001-01"))
	r := NewRegistry(0, func(model.Owner, tmgimap.TMGI) bool { return false })
	wide := Range{PLMN: plmn, ServiceIDs: [2]uint32{0x100, 0x109}}
	expectUsed := func(within Range, want ...int) {
		t.Helper()
		used, size := r.Used(within)
		check.Equal(t, "the TMGIs in use, and all", []int{used, size}, want)
	}
	expectUsed(wide, 0, 10)

	leases := check.Must(r.ReserveLocal("as", 4, wide))
	r.Put(leases[0])
	r.Put(model.Lease{TMGI: check.Must(tmgimap.Parse("000105-001-02")), Owner: "as"})
	expectUsed(wide, 4, 10)
	r.Free(leases[0].TMGI)
	r.Free(leases[0].TMGI)
	expectUsed(wide, 3, 10)
	expectUsed(Range{PLMN: plmn, ServiceIDs: [2]uint32{0x103, 0x104}}, 1, 2)
}
