package mbmsgw

import (
	"testing"

	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/standin"
)

// newDelayedRig has a gateway that answers a start only after an MME has (TS 29.061 clause 20.3.1).
func newDelayedRig(t *testing.T) *rig {
	r := newRig(t)
	r.target().DelayedStart = true
	r.gw.SetQuirks(standin.MBMSQuirks{DelaysStarts: true})
	r.start().waitForPath(true)
	return r
}

func TestNoDelayedStartWaitsForAnother(t *testing.T) {
	const moreThanTheWorkers = 200
	r := newDelayedRig(t)
	first := r.activate(lteOnly)
	sameTMGI := bearer.Activation{TMGI: first.TMGI, QoS: voice, Area: area.Area{SAIs: []uint16{2}}}
	_, _, err := r.Activate(t.Context(), as, sameTMGI)
	check.OK(t, err)
	for range moreThanTheWorkers - 2 {
		r.activate(lteOnly)
	}

	check.Eventually(t, "all starts have come", func() bool { return len(r.gw.Requests()) == moreThanTheWorkers })
	r.gw.AnswerDelayedStarts()

	r.waitForSessions(moreThanTheWorkers)
	check.Equal(t, "requests", len(r.gw.Requests()), moreThanTheWorkers)
}

func TestAStopDoesNotOvertakeADelayedStart(t *testing.T) {
	r := newDelayedRig(t)
	b := r.activate(lteOnly)
	r.expectRequests("start [1]")

	check.OK(t, r.Deactivate(t.Context(), as, b.ID))
	r.activate(2)
	r.expectRequests("start [2]")
	r.gw.AnswerDelayedStarts()

	r.expectRequests("stop")
	r.waitForSessions(1)
}

func TestAModificationDuringADelayedStart(t *testing.T) {
	r := newDelayedRig(t)
	b := r.activate(shared)
	r.expectRequests("start [9]")

	urgent := model.QoS{ARP: model.ARP{Level: 1}}
	check.Must(r.Modify(t.Context(), as, bearer.Modification{ID: b.ID, QoS: urgent}))
	r.gw.AnswerDelayedStarts()

	check.Equal(t, "the priority", priorityOf(r.expectRequests("update [9]")[0]), 1)
	r.waitForSessions(1)
}

func TestOurRestartDuringADelayedStart(t *testing.T) {
	r := newDelayedRig(t)
	r.activate(lteOnly)
	r.expectRequests("start [1]")

	r.start()
	r.expectRequests("restart [1]")
	r.gw.AnswerDelayedStarts()

	r.expectNotices("activated ")
	r.waitForSessions(1)
}
