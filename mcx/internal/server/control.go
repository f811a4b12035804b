package server

import (
	"time"

	"github.com/msf-gateway/msf/mcx/subchannel"
)

// The kinds of subchannel control message, which are also the labels of their metric.
const (
	kindMap          = "map"
	kindUnmap        = "unmap"
	kindPaging       = "paging"
	kindAnnouncement = "announcement"
)

// control is a subchannel control message, in its two forms.
type control struct {
	kind     string
	lte, mbs subchannel.Message
}

// sendControl is where every control message is protected and sent, in each form that has listeners.
func (s *Server) sendControl(m control, listeners audience, b *bearer, on *flow) {
	var messages []subchannel.Message
	if listeners.lte {
		messages = append(messages, m.lte)
	}
	if listeners.mbs {
		messages = append(messages, m.mbs)
	}
	for _, message := range messages {
		packets, err := b.protect(message)
		if err != nil {
			s.options.Log.Error("cannot send subchannel control", "bearer", b.Name, "kind", m.kind, "why", err)
			return
		}
		for _, packet := range packets {
			s.sendOnBearer("control", b, on, packet)
		}
		s.metrics.controls.WithLabelValues(m.kind).Inc()
	}
}

// mapping returns a call's Map, or its Unmap once it is leaving its subchannel.
func (s *Server) mapping(c *call) control {
	lte := subchannel.Control{
		Unmap:     !c.isMapped(),
		SSRC:      s.ssrc,
		Group:     c.group.ID,
		TMGI:      c.bearer.TMGI,
		Media:     c.bearer.addressOf(&c.flow),
		AudioLine: audioLine,
	}
	mbs := lte
	mbs.MBS = true
	mbs.FloorSSRC = s.ssrc
	if lte.Unmap {
		return control{kind: kindUnmap, lte: &lte, mbs: &mbs}
	}
	return control{kind: kindMap, lte: &lte, mbs: &mbs}
}

func (s *Server) paging(g *group) control {
	return control{
		kind: kindPaging,
		lte:  &subchannel.Paging{SSRC: s.ssrc, Group: g.ID},
		mbs:  &subchannel.Paging{SSRC: s.ssrc, Group: g.ID, MBS: true},
	}
}

// pageAtStart pages a group whose call finds no subchannel, and so starts by unicast (TS 24.380 4.1.3.5).
// The later packets of that call page nobody.
func (s *Server) pageAtStart(g *group, b *bearer, now time.Time) {
	if now.Sub(b.unmapped[g]) >= s.options.Hold {
		s.sendControl(s.paging(g), g.currentPlan().audience[b], b, &b.gpms)
	}
	b.unmapped[g] = now
}

// Page sends Application Paging for a group. It returns the names of the bearers that carried it, which are
// those that a member listens to.
func (s *Server) Page(name string) (sentOn []string, known bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	g := s.groups[name]
	if g == nil {
		return nil, false
	}
	return s.sendToAudience(s.paging(g), g.currentPlan().audience), true
}

// AnnounceOnBearers announces a bearer on the bearers that its users listen to (TS 24.380 4.1.3.7), and
// returns their names. Each client that hears it answers with its listening status.
func (s *Server) AnnounceOnBearers(name string) (sentOn []string, known bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	b := s.bearerNamed(name)
	if b == nil {
		return nil, false
	}

	listeners := plan{audience: map[*bearer]audience{}}
	for _, u := range s.users {
		for carrier, status := range u.status {
			if status.listening && u.isOffered(b) {
				listeners.addListener(carrier, u.form())
			}
		}
	}

	lte := subchannel.Announcement{
		SSRC:         s.ssrc,
		TMGI:         b.TMGI,
		Alternatives: b.Alternatives[:min(len(b.Alternatives), subchannel.MaxAlternatives)],
		Monitoring:   new(true),
	}
	mbs := lte
	mbs.Session = b.TMGI
	return s.sendToAudience(control{kind: kindAnnouncement, lte: &lte, mbs: &mbs}, listeners.audience), true
}

// sendToAudience sends a message on the general purpose subchannels that have listeners.
func (s *Server) sendToAudience(m control, audiences map[*bearer]audience) (sentOn []string) {
	sentOn = []string{}
	for _, b := range s.bearers {
		if listeners, ok := audiences[b]; ok {
			s.sendControl(m, listeners, b, &b.gpms)
			sentOn = append(sentOn, b.Name)
		}
	}
	return sentOn
}
