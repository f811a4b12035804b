package mb2server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"slices"
	"time"

	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/msfc/internal/fecsdp"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/mb2"
)

// defaultMaxCID is the most that small CIDs allow.
const defaultMaxCID = 15

var (
	errNoLeg   = fmt.Errorf("%w: no target of the bearer has it switched on, or the bearer skips the user plane", model.ErrNotAuthorized)
	errWaiting = errors.New("the legs that have it are not up yet")
)

// wishes is what a request asks of the user plane. None of it can fail the bearer.
type wishes struct {
	plan processing.Plan
	// protocols are the requests that are in the plan.
	protocols []model.Protocol
	// fec and rohc are why a request is not in the plan.
	fec  error
	rohc []error
}

func (a action) wishes(r mb2.BearerRequest) (w wishes) {
	if r.FEC != nil {
		w.plan.FEC, w.fec = fecsdp.Parse(r.FEC, a.now().SDP)
	}
	if w.plan.FEC != nil {
		w.protocols = append(w.protocols, model.Protocol{FEC: true})
	}
	channel := processing.ROHC{MaxCID: defaultMaxCID}
	if r.ROHCMaxCID != nil {
		channel.MaxCID = uint16(min(*r.ROHCMaxCID, math.MaxUint16))
	}
	for _, request := range r.ROHC {
		rules, err := rulesOf(request)
		longer := processing.ROHC{MaxCID: channel.MaxCID, Rules: slices.Concat(channel.Rules, rules)}
		if err == nil {
			err = longer.Validate()
		}
		w.rohc = append(w.rohc, err)
		if err == nil {
			channel = longer
			w.plan.ROHC = &longer
			w.protocols = append(w.protocols, model.Protocol{Flows: request.Flows})
		}
	}
	return w
}

func rulesOf(r mb2.ROHCRequest) (rules []processing.Rule, err error) {
	// Whatever is negative, huge or not a number becomes a time that is past the limits.
	period := -time.Second
	seconds := float64(r.FullHeaderPeriod)
	if seconds >= 0 && seconds < math.MaxInt32 {
		period = time.Duration(seconds * float64(time.Second)).Round(time.Microsecond)
	}
	for _, flow := range r.Flows {
		filters, err := processing.ParseFilters(flow)
		if err != nil {
			return nil, err
		}
		for _, f := range filters {
			rules = append(rules, processing.Rule{Filter: f, Profile: uint16(min(r.Profile, math.MaxUint16)), Period: period})
		}
	}
	if rules == nil {
		return nil, fmt.Errorf("%w: it names no flow", processing.ErrMalformed)
	}
	return rules, nil
}

// outcomes has one result for each ROHC request, and then one for FEC.
func (a action) outcomes(ctx context.Context, r mb2.BearerRequest, w wishes, b model.Bearer) (results []mb2.ProtocolResult) {
	for i, request := range r.ROHC {
		err := cmp.Or(w.rohc[i], applied(b, model.Protocol{Flows: request.Flows}))
		results = append(results, mb2.ProtocolResult{Flows: request.Flows, ROHC: a.outcome(ctx, "rohc", b, err).rohc})
	}
	if r.FEC != nil {
		err := cmp.Or(w.fec, applied(b, model.Protocol{FEC: true}))
		results = append(results, mb2.ProtocolResult{FEC: a.outcome(ctx, "fec", b, err).fec})
	}
	return results
}

func applied(b model.Bearer, p model.Protocol) error {
	granted, running := b.Applies(p)
	switch {
	case !granted:
		return errNoLeg
	case !running:
		return errWaiting
	}
	return nil
}

// finalResults words what has become of the requests that were answered with "trying".
func finalResults(all []model.ProtocolResult) (results []mb2.ProtocolResult) {
	for _, r := range all {
		rohc := mb2.ROHCNotAuthorized
		fec := mb2.FECNotAuthorized
		if r.Running {
			rohc = mb2.ROHCSuccess
			fec = mb2.FECSuccess
		}
		if r.FEC {
			results = append(results, mb2.ProtocolResult{FEC: fec})
		} else {
			results = append(results, mb2.ProtocolResult{Flows: r.Flows, ROHC: rohc})
		}
	}
	return results
}

type protocolResults struct {
	err   error
	label string
	rohc  mb2.ROHCResult
	fec   mb2.FECResult
}

// outcome counts and logs what became of one request, and returns its bits.
func (a action) outcome(ctx context.Context, operation string, b model.Bearer, err error) protocolResults {
	table := []protocolResults{
		{nil, "success", mb2.ROHCSuccess, mb2.FECSuccess},
		{errWaiting, "trying", mb2.ROHCTrying, mb2.FECTrying},
		{errNoLeg, "not_authorized", mb2.ROHCNotAuthorized, mb2.FECNotAuthorized},
		{processing.ErrLimit, "resources", mb2.ROHCResourcesExceeded, mb2.FECResourcesExceeded},
		{processing.ErrUnsupported, "unsupported", mb2.ROHCProfileNotSupported, mb2.FECNotSupported},
		// ROHC-Result has no bit for a bad request.
		{err, "malformed", mb2.ROHCSystemError, mb2.FECInvalidSDP},
	}
	r := table[slices.IndexFunc(table, func(row protocolResults) bool { return errors.Is(err, row.err) })]
	a.report(ctx, operation, r.label, err, slog.Any("tmgi", b.TMGI), slog.Int("flow", int(b.Flow)))
	return r
}
