package mb2server

import (
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/mb2"
)

// diagnosticOf returns the value that explains the end of a bearer, if MB2 has one
// (TS 29.468 clause 6.4.35). Those for the path depend on whether it had started.
func diagnosticOf(n model.Notice) *mb2.Diagnostic {
	if n.Cause == model.ByExpiry {
		return new(mb2.DiagnosticTMGIExpiry)
	}
	switch n.Fault {
	case model.NoMedia:
		return new(mb2.DiagnosticUserPlaneFailure)
	case model.Rejected:
		return new(mb2.DiagnosticGatewayPermanentError)
	case model.Busy:
		return new(mb2.DiagnosticGatewayTransientError)
	case model.Unreachable, model.PathInterrupted, model.PathLost:
		if n.Event == model.Terminated {
			return new(mb2.DiagnosticPathFailure)
		} else if n.Fault == model.Unreachable {
			return new(mb2.DiagnosticGatewayNotEstablished)
		}
		return new(mb2.DiagnosticTransientPathFailure)
	}
	return nil
}
