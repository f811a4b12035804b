package server

import (
	"net/netip"
	"slices"
	"time"

	"github.com/msf-gateway/msf/mcx/internal/inner"
	"github.com/msf-gateway/msf/mcx/usage"
)

// The timers and the counter of TS 24.380 for a subchannel.
const (
	mapInterval   = 500 * time.Millisecond // T16
	unmapInterval = 200 * time.Millisecond // T17
	// unmapCount is the first Unmap, and one for each expiry of T17 up to C17's limit (10.2.3.6 to 10.2.3.9).
	unmapCount        = 1 + 3
	callTimerInterval = 50 * time.Millisecond
)

// flow is a subchannel of a bearer.
type flow struct {
	port uint16
	// packets numbers its packets for the IPv4 identification, which ROHC compresses best if it rises by one.
	packets uint16
}

func (b *bearer) addressOf(f *flow) netip.AddrPort { return netip.AddrPortFrom(b.GPMS.Addr(), f.port) }

// call is a group on a subchannel of a bearer.
type call struct {
	group  *group
	bearer *bearer
	flow
	// listeners has, for each user who hears the call, the sessions that have been counted for it. The list is
	// nil if the user has named the group's configured session. A list is never changed in place.
	listeners map[*user][]*session
	lastVoice time.Time
	// nextControl is when its next Map or Unmap is sent.
	nextControl time.Time
	unmapsSent  int
	// forms are those in which it has been mapped.
	forms audience
}

// isMapped is false once the call is leaving its subchannel.
func (c *call) isMapped() bool { return c.unmapsSent == 0 }

func (g *group) isMapped(b *bearer) bool { return g.calls[b] != nil && g.calls[b].isMapped() }

// plan is where a group's voice goes. It is never changed, so it can be read without the lock.
type plan struct {
	// audience has the bearers whose general purpose subchannel a member listens to.
	audience map[*bearer]audience
	unicast  []netip.AddrPort
}

// audience says whether a bearer has listeners on LTE, and on 5G.
type audience struct{ lte, mbs bool }

func (s *Server) invalidatePlans() {
	for _, g := range s.groups {
		g.plan = nil
	}
}

// receivesOnBearer reports whether a user can be relied on to hear a group on a bearer.
func (g *group) receivesOnBearer(u *user) bool {
	for b, c := range g.calls {
		if c.hasListener(u) && b.isReliableFor(u) {
			return true
		}
	}
	return false
}

func (b *bearer) isReliableFor(u *user) bool {
	// A user who was told not to report suspensions is covered by the reports of the others.
	suspending := u.status[b].suspending || u.NoSuspensionReports && b.suspending != 0
	return !b.Unconfirmed && !suspending && !b.keyless[u]
}

func (u *user) canReceiveUnicast() bool { return u.Media.IsValid() && !u.deregistered }

// currentPlan returns the group's plan, and makes it anew if it was invalidated.
func (g *group) currentPlan() *plan {
	if g.plan != nil {
		return g.plan
	}

	g.plan = &plan{audience: map[*bearer]audience{}}
	for _, u := range g.members {
		for b, status := range u.status {
			if status.listening && g.mayUse(b) {
				g.plan.addListener(b, u.form())
			}
		}
		if u.canReceiveUnicast() && !g.receivesOnBearer(u) {
			g.plan.unicast = append(g.plan.unicast, netip.AddrPortFrom(u.Media, g.Port))
		}
	}
	return g.plan
}

func (p *plan) addListener(b *bearer, form usage.Form) {
	listeners := p.audience[b]
	if form == usage.MBS {
		listeners.mbs = true
	} else {
		listeners.lte = true
	}
	p.audience[b] = listeners
}

// Voice sends a packet of a group once on each bearer where it has listeners, and by
// unicast to the members that would not hear it there.
func (s *Server) Voice(name string, rtp []byte) {
	unicast := s.multicast(s.groups[name], rtp)
	for _, to := range unicast {
		s.write("unicast", rtp, to)
	}
}

