package mb2server

import (
	"testing"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
)

func TestDiagnostics(t *testing.T) {
	// The values of MBMS-Bearer-Event-Diagnostic-Info.
	const (
		notEstablished = iota + 1
		transientPathFailure
		pathFailure
		userPlaneFailure
		permanentError
		transientError
	)
	cases := []struct {
		fault               model.Fault
		neverStarted, ended mb2.Diagnostic
	}{
		{fault: model.Unreachable, neverStarted: notEstablished, ended: pathFailure},
		{fault: model.PathInterrupted, neverStarted: transientPathFailure, ended: pathFailure},
		{fault: model.PathLost, neverStarted: transientPathFailure, ended: pathFailure},
		{fault: model.NoMedia, neverStarted: userPlaneFailure, ended: userPlaneFailure},
		{fault: model.Rejected, neverStarted: permanentError, ended: permanentError},
		{fault: model.Busy, neverStarted: transientError, ended: transientError},
	}
	diagnostic := func(event model.Event, fault model.Fault) *mb2.Diagnostic {
		return diagnosticOf(model.Notice{Event: event, Cause: model.ByTarget, Fault: fault})
	}

	for _, c := range cases {
		check.Equal(t, string(c.fault)+" at the start", diagnostic(model.ActivationFailed, c.fault), &c.neverStarted)
		check.Equal(t, string(c.fault)+" after the start", diagnostic(model.Terminated, c.fault), &c.ended)
	}
	check.Equal(t, "no fault at the start", diagnostic(model.ActivationFailed, ""), nil)
	check.Equal(t, "no fault after the start", diagnostic(model.Terminated, ""), nil)
}

// TS 29.468 clause B.2.3. A message without DRMP has priority 10.
func TestANotificationIsAsUrgentAsItsMostImportantBearer(t *testing.T) {
	notices := []model.Notice{{Level: 12}, {Event: model.Expired}, {Level: 2}, {Level: 5}}
	check.Equal(t, "of all", priorityOf(notices, true), 2)
	check.Equal(t, "of those that are not urgent", priorityOf(notices[:2], true), 10)
	check.Equal(t, "for an AS of Release 12", priorityOf(notices, false), 10)
}

// TS 29.468 clauses 6.4.4 and 6.4.33.
func TestAnASWithoutExtendedEventsGetsTheResultThatTryingPromised(t *testing.T) {
	running := model.ProtocolResult{Protocol: model.Protocol{FEC: true}, Running: true}
	notices := []model.Notice{
		{Event: model.Activated},
		{Event: model.Activated, Results: []model.ProtocolResult{running}},
	}
	want := []mb2.BearerEvent{{Event: 0x4, Protocols: []mb2.ProtocolResult{{FEC: 0x1}}}}
	check.Equal(t, "the events", notificationOf(notices, false).Events, want)
}
