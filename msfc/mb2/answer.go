package mb2

import (
	"net/netip"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/mbms"
)

// MarshalBinary returns the answer's AVPs.
func (a *Answer) MarshalBinary() ([]byte, error) {
	var l list
	l.features(a.Features)
	if r := a.Allocation; r != nil {
		l.group(avpAllocationResponse, func(l *list) {
			l.tmgis(r.TMGIs...)
			l.lifetime(r.Lifetime)
			l.add(avpAllocationResult.Uint32(uint32(r.Result)))
		})
	}
	for _, r := range a.Deallocations {
		l.group(avpDeallocationResponse, func(l *list) {
			l.tmgis(r.TMGI)
			l.add(avpDeallocationResult.Uint32(uint32(r.Result)))
		})
	}
	for _, r := range a.Bearers {
		l.group(avpBearerResponse, r.encode)
	}
	l.pointed(mbms.RestartCounter, a.RestartCounter)
	return l.marshal()
}

// UnmarshalBinary reads an answer from the AVPs of a message.
func (a *Answer) UnmarshalBinary(avps []byte) error {
	g := dictionary().Decode(avps, false)
	read := Answer{RestartCounter: pointTo(g.Get(mbms.RestartCounter))}
	features := readFeatures(g)
	if features != nil {
		read.Features = *features
	}
	if v := g.Get(avpAllocationResponse); v.IsSet() {
		r := v.Group()
		read.Allocation = &AllocationResponse{readTMGIs(r, unlimited), readLifetime(r.Get(mbms.Duration)), AllocationResult(orSuccess(r.Get(avpAllocationResult)))}
	}
	for _, v := range g.All(avpDeallocationResponse, unlimited) {
		r := v.Group()
		read.Deallocations = append(read.Deallocations, DeallocationResponse{readTMGI(r.Need(mbms.TMGI)), DeallocationResult(orSuccess(r.Get(avpDeallocationResult)))})
	}
	for _, v := range g.All(avpBearerResponse, unlimited) {
		read.Bearers = append(read.Bearers, readBearerResponse(v.Group()))
	}
	return settle(a, read, g)
}

func (r BearerResponse) encode(l *list) {
	l.bearerID(r.TMGI, r.Flow)
	l.lifetime(r.Lifetime)
	l.add(avpBearerResult.Uint32(uint32(r.Result)))
	if r.Address.IsValid() {
		l.add(avpAddress.Address(r.Address.Addr()))
		l.add(avpPort.Uint32(uint32(r.Address.Port())))
	}
	if r.Secured != nil {
		l.add(avpSecurity.Uint32(mbms.Bit(*r.Secured)))
	}
	for _, frequency := range r.RadioFrequencies {
		l.add(avpRadioFrequency.Uint32(frequency))
	}
	l.protocols(r.Protocols)
}

func readBearerResponse(g diameter.Group) BearerResponse {
	r := BearerResponse{
		TMGI: readTMGI(g.Get(mbms.TMGI)), Flow: readFlow(g.Get(mbms.Flow)), Lifetime: readLifetime(g.Get(mbms.Duration)),
		Result: BearerResult(orSuccess(g.Get(avpBearerResult))), Protocols: readProtocols(g),
	}
	addresses := g.All(avpAddress, 2)
	if len(addresses) > 0 {
		r.Address = netip.AddrPortFrom(addresses[0].Address(), uint16(g.Need(avpPort).Between(1, 65535)))
	}
	if v := g.Get(avpSecurity); v.IsSet() {
		r.Secured = new(v.Between(0, 1) == 1)
	}
	for _, v := range g.All(avpRadioFrequency, unlimited) {
		r.RadioFrequencies = append(r.RadioFrequencies, v.Uint32())
	}
	return r
}
