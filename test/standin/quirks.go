package standin

import "net/http"

// Quirks are departures from the strict behaviour.
type Quirks struct {
	// ForeignTMGIs accepts a session on a TMGI that the core has not issued.
	ForeignTMGIs bool
	// SerialTMGIs issues them in order from 1, again after a restart.
	SerialTMGIs bool
	// KeepsTMGIs has them outlive a restart.
	KeepsTMGIs bool
	// Idempotent answers a second create with the first session.
	Idempotent bool
	// OneWay lets a location-dependent session stand beside an older one that is not.
	OneWay bool
	// NoLocationDependent refuses every location-dependent session.
	NoLocationDependent bool
	// AnonymousClients takes requests without the custom headers, and subscriptions without an NF instance ID.
	AnonymousClients bool
	// Pool limits the TMGIs, unless it is 0.
	Pool int
	// EmptyRefresh lists no TMGI in the answer to a refresh.
	EmptyRefresh bool
	// CaseSensitive knows a service ID only in upper case.
	CaseSensitive bool
	// FreeInUse frees a TMGI under a live session.
	FreeInUse bool
	// NoTunnel answers a request for an ingress tunnel with none.
	NoTunnel bool
	// BareAnswers leaves the expiry and the area session out of a create's answer.
	BareAnswers bool
	// SSMAsID answers a multicast session that has an SSM with that as its identifier.
	SSMAsID bool
	// Duplicates accepts a second session with one identifier.
	Duplicates bool
	// AnyArea accepts a broadcast session without an area.
	AnyArea bool
	// NoPatch, unless 0, is the status of every PATCH.
	NoPatch int
	// NoInlineSubscription ignores the subscription in a create, and NoSubscription
	// refuses a separate one.
	NoInlineSubscription, NoSubscription bool
	// ReuseReferences gives a session the lowest free number.
	ReuseReferences bool
	// KeepsForwarding never tells the MB-UPF of a DELETE. CrashAfter, unless 0, is how
	// many creates it survives.
	KeepsForwarding bool
	CrashAfter      int
	// AnySource has the MB-UPF match multicast on the group alone, NoQFI has it send
	// the shortest GTP-U header, and NoHold has it forward before the start time.
	AnySource, NoQFI, NoHold bool
	// Unlisted keeps the NRF from finding the core.
	Unlisted bool
}

// Open5GS returns the quirks of 5G-MAG's Open5GS at commit 15036564f.
func Open5GS() Quirks {
	return Quirks{
		AnonymousClients:     true,
		Pool:                 20,
		EmptyRefresh:         true,
		CaseSensitive:        true,
		FreeInUse:            true,
		NoTunnel:             true,
		BareAnswers:          true,
		SSMAsID:              true,
		Duplicates:           true,
		AnyArea:              true,
		NoPatch:              http.StatusForbidden,
		NoInlineSubscription: true,
		NoSubscription:       true,
		ReuseReferences:      true,
		KeepsForwarding:      true,
		CrashAfter:           20,
		AnySource:            true,
		NoQFI:                true,
		NoHold:               true,
		Unlisted:             true,
	}
}
