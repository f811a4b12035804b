package mb2server

import (
	"errors"
	"slices"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/mb2"
)

var errCombination = errors.New("invalid AVP combination")

// results is what an error means for each kind of operation, and its name in metrics.
type results struct {
	err          error
	label        string
	bearer       mb2.BearerResult
	allocation   mb2.AllocationResult
	deallocation mb2.DeallocationResult
}

// resultsOf is the one table from errors to result bits. An error with several
// causes sets the bit of each.
func resultsOf(err error) results {
	if err == nil {
		return results{nil, "success", mb2.BearerSuccess, mb2.AllocationSuccess, mb2.DeallocationSuccess}
	}
	table := []results{
		{model.ErrNotAuthorized, "not_authorized", mb2.BearerNotAuthorized, mb2.AllocationNotAuthorized, mb2.DeallocationNotAuthorized},
		{model.ErrQuota, "quota", mb2.BearerResourcesExceeded, mb2.AllocationTooManyTMGIs, 0},
		{model.ErrResources, "resources", mb2.BearerResourcesExceeded, mb2.AllocationResourcesExceeded, 0},
		{model.ErrUnknownTMGI, "unknown_tmgi", mb2.BearerUnknownTMGI, mb2.AllocationUnknownTMGI, mb2.DeallocationUnknownTMGI},
		{model.ErrNoBearer, "tmgi_not_in_use", mb2.BearerTMGINotInUse, 0, 0},
		{model.ErrOverlap, "overlap", mb2.BearerOverlappingArea, 0, 0},
		{model.ErrUnknownFlow, "unknown_flow", mb2.BearerUnknownFlow, 0, 0},
		{model.ErrQoS, "qos", mb2.BearerQoSNotAuthorized, 0, 0},
		{model.ErrUnknownArea, "unknown_area", mb2.BearerUnknownArea, 0, 0},
		{model.ErrAreaNotAuthorized, "area_not_authorized", mb2.BearerAreaNotAuthorized, 0, 0},
		{model.ErrStartTime, "start_time", mb2.BearerBadStartTime, 0, 0},
		{errCombination, "invalid_combination", mb2.BearerInvalidCombination, 0, 0},
	}
	r := results{err: err, label: "system_error"}
	for _, row := range slices.Backward(table) {
		if errors.Is(err, row.err) {
			r = results{err, row.label, r.bearer | row.bearer, r.allocation | row.allocation, r.deallocation | row.deallocation}
		}
	}
	if r.bearer == 0 {
		r.bearer = mb2.BearerSystemError
	}
	if r.allocation == 0 {
		r.allocation = mb2.AllocationSystemError
	}
	if r.deallocation == 0 {
		r.deallocation = mb2.DeallocationSystemError
	}
	return r
}
