package mbmsgw

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/standin"
	"github.com/msf-gateway/msf/test/wire"
	"github.com/msf-gateway/msf/tmgimap"
)

// checkAVPs checks the values of AVPs, in hex.
func checkAVPs(t *testing.T, r standin.MBMSRequest, want map[uint32]string) {
	t.Helper()
	for code, value := range want {
		check.Equal(t, fmt.Sprint("AVP ", code), fmt.Sprintf("%x", r.All(code)), "["+value+"]")
	}
}

// bitRatesOf returns the guaranteed and the maximum bit rate of a request.
func bitRatesOf(r standin.MBMSRequest) []uint32 {
	return []uint32{r.Get(codeQoS, codeGuaranteedBitrate).Number(), r.Get(codeQoS, codeMaxBitrate).Number()}
}

func priorityOf(r standin.MBMSRequest) uint32 {
	return r.Get(codeQoS, codeARP, codePriorityLevel).Number()
}

func TestASessionsLifecycle(t *testing.T) {
	r := newRig(t)
	moreMMEs := []netip.Addr{netip.MustParseAddr("2001:db8::5"), netip.MustParseAddr("198.51.100.6")}
	r.target().MMEs = append(r.target().MMEs, moreMMEs...)
	where := area.Area{SAIs: []uint16{1, 0x1234}, Cells: []area.Cell{{PLMN: plmn, ID: 0x1A201}}}

	b, _, err := r.start().Activate(t.Context(), as, bearer.Activation{QoS: voice, Area: where})
	check.OK(t, err)
	first := r.expectRequests("start [1 4660]")[0]
	checkAVPs(t, first, map[uint32]string{
		codeTMGI:              "000a0000f110",
		codeFlowID:            "0001",
		codeCellList:          "000000f1100001a201",
		codeSGSNAddress:       "c6336405 c6336406",
		codeSGSNIPv6Address:   "20010db8000000000000000000000005",
		codeTimeToData:        "00",
		codeAccessIndicator:   "00000001",
		codeUDPPortIndicator:  "00000001",
		codeRestartCounter:    "00000007",
		codeReAuthRequestType: "00000000",
		codeHCIndicator:       "",
		codeSessionDuration:   "000000",
		codeMBMSFlags:         "",
		codeAuthSessionState:  "",
	})
	check.Equal(t, "the QCI", first.Get(codeQoS, codeQCI).Number(), 65)
	check.Equal(t, "the bit rates", bitRatesOf(first), []uint32{64000, 128000})
	check.Equal(t, "the priority", priorityOf(first), 5)
	check.Equal(t, "Pre-emption-Capability", first.Get(codeQoS, codeARP, codePreemptionCapability).Number(), 0)
	check.Equal(t, "Pre-emption-Vulnerability", first.Get(codeQoS, codeARP, codePreemptionVulnerability).Number(), 1)
	check.Equal(t, "Feature-List-ID", first.Get(codeSupportedFeatures, codeFeatureListID).Number(), 1)
	check.Equal(t, "Feature-List", first.Get(codeSupportedFeatures, codeFeatureList).Number(), 0b11)
	r.waitForSessions(1)

	check.Must(r.Modify(t.Context(), as, bearer.Modification{ID: b.ID, QoS: voice}))
	r.expectRequests()

	modification := bearer.Modification{ID: b.ID, Area: area.Area{SAIs: []uint16{2}}}
	check.Must(r.Modify(t.Context(), as, modification))
	second := r.expectRequests("update [2]")[0]
	checkAVPs(t, second, map[uint32]string{
		codeCellList:          "",
		codeSupportedFeatures: "",
		codeTimeToData:        "00",
		codeSGSNAddress:       "c6336405 c6336406",
	})
	r.waitForSessions(1)

	check.OK(t, r.Deactivate(t.Context(), as, b.ID))
	last := r.expectRequests("stop")[0]
	checkAVPs(t, last, map[uint32]string{codeTMGI: "000a0000f110", codeFlowID: "0001"})
	check.Equal(t, "the Session-Ids", []string{second.Session, last.Session}, []string{first.Session, first.Session})
	r.waitForSessions(0)
	check.Equal(t, "sessions in memory", len(r.gateway().sessions)+len(r.gateway().bySessionID), 0)
}

