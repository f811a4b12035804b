package gateway

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/msf-gateway/msf/msfc/mb2"
)

// errUnusable is for a bearer that was granted but cannot carry our media. It counts as a refusal.
var errUnusable = errors.New("the bearer cannot be used")

// supportedPart leaves out the processing for which the BM-SC lacks the feature (TS 29.468 5.3.2).
func (r *Reconciler) supportedPart(request mb2.BearerRequest) mb2.BearerRequest {
	if r.features == nil {
		return request
	}
	if *r.features&mb2.FeatureFEC == 0 {
		request.FEC = nil
	}
	if *r.features&mb2.FeatureROHC == 0 {
		request.ROHC = nil
		request.ROHCMaxCID = nil
	}
	return request
}

// mediaAddress returns the BMSC-Address that has the IP version of our media, with its port.
func (r *Reconciler) mediaAddress(response mb2.BearerResponse) (netip.AddrPort, error) {
	if response.Secured != nil && *response.Secured {
		return netip.AddrPort{}, fmt.Errorf("%w: it has MB2-U security, which msfmcx lacks", errUnusable)
	}
	for _, addr := range []netip.Addr{response.Address.Addr(), response.SecondAddress} {
		addr = addr.Unmap()
		if addr.BitLen() == r.options.Source.BitLen() {
			return netip.AddrPortFrom(addr, response.Address.Port()), nil
		}
	}
	return netip.AddrPort{}, fmt.Errorf("%w: its address %s is not of the IP version of media.address, %s",
		errUnusable, response.Address.Addr(), r.options.Source)
}

// applyProtocolResults takes in results for ROHC and FEC, of an answer or of a later event (TS 29.468
// 5.3.2, 5.3.5). It reports whether the grant has changed.
//
// "Trying" counts as granted until its final result, since the processing may begin at any moment.
func (b *bearerState) applyProtocolResults(results []mb2.ProtocolResult) (changed bool) {
	var rohcOn, rohcOff, fecOn, fecOff bool
	for _, result := range results {
		if result.ROHC&(mb2.ROHCSuccess|mb2.ROHCTrying) != 0 {
			rohcOn = true
		} else if result.ROHC != 0 {
			rohcOff = b.noteROHCFailure(result.Flows) || rohcOff
		}
		if result.FEC&(mb2.FECSuccess|mb2.FECTrying) != 0 {
			fecOn = true
		} else if result.FEC != 0 {
			fecOff = true
		}
	}

	rohc := rohcOn || (b.ROHC && !rohcOff)
	fec := fecOn || (b.FEC && !fecOff)
	changed = rohc != b.ROHC || fec != b.FEC
	b.ROHC = rohc
	b.FEC = fec
	return changed
}

// noteROHCFailure reports whether no flow is compressed any more. A result without flows is about all.
func (b *bearerState) noteROHCFailure(flows []string) bool {
	var requested int
	for _, request := range b.Request.ROHC {
		requested += len(request.Flows)
	}
	if b.rohcFailed == nil {
		b.rohcFailed = map[string]bool{}
	}
	for _, flow := range flows {
		if len(b.rohcFailed) < requested {
			b.rohcFailed[flow] = true
		}
	}
	return len(flows) == 0 || len(b.rohcFailed) == requested
}
