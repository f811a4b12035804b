package server

import (
	"net/netip"
	"slices"
	"time"

	"github.com/msf-gateway/msf/mcx/internal/inner"
	"github.com/msf-gateway/msf/mcx/subchannel"
	"github.com/msf-gateway/msf/mcx/usage"
)

// The timers and the counter of TS 24.380 for a subchannel.
const (
	mapEvery   = 500 * time.Millisecond // T16
	unmapEvery = 200 * time.Millisecond // T17
	unmapCount = 3                      // C17
	tick       = 50 * time.Millisecond
)

// call is a group on a subchannel of a bearer.
type call struct {
	group     *group
	bearer    *bearer
	port      uint16
	listeners map[*user]bool
	// heard is when its last voice came, and due when its next Map or Unmap is sent.
	heard, due time.Time
	unmaps     int
	// lte and mbs say in which forms it has been mapped.
	lte, mbs bool
	packets  uint16
}

func (g *group) isMapped(b *bearer) bool { return g.calls[b] != nil && g.calls[b].unmaps == 0 }

// plan is where a group's voice goes. It is never changed, so it can be read without the lock.
type plan struct {
	// audience has the bearers whose general purpose subchannel a member listens to.
	audience map[*bearer]audience
	unicast  []netip.AddrPort
}

type audience struct{ lte, mbs bool }

func (s *Server) replanAll() {
	for _, g := range s.groups {
		g.plan = nil
	}
}

// served reports whether a user can be relied on to hear a group on a bearer. One that
// was told not to report suspensions is covered by the reports of the others.
func (g *group) served(u *user) bool {
	for b, c := range g.calls {
		if c.listeners[u] && !b.Doubtful && !u.hears[b].suspending && !b.keyless[u] && (!u.Silent || b.suspending == 0) {
			return true
		}
	}
	return false
}

func (g *group) planned() *plan {
	if g.plan == nil {
		g.plan = &plan{audience: map[*bearer]audience{}}
		for _, u := range g.members {
			for b, h := range u.hears {
				a := g.plan.audience[b]
				if h.general && g.mayUse(b) {
					g.plan.audience[b] = audience{a.lte || u.Form != usage.MBS, a.mbs || u.Form == usage.MBS}
				}
			}
			if u.Media.IsValid() && !u.away && !g.served(u) {
				g.plan.unicast = append(g.plan.unicast, netip.AddrPortFrom(u.Media, g.Port))
			}
		}
	}
	return g.plan
}

// Voice sends a packet of a group once on each bearer where it has listeners, and by
// unicast to the members that would not hear it there.
func (s *Server) Voice(name string, rtp []byte) {
	for _, to := range s.multicast(s.groups[name], rtp) {
		s.write("unicast", rtp, to)
	}
}

func (s *Server) multicast(g *group, rtp []byte) (unicast []netip.AddrPort) {
	s.mu.Lock()
	defer s.mu.Unlock()
	p := g.planned()
	now := time.Now()
	for b := range p.audience {
		if !g.isMapped(b) && s.admit(g, b, now) {
			s.open(g, b, now)
		}
	}
	for b, c := range g.calls {
		if c.unmaps == 0 && (p.audience[b] != audience{} || len(c.listeners) > 0) {
			c.heard = now
			s.put("bearer", b, c.port, &c.packets, rtp)
		}
	}
	return p.unicast
}

// open maps a group to a free subchannel. If there is none, the group stays on unicast.
func (s *Server) open(g *group, b *bearer, now time.Time) {
	c := g.calls[b]
	if c == nil {
		free := slices.IndexFunc(b.Ports, func(port uint16) bool { return b.calls[port] == nil })
		if free < 0 {
			s.metrics.packets.WithLabelValues("no_subchannel").Inc()
			return
		}
		c = &call{group: g, bearer: b, port: b.Ports[free], listeners: map[*user]bool{}}
		g.calls[b], b.calls[c.port] = c, c
	}
	c.unmaps = 0
	s.sendMap(c, now)
}

func (s *Server) sendMap(c *call, now time.Time) {
	a := c.group.planned().audience[c.bearer]
	c.lte, c.mbs, c.due = c.lte || a.lte, c.mbs || a.mbs, now.Add(mapEvery)
	s.control(c)
}

func (s *Server) tendCalls() {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	for _, b := range s.bearers {
		for _, c := range b.calls {
			switch {
			case now.Before(c.due):
			case c.unmaps == 0 && now.Sub(c.heard) < s.o.Hold && !s.isSurplus(c):
				s.sendMap(c, now)
			case c.unmaps < unmapCount:
				clear(c.listeners)
				c.unmaps, c.due, c.group.plan = c.unmaps+1, now.Add(unmapEvery), nil
				s.control(c)
			default:
				delete(b.calls, c.port)
				delete(c.group.calls, b)
			}
		}
	}
}

// control is where every Map and Unmap is sent: a Map on the general purpose subchannel,
// and an Unmap on the call's own.
func (s *Server) control(c *call) {
	b := c.bearer
	m := subchannel.Control{Unmap: c.unmaps > 0, SSRC: s.ssrc, Group: c.group.ID, TMGI: b.TMGI, Media: netip.AddrPortFrom(b.GPMS.Addr(), c.port), AudioLine: audioLine}
	port := b.GPMS.Port()
	count := &b.packets
	if m.Unmap {
		port = c.port
		count = &c.packets
	}
	for _, m.MBS = range []bool{false, true} {
		if m.MBS && !c.mbs || !m.MBS && !c.lte {
			continue
		}
		packets, err := b.protect(m)
		if err != nil {
			s.o.Log.Error("cannot map a group", "group", c.group.Name, "why", err)
			return
		}
		for _, packet := range packets {
			s.put("control", b, port, count, packet)
		}
	}
}

// put is where everything goes onto a bearer. Each flow numbers its own packets, which ROHC rewards.
func (s *Server) put(path string, b *bearer, port uint16, count *uint16, payload []byte) {
	*count++
	packet := inner.Packet{From: netip.AddrPortFrom(s.o.Source, port), To: netip.AddrPortFrom(b.GPMS.Addr(), port), Payload: payload}
	s.write(path, packet.Marshal(*count), b.To)
}

func (s *Server) write(path string, datagram []byte, to netip.AddrPort) {
	if err := s.o.Write(datagram, to); err != nil {
		s.o.Log.Warn("cannot send media", "to", to, "why", err)
		path = "failed"
	}
	s.metrics.packets.WithLabelValues(path).Inc()
}
