package mb2server

import (
	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/mb2"
)

// priorityOf returns the DRMP for notices (TS 29.468 clause B.2.3): the ARP level of their most important
// bearer, if that is more urgent than a message without DRMP.
func priorityOf(notices []model.Notice, extendedEvents bool) uint8 {
	priority := uint8(diameter.DefaultPriority)
	for _, notice := range notices {
		if extendedEvents && notice.Level != 0 {
			priority = min(priority, notice.Level)
		}
	}
	return priority
}

// notificationOf puts notices in MB2's terms. An AS without extended events hears of no activation, and of
// a bearer's end only as "terminated". It does get the result that "trying" has promised for FEC or ROHC.
func notificationOf(notices []model.Notice, extendedEvents bool) mb2.Notification {
	var notification mb2.Notification
	for _, notice := range notices {
		switch {
		case notice.Event == model.Expired:
			notification.Expired = append(notification.Expired, notice.TMGI)
		case extendedEvents || len(notice.Results) > 0:
			notification.Events = append(notification.Events, extendedEventOf(notice))
		case notice.Event != model.Activated:
			event := mb2.BearerEvent{TMGI: notice.TMGI, Flow: notice.Flow, Event: mb2.EventTerminated}
			notification.Events = append(notification.Events, event)
		}
	}
	return notification
}

func extendedEventOf(notice model.Notice) mb2.BearerEvent {
	event := mb2.BearerEvent{TMGI: notice.TMGI, Flow: notice.Flow}
	switch {
	case len(notice.Results) > 0:
		event.Event = mb2.EventUserPlane
		event.Protocols = finalResults(notice.Results)
	case notice.Event == model.Activated:
		event.Event = mb2.EventActivated
	case notice.Event == model.ActivationFailed:
		event.Event = mb2.EventActivationFailed
		event.Diagnostic = diagnosticOf(notice)
	default:
		event.Event = mb2.EventTerminated
		event.Diagnostic = diagnosticOf(notice)
	}
	return event
}

// diagnosticOf returns the value that explains the end of a bearer, if MB2 has one (TS 29.468
// clause 6.4.35). The values for a path failure depend on whether the bearer had started.
func diagnosticOf(notice model.Notice) *mb2.Diagnostic {
	if notice.Cause == model.ByExpiry {
		return new(mb2.DiagnosticTMGIExpiry)
	}
	switch notice.Fault {
	case model.NoMedia:
		return new(mb2.DiagnosticUserPlaneFailure)
	case model.Rejected:
		return new(mb2.DiagnosticGatewayPermanentError)
	case model.Busy:
		return new(mb2.DiagnosticGatewayTransientError)
	case model.Unreachable, model.PathInterrupted, model.PathLost:
		if notice.Event == model.Terminated {
			return new(mb2.DiagnosticPathFailure)
		}
		if notice.Fault == model.Unreachable {
			return new(mb2.DiagnosticGatewayNotEstablished)
		}
		return new(mb2.DiagnosticTransientPathFailure)
	}
	return nil
}
