package mb2

import (
	"net/netip"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/mbms"
)

// MarshalBinary returns the answer's AVPs.
func (a *Answer) MarshalBinary() ([]byte, error) {
	var e encoder
	e.features(a.Features)
	if a.Allocation != nil {
		e.group(avpAllocationResponse, func(e *encoder) {
			e.tmgis(a.Allocation.TMGIs...)
			e.lifetime(a.Allocation.Lifetime)
			e.add(avpAllocationResult.Uint32(uint32(a.Allocation.Result)))
		})
	}
	for _, r := range a.Deallocations {
		e.group(avpDeallocationResponse, func(e *encoder) {
			e.tmgis(r.TMGI)
			e.add(avpDeallocationResult.Uint32(uint32(r.Result)))
		})
	}
	for _, r := range a.Bearers {
		e.group(avpBearerResponse, r.encode)
	}
	e.unlessNil(mbms.RestartCounter, a.RestartCounter)
	return e.marshal()
}

// UnmarshalBinary reads an answer from the AVPs of a message.
func (a *Answer) UnmarshalBinary(avps []byte) error {
	g := dictionary().Decode(avps, false)
	decoded := Answer{RestartCounter: readOptional(g.Get(mbms.RestartCounter))}
	features := readFeatures(g)
	if features != nil {
		decoded.Features = *features
	}
	decoded.Allocation = readAllocationResponse(g.Get(avpAllocationResponse))
	for _, v := range g.All(avpDeallocationResponse, unlimited) {
		response := v.Group()
		decoded.Deallocations = append(decoded.Deallocations, DeallocationResponse{
			TMGI:   readTMGI(response.Need(mbms.TMGI)),
			Result: DeallocationResult(readResult(response.Get(avpDeallocationResult))),
		})
	}
	for _, v := range g.All(avpBearerResponse, unlimited) {
		decoded.Bearers = append(decoded.Bearers, readBearerResponse(v.Group()))
	}
	return assignIfValid(a, decoded, g)
}

func readAllocationResponse(v diameter.Value) *AllocationResponse {
	if !v.IsSet() {
		return nil
	}
	g := v.Group()
	return &AllocationResponse{
		TMGIs:    readTMGIs(g, unlimited),
		Lifetime: readLifetime(g.Get(mbms.Duration)),
		Result:   AllocationResult(readResult(g.Get(avpAllocationResult))),
	}
}

func (r BearerResponse) encode(e *encoder) {
	e.bearerID(r.TMGI, r.Flow)
	e.lifetime(r.Lifetime)
	e.add(avpBearerResult.Uint32(uint32(r.Result)))
	if r.Address.IsValid() {
		e.add(avpAddress.Address(r.Address.Addr()))
		if r.SecondAddress.IsValid() {
			e.add(avpAddress.Address(r.SecondAddress))
		}
		e.add(avpPort.Uint32(uint32(r.Address.Port())))
	}
	if r.Secured != nil {
		e.add(avpSecurity.Uint32(mbms.Bit(*r.Secured)))
	}
	for _, frequency := range r.RadioFrequencies {
		e.add(avpRadioFrequency.Uint32(frequency))
	}
	e.protocols(r.Protocols)
}

func readBearerResponse(g diameter.Group) BearerResponse {
	r := BearerResponse{
		TMGI:      readTMGI(g.Get(mbms.TMGI)),
		Flow:      readFlow(g.Get(mbms.Flow)),
		Lifetime:  readLifetime(g.Get(mbms.Duration)),
		Result:    BearerResult(readResult(g.Get(avpBearerResult))),
		Protocols: readProtocols(g),
	}
	addresses := g.All(avpAddress, maxAddresses)
	if len(addresses) > 0 {
		addr := addresses[0].Address()
		port := g.Need(avpPort).Between(1, 65535)
		r.Address = netip.AddrPortFrom(addr, uint16(port))
	}
	if len(addresses) > 1 {
		r.SecondAddress = addresses[1].Address()
	}
	security := g.Get(avpSecurity)
	if security.IsSet() {
		r.Secured = new(readBool(security))
	}
	for _, v := range g.All(avpRadioFrequency, unlimited) {
		r.RadioFrequencies = append(r.RadioFrequencies, v.Uint32())
	}
	return r
}
