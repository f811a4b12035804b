package mb2

import (
	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/mbms"
)

// MarshalBinary returns the request's AVPs.
func (r *Request) MarshalBinary() ([]byte, error) {
	var l list
	if r.Features != nil {
		l.features(*r.Features)
	}
	a := r.Allocation
	if a != nil {
		l.group(mbms.AllocationRequest, func(l *list) {
			l.add(mbms.Number.Uint32(a.Number))
			l.tmgis(a.Refresh...)
		})
	}
	d := r.Deallocation
	if d != nil {
		l.group(mbms.DeallocationRequest, func(l *list) { l.tmgis(d.TMGIs...) })
	}
	for _, b := range r.Bearers {
		l.group(mbms.BearerRequest, b.encode)
	}
	l.pointed(mbms.RestartCounter, r.RestartCounter)
	return l.marshal()
}

// UnmarshalBinary reads a request from the AVPs of a message.
func (r *Request) UnmarshalBinary(avps []byte) error {
	g := dictionary().Decode(avps, true)
	read := Request{Features: readFeatures(g), RestartCounter: pointTo(g.Get(mbms.RestartCounter))}
	if v := g.Get(mbms.AllocationRequest); v.IsSet() {
		read.Allocation = &Allocation{Refresh: readTMGIs(v.Group(), MaxTMGIs)}
		// The grammar wants TMGI-Number always, but a plain refresh is clear without it.
		if len(read.Allocation.Refresh) == 0 {
			v.Group().Need(mbms.Number)
		}
		read.Allocation.Number = v.Group().Get(mbms.Number).Uint32()
	}
	if v := g.Get(mbms.DeallocationRequest); v.IsSet() {
		read.Deallocation = &Deallocation{readTMGIs(v.Group(), MaxTMGIs)}
		// A TMGI that lost its vendor must not release all the others.
		if read.Deallocation.TMGIs == nil && !v.Group().IsEmpty() {
			v.Refuse(diameter.InvalidAVPValue, "holds AVPs but no TMGI; to release all it must be empty")
		}
	}
	for _, v := range g.All(mbms.BearerRequest, MaxBearerRequests) {
		read.Bearers = append(read.Bearers, readBearerRequest(v.Group()))
	}
	return settle(r, read, g)
}

// settle leaves a message as it was unless all of the new one could be read.
func settle[M Request | Answer | Notification | NotificationAnswer](m *M, read M, g diameter.Group) error {
	err := g.Err()
	if err == nil {
		*m = read
	}
	return err
}

func (b BearerRequest) encode(l *list) {
	l.add(mbms.Action.Uint32(uint32(b.Action)))
	l.bearerID(b.TMGI, b.Flow)
	if b.QoS != nil {
		l.add(mbms.QoS(*b.QoS).AVP())
	}
	l.serviceArea(b.SAIs)
	if !b.StartTime.IsZero() {
		l.add(avpStartTime.Time(b.StartTime))
	}
	l.number(avpSecurity, mbms.Bit(b.Secured))
	l.cellList(b.Cells)
	if b.FEC != nil {
		l.add(avpFECRequest.Bytes(b.FEC))
	}
	for _, rohc := range b.ROHC {
		l.group(avpROHCRequest, func(l *list) {
			l.flows(rohc.Flows)
			if rohc.FullHeaderPeriod != 0 {
				l.add(avpROHCPeriod.Float32(rohc.FullHeaderPeriod))
			}
			l.add(avpROHCProfile.Uint32(rohc.Profile))
		})
	}
	l.pointed(avpROHCMaxCID, b.ROHCMaxCID)
}

func readBearerRequest(g diameter.Group) BearerRequest {
	b := BearerRequest{
		Action: Action(g.Need(mbms.Action).Between(uint32(Start), uint32(Update))),
		TMGI:   readTMGI(g.Get(mbms.TMGI)), Flow: readFlow(g.Get(mbms.Flow)),
		SAIs: readServiceArea(g.Get(mbms.ServiceArea)), Cells: readCellList(g.Get(mbms.CellList)),
		StartTime: g.Get(avpStartTime).Time(), Secured: g.Get(avpSecurity).Between(0, 1) == 1,
		ROHCMaxCID: pointTo(g.Get(avpROHCMaxCID)),
	}
	if v := g.Get(mbms.QoSInformation); v.IsSet() {
		b.QoS = readQoS(v.Group())
	}
	if v := g.Get(avpFECRequest); v.IsSet() {
		b.FEC = []byte(v.Text())
	}
	for _, v := range g.All(avpROHCRequest, maxFlows) {
		rohc := v.Group()
		b.ROHC = append(b.ROHC, ROHCRequest{readFlows(rohc), rohc.Need(avpROHCProfile).Uint32(), rohc.Get(avpROHCPeriod).Float32()})
	}
	return b
}

func readQoS(g diameter.Group) *QoS {
	q := &QoS{QCI: uint8(g.Get(mbms.QCI).Between(1, 254)), MaxBitrate: g.Get(mbms.MaxBitrate).Uint32(), GuaranteedBitrate: g.Get(mbms.Guaranteed).Uint32()}
	v := g.Get(mbms.ARP)
	if v.IsSet() {
		arp := v.Group()
		capability := arp.Get(mbms.Capability)
		q.Priority = uint8(arp.Need(mbms.Priority).Between(1, 15))
		q.MayPreempt, q.Protected = capability.IsSet() && capability.Between(0, 1) == 0, arp.Get(mbms.Vulnerability).Between(0, 1) == 1
	}
	return q
}
