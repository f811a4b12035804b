package core

import (
	"fmt"
	"net/http"
	"slices"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/sbi"
)

// The causes of a ProblemDetails that the driver itself acts on.
const (
	causeUnknownTMGI           = "UNKNOWN_TMGI"
	causeAlreadyCreated        = "MBS_SESSION_ALREADY_CREATED"
	causeInsufficientResources = "INSUFFICIENT_RESOURCES"
	causeIncorrectIE           = "MANDATORY_IE_INCORRECT"
	causeOverlappingArea       = "OVERLAPPING_MBS_SERVICE_AREA"
)

// reasons maps a core's causes to the errors that the rules know. Any other cause is a system error.
var reasons = map[string]error{
	causeUnknownTMGI:                  model.ErrUnknownTMGI,
	"UNKNOWN_MBS_SESSION":             model.ErrNoBearer,
	"MBS_SESSION_CONTEXT_NOT_FOUND":   model.ErrNoBearer,
	"UNKNOWN_MBS_SERVICE_AREA":        model.ErrUnknownFlow, // This cause is about the Area Session ID.
	causeOverlappingArea:              model.ErrOverlap,
	"MBS_SERVICE_INFO_NOT_AUTHORIZED": model.ErrQoS,
	"INVALID_MBS_SERVICE_INFO":        model.ErrQoS,
	"MBS_POLICY_CONTEXT_DENIED":       model.ErrNotAuthorized,
	"MBS_SERVICE_AREA_NOT_SUPPORTED":  model.ErrAreaNotAuthorized,
	causeInsufficientResources:        model.ErrResources,
}

// withReason adds to an error the reason that the rules know for its cause, if there is one.
func withReason(err error) error {
	reason, known := reasons[causeOf(err)]
	if !known {
		return err
	}
	return fmt.Errorf("%w: %w", reason, err)
}

func causeOf(err error) string { return sbi.ProblemIn(err).Cause }

func hasStatus(err error, statuses ...int) bool {
	return slices.Contains(statuses, sbi.ProblemIn(err).Status)
}

// isForbiddenWithoutCause reports a bare 403. To an allocation it means that the pool is short,
// and to a PATCH that there is no such method.
func isForbiddenWithoutCause(err error) bool {
	return hasStatus(err, http.StatusForbidden) && causeOf(err) == ""
}

// isDuplicate reports that a create which once succeeded is refused as a duplicate.
func isDuplicate(err error) bool {
	cause := causeOf(err)
	if cause == causeAlreadyCreated || cause == causeOverlappingArea {
		return true
	}
	return isForbiddenWithoutCause(err) || hasStatus(err, http.StatusConflict)
}

func isNotImplemented(err error) bool {
	return isForbiddenWithoutCause(err) || hasStatus(err, http.StatusNotImplemented, http.StatusMethodNotAllowed)
}

// isNotFound reports that the core has nothing at a URL.
func isNotFound(err error) bool { return hasStatus(err, http.StatusNotFound, http.StatusGone) }

// isFinalRefusal reports an answer that asking again would not change.
func isFinalRefusal(err error) bool {
	refused := hasStatus(err, http.StatusBadRequest, http.StatusForbidden, http.StatusConflict)
	return refused || isNotFound(err) || isNotImplemented(err)
}

// mayRefuseLocationDependent reports a refusal of a create that a core without location-dependent sessions might give.
func mayRefuseLocationDependent(err error) bool {
	_, hasOtherReason := reasons[causeOf(err)]
	refused := hasStatus(err, http.StatusBadRequest, http.StatusForbidden, http.StatusNotImplemented)
	return refused && !hasOtherReason && causeOf(err) != causeAlreadyCreated
}