// multicast sends a packet on the group's bearers, and returns the addresses that need it by unicast.
func (s *Server) multicast(g *group, rtp []byte) (unicast []netip.AddrPort) {
	s.mu.Lock()
	defer s.mu.Unlock()
	p := g.currentPlan()
	now := time.Now()
	for b := range p.audience {
		if !g.isMapped(b) && s.admit(g, b, now) {
			s.mapGroup(g, b, now)
		}
	}
	for b, c := range g.calls {
		hasListeners := p.audience[b] != audience{} || len(c.listeners) > 0
		if c.isMapped() && hasListeners {
			c.lastVoice = now
			s.sendOnBearer("bearer", b, &c.flow, rtp)
		}
	}
	return p.unicast
}

// mapGroup maps a group to a free subchannel. If there is none, the group stays on unicast.
func (s *Server) mapGroup(g *group, b *bearer, now time.Time) {
	c := g.calls[b]
	if c == nil {
		free := slices.IndexFunc(b.Ports, func(port uint16) bool { return b.calls[port] == nil })
		if free < 0 {
			s.metrics.packets.WithLabelValues("no_subchannel").Inc()
			s.pageAtStart(g, b, now)
			return
		}
		c = &call{group: g, bearer: b, flow: flow{port: b.Ports[free]}, listeners: map[*user][]*session{}}
		g.calls[b] = c
		b.calls[c.port] = c
	}
	c.unmapsSent = 0
	s.sendMap(c, now)
}

func (s *Server) sendMap(c *call, now time.Time) {
	listeners := c.group.currentPlan().audience[c.bearer]
	c.forms.lte = c.forms.lte || listeners.lte
	c.forms.mbs = c.forms.mbs || listeners.mbs
	c.nextControl = now.Add(mapInterval)
	s.sendControl(s.mapping(c), c.forms, c.bearer, &c.bearer.gpms)
}

func (s *Server) sendUnmap(c *call, now time.Time) {
	if c.isMapped() {
		c.forgetListeners()
	}
	c.unmapsSent++
	c.nextControl = now.Add(unmapInterval)
	s.sendControl(s.mapping(c), c.forms, c.bearer, &c.flow)
}

func (s *Server) runCallTimers() {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	for _, b := range s.bearers {
		for _, c := range b.calls {
			if !now.Before(c.nextControl) {
				s.advanceCall(c, now)
			}
		}
	}
}

// advanceCall repeats the Map of a call that goes on. Any other call gets its Unmaps, and then frees
// its subchannel.
func (s *Server) advanceCall(c *call, now time.Time) {
	goesOn := c.isMapped() && now.Sub(c.lastVoice) < s.options.Hold
	if goesOn && !s.mustUnmap(c) {
		s.sendMap(c, now)
		return
	}
	if goesOn && c.bearer.isOverfull() {
		// The call moves to unicast (TS 24.380 4.1.3.6 and 10.2.3.12).
		s.sendControl(s.paging(c.group), c.forms, c.bearer, &c.flow)
	}

	s.sendUnmap(c, now)
	if c.unmapsSent == unmapCount {
		delete(c.bearer.calls, c.port)
		delete(c.group.calls, c.bearer)
	}
}

// sendOnBearer is where everything goes onto a bearer.
func (s *Server) sendOnBearer(path string, b *bearer, on *flow, payload []byte) {
	on.packets++
	packet := inner.Packet{
		From:    netip.AddrPortFrom(s.options.Source, on.port),
		To:      b.addressOf(on),
		Payload: payload,
	}
	s.write(path, packet.Marshal(on.packets), b.To)
}

func (s *Server) write(path string, datagram []byte, to netip.AddrPort) {
	if err := s.options.Write(datagram, to); err != nil {
		s.options.Log.Warn("cannot send media", "to", to, "why", err)
		path = "failed"
	}
	s.metrics.packets.WithLabelValues(path).Inc()
}