// A duration of 0 is indefinite (TS 29.061 clause 17.7.7).
func TestASessionOutlastsTheLifetimeThatItsTMGIHadAtItsStart(t *testing.T) {
	r := newRig(t).start()
	b := r.activate(1)
	checkAVPs(t, r.expectRequests("start [1]")[0], map[uint32]string{codeSessionDuration: "000000"})

	check.OK(t, r.Refresh(t.Context(), as, []tmgimap.TMGI{b.TMGI})[0].Err)
	check.OK(t, r.Deactivate(t.Context(), as, b.ID))
	r.expectRequests("stop")
}

// An update may change neither the rates nor MBMS-HC-Indicator (TS 29.061 clauses 20.3.2 and 20.4.1).
func TestFECAndROHCNeedANewSession(t *testing.T) {
	r := newRig(t).start()
	b := r.activate(1)
	plain := r.expectRequests("start [1]")[0]

	rohc := processing.Plan{ROHC: &processing.ROHC{MaxCID: 15}}
	check.Must(r.Modify(t.Context(), as, bearer.Modification{ID: b.ID, Processing: rohc}))
	compressed := r.expectRequests("stop", "start [1]")[1]
	checkAVPs(t, compressed, map[uint32]string{codeHCIndicator: "00000001"})
	check.Equal(t, "the Session-Id is new", compressed.Session != plain.Session, true)
	r.waitForSessions(1)

	fec := processing.Plan{FEC: &processing.FEC{Streams: []processing.Stream{{SymbolSize: 16}}}}
	b = check.Must(r.Modify(t.Context(), as, bearer.Modification{ID: b.ID, Processing: fec}))
	protected := r.expectRequests("stop", "start [1]")[1]
	raised := []uint32{b.Processing.FEC.Rate(64000), b.Processing.FEC.Rate(128000)}
	check.Equal(t, "the bit rates", bitRatesOf(protected), raised)
	r.waitForSessions(1)
	r.expectNotices()
}

func TestALocalUserPlane(t *testing.T) {
	r := newRig(t).start()
	local := &model.LocalUserPlane{
		Address: netip.MustParseAddrPort("192.0.2.7:7000"),
		M1: model.LocalM1{
			Group4:  netip.MustParseAddr("232.1.2.3"),
			Source4: netip.MustParseAddr("192.0.2.8"),
			TEID:    9,
		},
	}
	activation := bearer.Activation{QoS: voice, Area: area.Area{SAIs: []uint16{1}}, Local: local}
	b, _, err := r.Activate(t.Context(), as, activation)
	check.OK(t, err)
	check.Equal(t, "where the AS sends", b.Ingress, local.Address)
	check.Must(r.Modify(t.Context(), as, bearer.Modification{ID: b.ID, Area: area.Area{SAIs: []uint16{2}}}))

	for _, request := range r.expectRequests("start [1]", "update [2]") {
		m1 := standin.MBMSRequest{AVPs: request.Get(codeLocalM1)}
		checkAVPs(t, m1, map[uint32]string{3520: "0001e8010203", 3522: "0001c0000208", 3524: "00000009"})
		checkAVPs(t, request, map[uint32]string{codeUDPPortIndicator: ""})
	}
	r.start().waitForLegs(model.Up, 1)
	r.expectRequests()
}

