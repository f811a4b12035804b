package mb2

import (
	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/mbms"
)

// MarshalBinary returns the request's AVPs.
func (r *Request) MarshalBinary() ([]byte, error) {
	var e encoder
	if r.Features != nil {
		e.features(*r.Features)
	}
	if r.Allocation != nil {
		e.group(mbms.AllocationRequest, func(e *encoder) {
			e.add(mbms.Number.Uint32(r.Allocation.Number))
			e.tmgis(r.Allocation.Refresh...)
		})
	}
	if r.Deallocation != nil {
		e.group(mbms.DeallocationRequest, func(e *encoder) { e.tmgis(r.Deallocation.TMGIs...) })
	}
	for _, b := range r.Bearers {
		e.group(mbms.BearerRequest, b.encode)
	}
	e.unlessNil(mbms.RestartCounter, r.RestartCounter)
	return e.marshal()
}

// UnmarshalBinary reads a request from the AVPs of a message.
func (r *Request) UnmarshalBinary(avps []byte) error {
	g := dictionary().Decode(avps, true)
	decoded := Request{
		Features:       readFeatures(g),
		RestartCounter: readOptional(g.Get(mbms.RestartCounter)),
		Allocation:     readAllocation(g.Get(mbms.AllocationRequest)),
		Deallocation:   readDeallocation(g.Get(mbms.DeallocationRequest)),
	}
	for _, v := range g.All(mbms.BearerRequest, MaxBearerRequests) {
		decoded.Bearers = append(decoded.Bearers, readBearerRequest(v.Group()))
	}
	return assignIfValid(r, decoded, g)
}

func readAllocation(v diameter.Value) *Allocation {
	if !v.IsSet() {
		return nil
	}
	g := v.Group()
	refresh := readTMGIs(g, MaxTMGIs)
	// The grammar wants TMGI-Number always, but a plain refresh is clear without it.
	if len(refresh) == 0 {
		g.Need(mbms.Number)
	}
	return &Allocation{Number: g.Get(mbms.Number).Uint32(), Refresh: refresh}
}

func readDeallocation(v diameter.Value) *Deallocation {
	if !v.IsSet() {
		return nil
	}
	tmgis := readTMGIs(v.Group(), MaxTMGIs)
	// A TMGI that has lost its vendor must not release all the others.
	if tmgis == nil && !v.Group().IsEmpty() {
		v.Refuse(diameter.InvalidAVPValue, "holds AVPs but no TMGI; to release all it must be empty")
	}
	return &Deallocation{TMGIs: tmgis}
}

func (b BearerRequest) encode(e *encoder) {
	e.add(mbms.Action.Uint32(uint32(b.Action)))
	e.bearerID(b.TMGI, b.Flow)
	if b.QoS != nil {
		e.add(mbms.QoS(*b.QoS).AVP())
	}
	e.serviceArea(b.SAIs)
	if !b.StartTime.IsZero() {
		e.add(avpStartTime.Time(b.StartTime))
	}
	e.unlessZero(avpSecurity, mbms.Bit(b.Secured))
	e.cellList(b.Cells)
	e.localM1(b.LocalM1)
	if b.LocalMB2U != nil {
		e.group(avpLocalMB2U, b.LocalMB2U.encode)
	}
	if b.FEC != nil {
		e.add(avpFECRequest.Bytes(b.FEC))
	}
	for _, rohc := range b.ROHC {
		e.group(avpROHCRequest, rohc.encode)
	}
	e.unlessNil(avpROHCMaxCID, b.ROHCMaxCID)
}

func (r ROHCRequest) encode(e *encoder) {
	e.flows(r.Flows)
	if r.FullHeaderPeriod != 0 {
		e.add(avpROHCPeriod.Float32(r.FullHeaderPeriod))
	}
	e.add(avpROHCProfile.Uint32(r.Profile))
}

func readBearerRequest(g diameter.Group) BearerRequest {
	request := BearerRequest{
		Action:     Action(g.Need(mbms.Action).Between(uint32(Start), uint32(Update))),
		TMGI:       readTMGI(g.Get(mbms.TMGI)),
		Flow:       readFlow(g.Get(mbms.Flow)),
		SAIs:       readServiceArea(g.Get(mbms.ServiceArea)),
		Cells:      readCellList(g.Get(mbms.CellList)),
		StartTime:  g.Get(avpStartTime).Time(),
		Secured:    readBool(g.Get(avpSecurity)),
		LocalM1:    readLocalM1(g.Get(mbms.LocalM1Information)),
		LocalMB2U:  readLocalMB2U(g.Get(avpLocalMB2U)),
		ROHCMaxCID: readOptional(g.Get(avpROHCMaxCID)),
		QoS:        readQoS(g.Get(mbms.QoSInformation)),
	}
	fec := g.Get(avpFECRequest)
	if fec.IsSet() {
		request.FEC = []byte(fec.Text())
	}
	for _, v := range g.All(avpROHCRequest, maxFlows) {
		rohc := v.Group()
		request.ROHC = append(request.ROHC, ROHCRequest{
			Flows:            readFlows(rohc),
			Profile:          rohc.Need(avpROHCProfile).Uint32(),
			FullHeaderPeriod: rohc.Get(avpROHCPeriod).Float32(),
		})
	}
	return request
}

func readQoS(v diameter.Value) *QoS {
	if !v.IsSet() {
		return nil
	}
	g := v.Group()
	qos := &QoS{
		QCI:               uint8(g.Get(mbms.QCI).Between(1, 254)),
		MaxBitrate:        g.Get(mbms.MaxBitrate).Uint32(),
		GuaranteedBitrate: g.Get(mbms.Guaranteed).Uint32(),
	}
	arpValue := g.Get(mbms.ARP)
	if !arpValue.IsSet() {
		return qos
	}

	// In both pre-emption AVPs, 0 is "enabled". By default a bearer cannot pre-empt, and can be pre-empted.
	arp := arpValue.Group()
	capability := arp.Get(mbms.Capability)
	qos.Priority = uint8(arp.Need(mbms.Priority).Between(1, 15))
	qos.MayPreempt = capability.IsSet() && !readBool(capability)
	qos.Protected = readBool(arp.Get(mbms.Vulnerability))
	return qos
}
