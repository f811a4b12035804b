package mbmsgw

import (
	"fmt"
	"testing"

	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/standin"
)

// These tests are of requests that have cells and no SAIs (TS 29.468 clause 5.3.2).

var (
	oneCellList = map[uint32]string{codeCellList: "000000f11000000001"}
	noCellLists = standin.MBMSQuirks{LacksFeatures: 0b10}
)

func (r *rig) tryOnlyCells() error {
	_, _, err := r.Activate(r.Context(), as, bearer.Activation{QoS: voice, Area: area.Area{Cells: oneCell}})
	return err
}

func TestTheTableGivesTheSAIsOfCells(t *testing.T) {
	r := newRig(t).start()
	err := r.tryOnlyCells()
	check.Is(t, "without a table", err, model.ErrUnknownArea)
	check.Contains(t, err.Error(), "with the cells as ecgis. If the MBMS-GW takes cell lists, it is enough to give")

	r.options.Areas = area.NewTable([]area.Row{{SAI: 5, Cells: oneCell}, {SAI: 6}})
	r.reload()
	check.OK(t, r.tryOnlyCells())
	checkAVPs(t, r.expectRequests("start [5]")[0], oneCellList)
}

func TestCellsNeedNoTableAtAGatewayThatHasAgreedToCellLists(t *testing.T) {
	r := newRig(t).start()
	r.activate(lteOnly)
	check.OK(t, r.tryOnlyCells())
	checkAVPs(t, r.expectRequests("start [1]", "start [0]")[1], oneCellList)

	// The stored sessions show the agreement.
	check.OK(t, r.start().tryOnlyCells())
	r.expectRequests("start [0]")

	r.restartGateway()
	check.Eventually(t, "all three have been started again", func() bool { return len(r.gw.Sessions()) == 3 })
	r.waitForSessions(3)
	r.expectNotices()
}

func TestCellsGetNoSAI0AtAGatewayThatTakesNoCellLists(t *testing.T) {
	r := newRig(t)
	r.gw.SetQuirks(noCellLists)
	r.start().activate(lteOnly)

	check.Contains(t, fmt.Sprint(r.tryOnlyCells()), "The MBMS-GW takes no cell lists")
	check.Is(t, "on another connection", r.start().tryOnlyCells(), model.ErrUnknownArea)
	r.expectRequests("start [1]")
}

func TestATargetThatListsSAI0IsAskedWhetherItTakesCellLists(t *testing.T) {
	r := newRig(t)
	r.target().ListsSAI0 = true
	r.gw.SetQuirks(noCellLists)
	r.start()
	for range 2 {
		check.Is(t, "the activation", r.tryOnlyCells(), model.ErrUnknownArea)
	}
	r.expectRequests("start [0]", "stop")
	r.waitForSessions(0)

	r.gw.SetQuirks(standin.MBMSQuirks{})
	check.OK(t, r.start().tryOnlyCells())
	checkAVPs(t, r.expectRequests("start [0]")[0], oneCellList)
}

func TestASessionOfTheFirstReleaseDoesNotReturnOnTheWholePLMN(t *testing.T) {
	r := newRig(t).start()
	b := r.activate(lteOnly)
	r.storeAsFirstRelease(r.expectRequests("start [1]")[0], area.Area{Cells: oneCell}, area.Whole)
	r.start().expectRequests("update [0]")
	r.waitForSessions(1)

	r.gw.SetQuirks(noCellLists)
	r.restartGateway()

	r.expectRequests("restart [0]", "stop")
	r.waitForLegs(model.Missing, 1)
	check.Eventually(t, "no media is sent", func() bool { return len(r.exits(b)) == 0 })
}
