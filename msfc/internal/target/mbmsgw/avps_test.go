package mbmsgw

import (
	"fmt"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/standin"
	"github.com/msf-gateway/msf/tmgimap"
)

var oneCell = []area.Cell{{PLMN: plmn, ID: 1}}

func bearerIn(where area.Area) model.Bearer {
	return model.Bearer{
		ID:   model.ID{TMGI: check.Must(tmgimap.New(0x100, plmn))},
		QoS:  model.QoS{QCI: 65, Maximum: 64000},
		Area: where,
	}
}

func TestWhatTheASLeftOut(t *testing.T) {
	b := bearerIn(area.Area{SAIs: []uint16{1}})
	r := standin.MBMSRequest{AVPs: check.Must(new(settings).sessionAVPs(b, model.Leg{}, record{}))}
	check.Equal(t, "the bit rates", bitRatesOf(r), []uint32{64000, 64000})
	check.Equal(t, "the priority", priorityOf(r), 15)
}

// SAI 0 is the whole PLMN (TS 23.003 clause 15.3), and no way to derive SAIs from cells (TS 29.468 clause 5.3.2).
func TestOnlyABearerThatAsksForItGetsSAI0(t *testing.T) {
	sais := make([]uint16, 257)
	for i := range sais {
		sais[i] = uint16(i + 1)
	}
	tooMany := area.ShareOf(sais...)
	cases := []struct {
		asked area.Area
		share area.Share
		want  string
	}{
		{area.Area{Cells: oneCell}, area.Whole, "unknown service area: the request has only cells"},
		{area.Area{Cells: oneCell}, tooMany, "unknown service area: the cells lie in 257 SAIs"},
		{area.Area{Cells: oneCell}, area.ShareOf(sais[:256]...), " 255 256] <nil>"},
		{area.Area{SAIs: []uint16{0, 0}}, area.Whole, "[0] <nil>"},
		{area.Area{SAIs: []uint16{0}}, tooMany, "[0] <nil>"},
	}
	for _, c := range cases {
		leg := model.Leg{Desired: model.Desired{Share: c.share}}
		avps, err := new(settings).sessionAVPs(bearerIn(c.asked), leg, record{})
		check.Contains(t, fmt.Sprint(standin.MBMSRequest{AVPs: avps}.SAIs(), err), c.want)
	}
}

// A time is 32 bits of seconds since 1900, and 32 of a fraction (TS 29.061 clause 20.5a.7).
func TestWhenAChangeTakesEffect(t *testing.T) {
	const ms = time.Millisecond
	midnight := time.Date(2027, 1, 1, 0, 0, 0, 0, time.UTC) // 0xEEE16B00 seconds since 1900.
	cases := []struct {
		framing processing.SYNC
		now     time.Duration
		want    ntpTime
	}{
		{processing.SYNC{Sequence: 250 * ms}, 0, 0xEEE16B01_00000000},
		{processing.SYNC{Sequence: 250 * ms}, ms, 0xEEE16B01_40000000},
		{processing.SYNC{Sequence: 250 * ms, Reference: 125 * ms}, ms, 0xEEE16B01_20000000},
		{processing.SYNC{Sequence: 500 * ms, Delay: 2000 * ms}, 100 * ms, 0xEEE16B03_00000000},
	}
	for _, c := range cases {
		s := settings{TargetOptions: TargetOptions{Exit: model.Exit{SYNC: c.framing}}}
		check.Equal(t, fmt.Sprint(c.framing, c.now), s.changeTime(midnight.Add(c.now)), c.want)
	}
}

// MBMS-Time-To-Data-Transfer is 0 in every update (TS 29.061 table 20.5.1).
func TestTheTimesOfAScheduledBearer(t *testing.T) {
	r := newRig(t).start()
	start := time.Now().Add(30 * time.Minute).Truncate(time.Second)
	activation := bearer.Activation{QoS: voice, Area: area.Area{SAIs: []uint16{1}}, Start: start}
	b, _, err := r.Activate(t.Context(), as, activation)
	check.OK(t, err)
	check.Must(r.Modify(t.Context(), as, bearer.Modification{ID: b.ID, Area: area.Area{SAIs: []uint16{2}}}))
	check.OK(t, r.Deactivate(t.Context(), as, b.ID))

	requests := r.expectRequests("start [1]", "update [2]", "stop")
	startTime := fmt.Sprintf("%08x00000000", start.Unix()+2208988800)
	checkAVPs(t, requests[0], map[uint32]string{codeTimeToData: "ff", codeDataTransferStart: startTime})
	checkAVPs(t, requests[1], map[uint32]string{codeTimeToData: "00", codeDataTransferStart: startTime})
	stopTime := time.Unix(int64(requests[2].Get(codeDataTransferStop).Number())-2208988800, 0)
	check.Equal(t, "the time to the stop", time.Until(stopTime).Round(5*time.Minute), 0)
}
