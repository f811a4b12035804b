package mb2

import "github.com/msf-gateway/msf/msfc/internal/mbms"

// MarshalBinary returns the notification's AVPs.
func (n *Notification) MarshalBinary() ([]byte, error) {
	var l list
	if len(n.Expired) > 0 {
		l.group(avpExpiry, func(l *list) { l.tmgis(n.Expired...) })
	}
	for _, e := range n.Events {
		l.group(avpEventNotification, func(l *list) {
			l.tmgis(e.TMGI)
			l.flow(e.Flow)
			l.add(avpEvent.Uint32(uint32(e.Event)))
			l.pointed(avpDiagnostic, (*uint32)(e.Diagnostic))
			l.protocols(e.Protocols)
		})
	}
	l.pointed(mbms.RestartCounter, n.RestartCounter)
	return l.marshal()
}

// UnmarshalBinary reads a notification from the AVPs of a message.
func (n *Notification) UnmarshalBinary(avps []byte) error {
	g := dictionary().Decode(avps, true)
	read := Notification{RestartCounter: pointTo(g.Get(mbms.RestartCounter)), Expired: readTMGIs(g.Get(avpExpiry).Group(), unlimited)}
	for _, v := range g.All(avpEventNotification, unlimited) {
		e := v.Group()
		event := BearerEvent{
			TMGI: readTMGI(e.Need(mbms.TMGI)), Event: Event(e.Need(avpEvent).Uint32()),
			Diagnostic: (*Diagnostic)(pointTo(e.Get(avpDiagnostic))), Protocols: readProtocols(e),
		}
		flow := readFlow(e.Need(mbms.Flow))
		if flow != nil {
			event.Flow = *flow
		}
		read.Events = append(read.Events, event)
	}
	return settle(n, read, g)
}

// MarshalBinary returns the answer's AVPs.
func (a *NotificationAnswer) MarshalBinary() ([]byte, error) {
	var l list
	l.pointed(mbms.RestartCounter, a.RestartCounter)
	return l.marshal()
}

// UnmarshalBinary reads an answer from the AVPs of a message.
func (a *NotificationAnswer) UnmarshalBinary(avps []byte) error {
	g := dictionary().Decode(avps, false)
	return settle(a, NotificationAnswer{pointTo(g.Get(mbms.RestartCounter))}, g)
}
