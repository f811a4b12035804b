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

// Notice is a notification that its owner has yet to acknowledge.
type Notice struct {
	ID
	Serial uint64 `json:"serial"`
	Owner  Owner  `json:"owner"`
	Event  Event  `json:"event"`
	Cause  Cause  `json:"cause,omitempty"`
	// Level is the priority level of the bearer's ARP, or 0.
	Level uint8 `json:"level,omitempty"`
	// Fault is the target's diagnosis, if it is the cause.
	Fault Fault `json:"fault,omitempty"`
	// Results, if set, turns an Activated notice into one about FEC or ROHC. Those have no event of
	// their own, since an older release would report an unknown event to the AS as the bearer's end.
	Results []ProtocolResult `json:"results,omitempty"`
}

// ProtocolResult is the final result of a request for FEC or ROHC.
type ProtocolResult struct {
	Protocol
	// Running is false if the bearer no longer has a leg that could apply it.
	Running bool `json:"running,omitempty"`
}
