package mb2server

import (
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
	errNoLeg = fmt.Errorf("%w: no target of the bearer has it switched on, or the bearer skips the user plane",
		model.ErrNotAuthorized)
	errLegsNotUp = errors.New("the legs that have it are not up yet")
)

// requestedProcessing is the FEC and ROHC that a request asks for. None of it can fail the bearer.
type requestedProcessing struct {
	plan processing.Plan
	// protocols are the requests that are in the plan.
	protocols []model.Protocol
	// These say why the FEC request, and each ROHC request, is not in the plan.
	fecErr   error
	rohcErrs []error
}

func (a action) parseProcessing(request mb2.BearerRequest) requestedProcessing {
	var asked requestedProcessing
	if request.FEC != nil {
		asked.plan.FEC, asked.fecErr = fecsdp.Parse(request.FEC, a.settings().SDP)
	}
	if asked.plan.FEC != nil {
		asked.protocols = append(asked.protocols, model.Protocol{FEC: true})
	}

	// All ROHC requests share one channel. One that would make it invalid is left out.
	channel := processing.ROHC{MaxCID: defaultMaxCID}
	if request.ROHCMaxCID != nil {
		channel.MaxCID = uint16(min(*request.ROHCMaxCID, math.MaxUint16))
	}
	for _, rohc := range request.ROHC {
		extended, err := extendChannel(channel, rohc)
		asked.rohcErrs = append(asked.rohcErrs, err)
		if err != nil {
			continue
		}
		channel = extended
		asked.plan.ROHC = &extended
		asked.protocols = append(asked.protocols, model.Protocol{Flows: rohc.Flows})
	}
	return asked
}

// extendChannel returns a copy of a ROHC channel that also has the rules of a request.
func extendChannel(channel processing.ROHC, request mb2.ROHCRequest) (processing.ROHC, error) {
	rules, err := rulesOf(request)
	if err != nil {
		return channel, err
	}
	channel.Rules = slices.Concat(channel.Rules, rules)
	err = channel.Validate()
	return channel, err
}

func rulesOf(request mb2.ROHCRequest) ([]processing.Rule, error) {
	// A period that is negative, huge or not a number becomes one that Validate refuses.
	period := -time.Second
	seconds := float64(request.FullHeaderPeriod)
	if seconds >= 0 && seconds < math.MaxInt32 {
		period = time.Duration(seconds * float64(time.Second)).Round(time.Microsecond)
	}
	profile := uint16(min(request.Profile, math.MaxUint16))

	var rules []processing.Rule
	for _, flow := range request.Flows {
		filters, err := processing.ParseFilters(flow)
		if err != nil {
			return nil, err
		}
		for _, filter := range filters {
			rules = append(rules, processing.Rule{Filter: filter, Profile: profile, Period: period})
		}
	}
	if rules == nil {
		return nil, fmt.Errorf("%w: it names no flow", processing.ErrMalformed)
	}
	return rules, nil
}

// protocolResults has one result for each ROHC request, and then one for FEC.
func (a action) protocolResults(
	ctx context.Context, request mb2.BearerRequest, asked requestedProcessing, b model.Bearer,
) []mb2.ProtocolResult {
	record := func(operation string, protocol model.Protocol, err error) protocolBits {
		if err == nil {
			err = checkApplied(b, protocol)
		}
		bits := protocolBitsOf(err)
		a.countAndLog(ctx, operation, bits.label, err, slog.Any("tmgi", b.TMGI), slog.Int("flow", int(b.Flow)))
		return bits
	}

	var all []mb2.ProtocolResult
	for i, rohc := range request.ROHC {
		bits := record("rohc", model.Protocol{Flows: rohc.Flows}, asked.rohcErrs[i])
		all = append(all, mb2.ProtocolResult{Flows: rohc.Flows, ROHC: bits.rohc})
	}
	if request.FEC != nil {
		bits := record("fec", model.Protocol{FEC: true}, asked.fecErr)
		all = append(all, mb2.ProtocolResult{FEC: bits.fec})
	}
	return all
}

// checkApplied returns why FEC or ROHC that is in a bearer's plan does not run, or nil.
func checkApplied(b model.Bearer, protocol model.Protocol) error {
	granted, running := b.Applies(protocol)
	switch {
	case !granted:
		return errNoLeg
	case !running:
		return errLegsNotUp
	}
	return nil
}

// finalResults says what has become of the requests that were answered with "trying".
func finalResults(outcomes []model.ProtocolResult) []mb2.ProtocolResult {
	var all []mb2.ProtocolResult
	for _, outcome := range outcomes {
		bits := protocolBitsOf(errNoLeg)
		if outcome.Running {
			bits = protocolBitsOf(nil)
		}
		if outcome.FEC {
			all = append(all, mb2.ProtocolResult{FEC: bits.fec})
		} else {
			all = append(all, mb2.ProtocolResult{Flows: outcome.Flows, ROHC: bits.rohc})
		}
	}
	return all
}

// protocolBits is what an error means for ROHC and for FEC, and its label in the metrics.
type protocolBits struct {
	label string
	rohc  mb2.ROHCResult
	fec   mb2.FECResult
}

func protocolBitsOf(err error) protocolBits {
	switch {
	case err == nil:
		return protocolBits{label: "success", rohc: mb2.ROHCSuccess, fec: mb2.FECSuccess}
	case errors.Is(err, errLegsNotUp):
		return protocolBits{label: "trying", rohc: mb2.ROHCTrying, fec: mb2.FECTrying}
	case errors.Is(err, errNoLeg):
		return protocolBits{label: "not_authorized", rohc: mb2.ROHCNotAuthorized, fec: mb2.FECNotAuthorized}
	case errors.Is(err, processing.ErrLimit):
		return protocolBits{label: "resources", rohc: mb2.ROHCResourcesExceeded, fec: mb2.FECResourcesExceeded}
	case errors.Is(err, processing.ErrUnsupported):
		return protocolBits{label: "unsupported", rohc: mb2.ROHCProfileNotSupported, fec: mb2.FECNotSupported}
	}
	// ROHC-Result has no bit for a bad request.
	return protocolBits{label: "malformed", rohc: mb2.ROHCSystemError, fec: mb2.FECInvalidSDP}
}
