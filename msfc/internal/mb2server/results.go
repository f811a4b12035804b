package mb2server

import (
	"cmp"
	"errors"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/mb2"
)

var errCombination = errors.New("invalid AVP combination")

// results is what an error means for each kind of operation, and its label in the metrics.
type results struct {
	err          error
	label        string
	bearer       mb2.BearerResult
	allocation   mb2.AllocationResult
	deallocation mb2.DeallocationResult
}

// refusals is the one table from the rules' errors to result bits. Where it has none, the result is "system error".
var refusals = []results{
	{
		err:          model.ErrNotAuthorized,
		label:        "not_authorized",
		bearer:       mb2.BearerNotAuthorized,
		allocation:   mb2.AllocationNotAuthorized,
		deallocation: mb2.DeallocationNotAuthorized,
	},
	{
		err:        model.ErrQuota,
		label:      "quota",
		bearer:     mb2.BearerResourcesExceeded,
		allocation: mb2.AllocationTooManyTMGIs,
	},
	{
		err:        model.ErrResources,
		label:      "resources",
		bearer:     mb2.BearerResourcesExceeded,
		allocation: mb2.AllocationResourcesExceeded,
	},
	{
		err:          model.ErrUnknownTMGI,
		label:        "unknown_tmgi",
		bearer:       mb2.BearerUnknownTMGI,
		allocation:   mb2.AllocationUnknownTMGI,
		deallocation: mb2.DeallocationUnknownTMGI,
	},
	{err: model.ErrNoBearer, label: "tmgi_not_in_use", bearer: mb2.BearerTMGINotInUse},
	{err: model.ErrOverlap, label: "overlap", bearer: mb2.BearerOverlappingArea},
	{err: model.ErrUnknownFlow, label: "unknown_flow", bearer: mb2.BearerUnknownFlow},
	{err: model.ErrQoS, label: "qos", bearer: mb2.BearerQoSNotAuthorized},
	{err: model.ErrUnknownArea, label: "unknown_area", bearer: mb2.BearerUnknownArea},
	{err: model.ErrAreaNotAuthorized, label: "area_not_authorized", bearer: mb2.BearerAreaNotAuthorized},
	{err: model.ErrStartTime, label: "start_time", bearer: mb2.BearerBadStartTime},
	{err: errCombination, label: "invalid_combination", bearer: mb2.BearerInvalidCombination},
}

// resultsOf gives an error with several causes the bit of each, and the label of the first in the table.
func resultsOf(err error) results {
	if err == nil {
		return results{
			label:        "success",
			bearer:       mb2.BearerSuccess,
			allocation:   mb2.AllocationSuccess,
			deallocation: mb2.DeallocationSuccess,
		}
	}

	var all results
	for _, row := range refusals {
		if errors.Is(err, row.err) {
			all.label = cmp.Or(all.label, row.label)
			all.bearer |= row.bearer
			all.allocation |= row.allocation
			all.deallocation |= row.deallocation
		}
	}
	return results{
		err:          err,
		label:        cmp.Or(all.label, "system_error"),
		bearer:       cmp.Or(all.bearer, mb2.BearerSystemError),
		allocation:   cmp.Or(all.allocation, mb2.AllocationSystemError),
		deallocation: cmp.Or(all.deallocation, mb2.DeallocationSystemError),
	}
}
