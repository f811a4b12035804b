package mb2

import "github.com/msf-gateway/msf/msfc/internal/mbms"

// MarshalBinary returns the notification's AVPs.
func (n *Notification) MarshalBinary() ([]byte, error) {
	var e encoder
	if len(n.Expired) > 0 {
		e.group(avpExpiry, func(e *encoder) { e.tmgis(n.Expired...) })
	}
	for _, event := range n.Events {
		e.group(avpEventNotification, func(e *encoder) {
			e.tmgis(event.TMGI)
			e.flow(event.Flow)
			e.add(avpEvent.Uint32(uint32(event.Event)))
			e.unlessNil(avpDiagnostic, (*uint32)(event.Diagnostic))
			e.protocols(event.Protocols)
		})
	}
	e.unlessNil(mbms.RestartCounter, n.RestartCounter)
	return e.marshal()
}

// UnmarshalBinary reads a notification from the AVPs of a message.
func (n *Notification) UnmarshalBinary(avps []byte) error {
	g := dictionary().Decode(avps, true)
	decoded := Notification{
		RestartCounter: readOptional(g.Get(mbms.RestartCounter)),
		Expired:        readTMGIs(g.Get(avpExpiry).Group(), unlimited),
	}
	for _, v := range g.All(avpEventNotification, unlimited) {
		members := v.Group()
		event := BearerEvent{
			TMGI:       readTMGI(members.Need(mbms.TMGI)),
			Event:      Event(members.Need(avpEvent).Uint32()),
			Diagnostic: (*Diagnostic)(readOptional(members.Get(avpDiagnostic))),
			Protocols:  readProtocols(members),
		}
		flow := readFlow(members.Need(mbms.Flow))
		if flow != nil {
			event.Flow = *flow
		}
		decoded.Events = append(decoded.Events, event)
	}
	return assignIfValid(n, decoded, g)
}

// MarshalBinary returns the answer's AVPs.
func (a *NotificationAnswer) MarshalBinary() ([]byte, error) {
	var e encoder
	e.unlessNil(mbms.RestartCounter, a.RestartCounter)
	return e.marshal()
}

// UnmarshalBinary reads an answer from the AVPs of a message.
func (a *NotificationAnswer) UnmarshalBinary(avps []byte) error {
	g := dictionary().Decode(avps, false)
	decoded := NotificationAnswer{RestartCounter: readOptional(g.Get(mbms.RestartCounter))}
	return assignIfValid(a, decoded, g)
}
