package model

// Event is something that an owner did not ask for, and must be told.
type Event string

// The events. Expired concerns a TMGI, and the others a bearer.
const (
	Expired          Event = "expired"
	Activated        Event = "activated"
	ActivationFailed Event = "activation_failed"
	Terminated       Event = "terminated"
)

// Cause explains an event.
type Cause string

// The causes.
const (
	ByExpiry    Cause = "expiry"
	ByUserPlane Cause = "user_plane"
	ByTarget    Cause = "target"
	ByOperator  Cause = "operator"
)

// Notice is an event that waits for its owner.
type Notice struct {
	ID
	Serial uint64 `json:"serial"`
	Owner  Owner  `json:"owner"`
	Event  Event  `json:"event"`
	Cause  Cause  `json:"cause,omitempty"`
	// Fault is the target's diagnosis, if it is the cause.
	Fault Fault `json:"fault,omitempty"`
	// Results makes an Activated notice one about FEC or ROHC instead. It is no event of its
	// own, since an older release would tell the AS of an unknown event that its bearer has ended.
	Results []ProtocolResult `json:"results,omitempty"`
}

// ProtocolResult is the final result of a request for FEC or ROHC.
type ProtocolResult struct {
	Protocol
	// Running is false if the bearer no longer has a leg that could apply it.
	Running bool `json:"running,omitempty"`
}