func TestOurRestartRestartsNoSession(t *testing.T) {
	r := newRig(t).start()
	b := r.activate(1)
	id := r.expectRequests("start [1]")[0].Session

	r.start().waitForPath(true)
	r.activate(2)
	r.expectRequests("start [2]")
	check.OK(t, r.Deactivate(t.Context(), as, b.ID))
	check.Equal(t, "the session that is stopped", r.expectRequests("stop")[0].Session, id)

	r.options.Origin.Host = "standby.example.net"
	r.start()
	moved := r.expectRequests("update [2]")[0]
	check.Equal(t, "the new leader", moved.Origin, "standby.example.net")
	r.waitForSessions(1)

	answer := r.terminateFromGateway(moved, false)
	check.Equal(t, "its answer to the end", answer.Result(), diameter.Success)
	r.expectNotices("terminated rejected")
}

func TestAKillBetweenAStartAndItsRecord(t *testing.T) {
	r := newRig(t).start()
	r.waitForPath(true)
	r.gw.SetQuirks(standin.MBMSQuirks{Mute: true})
	failed := make(chan error)
	go func() {
		_, err := r.tryActivate(lteOnly)
		failed <- err
	}()
	id := r.expectRequests("start [1]")[0].Session

	r.killed.Store(true)
	r.gw.Disconnect()
	check.Contains(t, fmt.Sprint(<-failed), "no answer")
	r.stop()

	r.gw.SetQuirks(standin.MBMSQuirks{})
	check.OK(t, r.gw.Reconnect())
	r.start()
	check.Equal(t, "the session that is stopped", r.expectRequests("stop")[0].Session, id)
	r.waitForSessions(0)
}

// exitTo returns the exit of a leg whose session the gateway has.
func exitTo(session standin.MBMSRequest) model.Exit {
	return model.Exit{Tunnel: session.Ingress, SYNC: withSYNC.SYNC}
}

func TestReloads(t *testing.T) {
	r := newRig(t).start()
	b := r.activate(1)
	r.expectRequests("start [1]")

	r.target().Timeout = 9 * time.Second
	r.target().Heartbeat = time.Minute
	r.reload()
	r.waitForSessions(1)
	r.expectRequests()

	r.target().MMEs = []netip.Addr{netip.MustParseAddr("198.51.100.7")}
	r.target().Exit.SYNC.Delay = time.Second
	r.reload()
	update := r.expectRequests("update [1]")[0]
	check.Equal(t, "the MME", update.Get(codeSGSNAddress), wire.AVPs{198, 51, 100, 7})
	r.waitForSessions(1)
	check.Equal(t, "connections", r.gw.Connections(), 1)

	// Another gateway takes over under the same name, and then one under its own.
	r.gw = r.addGateway("second")
	r.seen = 0
	r.options.Targets = r.options.Targets[1:]
	r.target().Name = "lte"
	r.reload()
	r.expectRequests("restart [1]")
	r.waitForSessions(1)

	third := r.addGateway("third")
	r.options.Targets = r.options.Targets[1:]
	r.reload()
	r.expectRequests("stop")
	check.Equal(t, "where media goes", r.exits(b), []model.Exit{exitTo(third.Sessions()[0])})

	check.Eventually(t, "the rules let the old one go", func() bool { return r.RemoveRetiredTarget("lte") })
	r.driver.Forget("lte")
	check.Equal(t, "the gateway", r.gateway(), nil)
}

func TestAnSAIStaysOn5GWhileTheGatewayIsAway(t *testing.T) {
	r := newRig(t)
	switchOff := func(off area.Radio) {
		r.options.Areas = area.NewTable([]area.Row{{SAI: 1}, {SAI: shared, Off: off}})
	}
	switchOff(0)
	b := r.start().activate(1, shared)
	r.expectRequests("start [1 9]")

	switchOff(area.LTE)
	r.reload()
	r.expectRequests("update [1]")

	r.gw.Disconnect()
	r.waitForPath(false)
	switchOff(area.NR)
	r.reload()
	r.waitForLegs(model.Stale, 1)
	check.Equal(t, "copies", len(r.exits(b)), 2)

	check.OK(t, r.gw.Reconnect())
	check.Eventually(t, "the tunnel is left", func() bool { return len(r.exits(b)) == 1 })
	r.expectRequests("update [1 9]")
	r.waitForSessions(1)
}
