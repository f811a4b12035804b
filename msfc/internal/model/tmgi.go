package model

import (
	"time"

	"github.com/msf-gateway/msf/tmgimap"
)

// MaxLifetime is the longest lifetime of a TMGI that MB2 can express.
const MaxLifetime = 19 * 24 * time.Hour

// Owner names an AS, in lower case.
type Owner string

// Lease is an owner's hold on a TMGI.
type Lease struct {
	TMGI  tmgimap.TMGI `json:"tmgi"`
	Owner Owner        `json:"owner"`
	// Expires has a monotonic reading, so no step of the wall clock moves it.
	Expires time.Time `json:"expires"`
	// Source names the target that issued the TMGI, unless it is local.
	Source string `json:"source,omitempty"`
	// LastFlow is the flow identifier given out last.
	LastFlow uint16 `json:"last_flow,omitempty"`
	// Request is the ID of the allocation request that made the lease, if one did.
	Request string `json:"request,omitempty"`
	// Ending means that the owner does not hold the TMGI: it is being released, or is only reserved.
	Ending bool `json:"ending,omitempty"`
}

// Outcome is what became of one TMGI of a request.
type Outcome struct {
	TMGI    tmgimap.TMGI
	Expires time.Time
	Err     error
}
