package mbmsgw

import (
	"encoding/binary"
	"fmt"
	"net/netip"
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

// has checks the values of AVPs, in hex.
func has(t *testing.T, r standin.MBMSRequest, want map[uint32]string) {
	t.Helper()
	for code, value := range want {
		check.Equal(t, fmt.Sprint("AVP ", code), fmt.Sprintf("%x", r.All(code)), "["+value+"]")
	}
}

func TestASessionsLife(t *testing.T) {
	r := newRig(t)
	r.target().MMEs = append(r.target().MMEs, netip.MustParseAddr("2001:db8::5"), netip.MustParseAddr("198.51.100.6"))
	b, _, err := r.start().Activate(t.Context(), as, bearer.Activation{QoS: voice, Area: area.Area{SAIs: []uint16{1, 0x1234}, Cells: []area.Cell{{PLMN: plmn, ID: 0x1A201}}}})
	check.OK(t, err)
	first := r.asked("start [1 4660]")[0]
	has(t, first, map[uint32]string{
		900: "000a0000f110", 920: "0001", 934: "000000f1100001a201", 6: "c6336405 c6336406", 15: "20010db8000000000000000000000005",
		911: "00", 923: "00000001", 928: "00000001", 932: "00000007", 285: "00000000", 922: "", 929: "", 931: "", 277: "",
	})
	qos := first.Get(1016)
	check.Equal(t, "QoS", []uint32{qos.Get(1028).Number(), qos.Get(1025).Number(), qos.Get(515).Number(), qos.Get(1034, 1046).Number(), qos.Get(1034, 1047).Number(), qos.Get(1034, 1048).Number()},
		[]uint32{65, 64000, 128000, 5, 0, 1})
	check.Equal(t, "the duration", first.Duration().Round(10*time.Minute), time.Hour)
	r.settled(1)

	check.Must(r.Modify(t.Context(), as, bearer.Modification{ID: b.ID, QoS: voice}))
	r.asked()
	rohc := processing.Plan{ROHC: &processing.ROHC{MaxCID: 15}}
	check.Must(r.Modify(t.Context(), as, bearer.Modification{ID: b.ID, Area: area.Area{SAIs: []uint16{2}}, Processing: rohc}))
	second := r.asked("update [2]")[0]
	has(t, second, map[uint32]string{934: "", 922: "00000001", 911: "00", 6: "c6336405 c6336406"})
	r.settled(1)

	check.OK(t, r.Deactivate(t.Context(), as, b.ID))
	last := r.asked("stop")[0]
	has(t, last, map[uint32]string{900: "000a0000f110", 920: "0001"})
	check.Equal(t, "the Session-Ids", []string{second.Session, last.Session}, []string{first.Session, first.Session})
	r.settled(0)
	check.Equal(t, "sessions in memory", len(r.gateways.named("lte").sessions), 0)
}

func TestARefreshExtendsEachSession(t *testing.T) {
	r := newRig(t).start()
	b := r.up(1)
	_, _, err := r.Activate(t.Context(), as, bearer.Activation{TMGI: b.TMGI, QoS: voice, Area: area.Area{SAIs: []uint16{2}}})
	check.OK(t, err)
	r.lifetime = 50 * time.Hour
	r.reload()
	// The gateway learns of it later, even after a restart of ours.
	r.gw.Disconnect()
	check.OK(t, r.Refresh(t.Context(), as, []tmgimap.TMGI{b.TMGI})[0].Err)
	r.halt()
	check.OK(t, r.gw.Reconnect())
	r.start().settled(2)
	for _, s := range r.gw.Sessions() {
		check.Equal(t, "the last request", fmt.Sprint(s.Action, s.Duration().Round(time.Hour)), fmt.Sprint(standin.MBMSUpdate, 50*time.Hour))
	}
}

func TestTheTimesOfASession(t *testing.T) {
	now := time.Date(2027, 1, 1, 0, 0, 0, 0, time.UTC)
	for _, c := range []struct {
		wait, left              time.Duration
		notice, start, duration string
	}{
		{0, time.Hour - 900*time.Millisecond, "00", "", "070800"},
		{-time.Second, -time.Second, "00", "", "000080"},
		{30 * time.Second, 26 * time.Hour, "1d", "eee16b1e00000000", "0e1001"},
		{time.Hour, 19 * 24 * time.Hour, "ff", "eee1791000000000", "a8c012"},
	} {
		b := model.Bearer{State: model.Scheduled, Start: now.Add(c.wait), Expires: now.Add(c.left)}
		has(t, standin.MBMSRequest{AVPs: withTimes(nil, b, now)}, map[uint32]string{911: c.notice, 929: c.start, 904: c.duration})
	}
}

func TestWhatTheASLeftOut(t *testing.T) {
	many := make([]uint16, 257)
	for i := range many {
		many[i] = uint16(i + 1)
	}
	b := model.Bearer{ID: model.ID{TMGI: check.Must(tmgimap.New(0x100, plmn))}, QoS: model.QoS{QCI: 65, Maximum: 64000}, Area: area.Area{Cells: []area.Cell{{PLMN: plmn, ID: 1}}}}
	b.Processing.FEC = &processing.FEC{RepairPercent: 40, Streams: []processing.Stream{{SymbolSize: 16}}}
	for _, share := range []area.Share{area.Whole, area.ShareOf(many...)} {
		r := standin.MBMSRequest{AVPs: new(settings).plan(b, model.Leg{Desired: model.Desired{Share: share, FEC: true}})}
		has(t, r, map[uint32]string{903: "000000", 934: "000000f11000000001"})
		rate := b.Processing.FEC.Rate(64000)
		check.Equal(t, "QoS", []uint32{r.Get(1016, 1025).Number(), r.Get(1016, 515).Number(), r.Get(1016, 1034, 1046).Number()}, []uint32{rate, rate, 15})
	}
}

func TestOurRestartRestartsNoSession(t *testing.T) {
	r := newRig(t).start()
	b := r.up(1)
	id := r.asked("start [1]")[0].Session
	r.start().awaitPath(true)
	r.up(2)
	r.asked("start [2]")
	check.OK(t, r.Deactivate(t.Context(), as, b.ID))
	check.Equal(t, "the session that is stopped", r.asked("stop")[0].Session, id)

	r.options.Origin.Host = "standby.example.net"
	r.start()
	moved := r.asked("update [2]")[0]
	check.Equal(t, "the new leader", moved.Origin, "standby.example.net")
	r.settled(1)
	check.Equal(t, "its answer to the end", (<-check.Must(r.gw.Terminate(moved, false))).Result(), 2001)
	r.told("terminated rejected")
}

func TestAKillBetweenAStartAndItsRecord(t *testing.T) {
	r := newRig(t).start()
	r.awaitPath(true)
	r.gw.Behave(standin.MBMSQuirks{Mute: true})
	failed := make(chan error)
	go func() {
		_, err := r.try(lteOnly)
		failed <- err
	}()
	id := r.asked("start [1]")[0].Session
	r.dead.Store(true)
	r.gw.Disconnect()
	check.Contains(t, fmt.Sprint(<-failed), "no answer")
	r.halt()
	r.gw.Behave(standin.MBMSQuirks{})
	check.OK(t, r.gw.Reconnect())
	r.start()
	check.Equal(t, "the session that is stopped", r.asked("stop")[0].Session, id)
	r.settled(0)
}

func TestReloads(t *testing.T) {
	r := newRig(t).start()
	b := r.up(1)
	r.asked("start [1]")
	r.target().Timeout, r.target().Heartbeat = 9*time.Second, time.Minute
	r.reload()
	r.settled(1)
	r.asked()

	r.target().MMEs, r.target().Exit.SYNC.Delay = []netip.Addr{netip.MustParseAddr("198.51.100.7")}, time.Second
	r.reload()
	check.Equal(t, "the MME", binary.BigEndian.Uint32(r.asked("update [1]")[0].Get(6)), 0xC6336407)
	r.settled(1)
	check.Equal(t, "connections", r.gw.Connections(), 1)

	// Another gateway takes over under the same name, and then one under its own.
	r.gw = r.addGateway("second")
	r.seen = 0
	r.options.Targets = r.options.Targets[1:]
	r.target().Name = "lte"
	r.reload()
	r.asked("restart [1]")
	r.settled(1)
	third := r.addGateway("third")
	r.options.Targets = r.options.Targets[1:]
	r.reload()
	r.asked("stop")
	check.Equal(t, "where media goes", r.exits(b), []model.Exit{{Tunnel: third.Sessions()[0].Ingress, SYNC: framed.SYNC}})
	check.Eventually(t, "the rules let the old one go", func() bool { return r.Forget("lte") })
	r.gateways.Forget("lte")
	check.Equal(t, "the gateway", r.gateway(), nil)
}

func TestAnSAIStaysOn5GWhileTheGatewayIsAway(t *testing.T) {
	r := newRig(t)
	put := func(off area.Radio) { r.options.Areas = area.NewTable([]area.Row{{SAI: 1}, {SAI: shared, Off: off}}) }
	put(0)
	b := r.start().up(1, shared)
	r.asked("start [1 9]")
	put(area.LTE)
	r.reload()
	r.asked("update [1]")

	r.gw.Disconnect()
	r.awaitPath(false)
	put(area.NR)
	r.reload()
	r.legs(model.Stale, 1)
	check.Equal(t, "copies", len(r.exits(b)), 2)
	check.OK(t, r.gw.Reconnect())
	check.Eventually(t, "the tunnel is left", func() bool { return len(r.exits(b)) == 1 })
	r.asked("update [1 9]")
	r.settled(1)
}
