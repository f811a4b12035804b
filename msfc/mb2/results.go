package mb2

import (
	"fmt"
	"math/bits"
	"strings"
)

// Features is a set of optional features.
type Features uint32

// The features.
const (
	FeatureHeartbeat Features = 1 << iota
	FeatureCellList
	FeatureLocalUserPlane
	FeatureFEC
	FeatureROHC
	FeatureIPv4v6
)

// AllocationResult is a TMGI-Allocation-Result. Success beside other bits means
// that some of the TMGIs were granted. An absent result is read as success.
type AllocationResult uint32

// The bits of an [AllocationResult].
const (
	AllocationSuccess AllocationResult = 1 << iota
	AllocationNotAuthorized
	AllocationResourcesExceeded
	AllocationUnknownTMGI
	AllocationTooManyTMGIs
	AllocationSystemError
)

func (r AllocationResult) String() string {
	return describeBits(uint32(r), "success", "authorization rejected", "resources exceeded", "unknown TMGI",
		"too many TMGIs", "system error")
}

// DeallocationResult is a TMGI-Deallocation-Result. An absent one is read as success.
type DeallocationResult uint32

// The bits of a [DeallocationResult].
const (
	DeallocationSuccess DeallocationResult = 1 << iota
	DeallocationNotAuthorized
	DeallocationUnknownTMGI
	DeallocationSystemError
)

func (r DeallocationResult) String() string {
	return describeBits(uint32(r), "success", "authorization rejected", "unknown TMGI", "system error")
}

// BearerResult is an MBMS-Bearer-Result. An absent one is read as success.
type BearerResult uint32

// The bits of a [BearerResult].
const (
	BearerSuccess BearerResult = 1 << iota
	BearerNotAuthorized
	BearerResourcesExceeded
	BearerUnknownTMGI
	BearerTMGINotInUse
	BearerOverlappingArea
	BearerUnknownFlow
	BearerQoSNotAuthorized
	BearerUnknownArea
	BearerAreaNotAuthorized
	BearerBadStartTime
	BearerInvalidCombination
	BearerSystemError
	// BearerActivationOngoing, beside success, means that an event will follow.
	BearerActivationOngoing
)

func (r BearerResult) String() string {
	return describeBits(uint32(r), "success", "authorization rejected", "resources exceeded", "unknown TMGI",
		"TMGI not in use", "overlapping area", "unknown flow", "QoS not authorized", "unknown area",
		"area not authorized", "unsuitable start time", "invalid AVP combination", "system error",
		"activation ongoing")
}

// Event is an MBMS-Bearer-Event.
type Event uint32

// The bits of an [Event].
const (
	EventTerminated Event = 1 << iota
	EventActivated
	EventUserPlane
	EventActivationFailed
)

func (e Event) String() string {
	return describeBits(uint32(e), "terminated", "activated", "user-plane event", "activation failed")
}

// Diagnostic is an MBMS-Bearer-Event-Diagnostic-Info.
type Diagnostic uint32

// The diagnostics. The gateway that they speak of is the MBMS-GW.
const (
	DiagnosticTMGIExpiry Diagnostic = iota
	DiagnosticGatewayNotEstablished
	DiagnosticTransientPathFailure
	DiagnosticPathFailure
	DiagnosticUserPlaneFailure
	DiagnosticGatewayPermanentError
	DiagnosticGatewayTransientError
)

// ROHCResult is a ROHC-Result.
type ROHCResult uint32

// The bits of a [ROHCResult].
const (
	ROHCSuccess ROHCResult = 1 << iota
	ROHCTrying
	ROHCNotAuthorized
	ROHCResourcesExceeded
	ROHCProfileNotSupported
	ROHCSystemError
	ROHCStoppedIdle
)

// FECResult is a FEC-Result.
type FECResult uint32

// The bits of a [FECResult].
const (
	FECSuccess FECResult = 1 << iota
	FECTrying
	FECNotAuthorized
	FECResourcesExceeded
	FECNotSupported
	FECInvalidSDP
	FECSystemError
	FECStoppedIdle
)

// describeBits lists the bits that are set. The names begin with that of the lowest bit.
func describeBits(mask uint32, names ...string) string {
	var set []string
	for bit := range bits.Len32(mask) {
		if mask&(1<<bit) == 0 {
			continue
		}
		if bit < len(names) {
			set = append(set, names[bit])
		} else {
			set = append(set, fmt.Sprintf("bit %d", bit))
		}
	}
	if len(set) == 0 {
		return "no bit set"
	}
	return strings.Join(set, ", ")
}

// Result is the outcome of an operation.
type Result interface {
	AllocationResult | DeallocationResult | BearerResult
	fmt.Stringer
}

// RefusedError is an operation that failed, wholly or in part.
type RefusedError[R Result] struct{ Result R }

func (e *RefusedError[R]) Error() string { return "refused: " + e.Result.String() }

// DiameterError is a request that was refused whole, with a Result-Code of RFC 6733.
type DiameterError struct {
	Code    uint32
	Message string
	// Redirects are the DiameterURIs that a standby names with code 3006. They lead to the leader.
	Redirects []string
}

func (e *DiameterError) Error() string {
	if len(e.Redirects) > 0 {
		return fmt.Sprintf("Diameter result %d: %q; ask %q", e.Code, e.Message, e.Redirects)
	}
	return fmt.Sprintf("Diameter result %d: %q", e.Code, e.Message)
}
