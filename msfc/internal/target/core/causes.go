package core

import (
	"fmt"
	"net/http"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/sbi"
)

// The causes that steer the work, besides becoming a result.
const (
	unknownTMGI           = "UNKNOWN_TMGI"
	alreadyCreated        = "MBS_SESSION_ALREADY_CREATED"
	insufficientResources = "INSUFFICIENT_RESOURCES"
	overlapping           = "OVERLAPPING_MBS_SERVICE_AREA"
)

// explain adds the reason that the rules know for a core's cause. Whatever has none
// is a fault of the system.
func explain(err error) error {
	reason, known := map[string]error{
		unknownTMGI:                       model.ErrUnknownTMGI,
		"UNKNOWN_MBS_SESSION":             model.ErrNoBearer,
		"MBS_SESSION_CONTEXT_NOT_FOUND":   model.ErrNoBearer,
		"UNKNOWN_MBS_SERVICE_AREA":        model.ErrUnknownFlow, // It means the Area Session ID.
		overlapping:                       model.ErrOverlap,
		"MBS_SERVICE_INFO_NOT_AUTHORIZED": model.ErrQoS,
		"INVALID_MBS_SERVICE_INFO":        model.ErrQoS,
		"MBS_POLICY_CONTEXT_DENIED":       model.ErrNotAuthorized,
		"MBS_SERVICE_AREA_NOT_SUPPORTED":  model.ErrAreaNotAuthorized,
		insufficientResources:             model.ErrResources,
	}[causeOf(err)]
	if !known {
		return err
	}
	return fmt.Errorf("%w: %w", reason, err)
}

func causeOf(err error) string { return sbi.ProblemIn(err).Cause }

// refusedBare reports a 403 without a cause. To an allocation it means that the pool
// is short, and to a PATCH that there is no such method.
func refusedBare(err error) bool {
	p := sbi.ProblemIn(err)
	return p.Status == http.StatusForbidden && p.Cause == ""
}

// clashes reports that a create which once succeeded is refused as a duplicate.
func clashes(err error) bool {
	return causeOf(err) == alreadyCreated || causeOf(err) == overlapping || refusedBare(err) || sbi.ProblemIn(err).Status == http.StatusConflict
}

func notImplemented(err error) bool {
	status := sbi.ProblemIn(err).Status
	return refusedBare(err) || status == http.StatusNotImplemented || status == http.StatusMethodNotAllowed
}

// notFound reports that the core has no session at a Location.
func notFound(err error) bool {
	p := sbi.ProblemIn(err)
	return p.Status == http.StatusNotFound || p.Status == http.StatusGone
}

// refusedForGood reports an answer that asking again would not change.
func refusedForGood(err error) bool {
	status := sbi.ProblemIn(err).Status
	return status == http.StatusBadRequest || status == http.StatusForbidden || status == http.StatusConflict || notFound(err) || notImplemented(err)
}
