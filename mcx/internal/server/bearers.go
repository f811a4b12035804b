package server

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/mikey"
	"github.com/msf-gateway/msf/mcx/subchannel"
	"github.com/msf-gateway/msf/mcx/usage"
	"github.com/msf-gateway/msf/tmgimap"
)

// The media lines of an announcement.
const (
	audioLine = 1
	gpmsLine  = 2
)

// Bearer is a bearer that is up.
type Bearer struct {
	Name string
	// To takes its MB2-U datagrams.
	To netip.AddrPort
	// Doubtful means that it may be gone, so its listeners get unicast too.
	Doubtful bool
	Layout
	Offer
	Tenure
}

// Layout is what lasts as long as a bearer does (TS 24.379 14.2.2.3).
type Layout struct {
	TMGI      tmgimap.TMGI
	Frequency uint64
	// GPMS is the general purpose subchannel. Calls take Ports of the same address.
	GPMS  netip.AddrPort
	Ports []uint16
	ROHC  *usage.ROHC
	FEC   *subchannel.FEC
}

// Offer is what an update of an announcement may change.
type Offer struct {
	QCI  uint8
	SAIs []uint16
	// Session is for 5G clients. Its TMGI, frequency and GPMS are filled in, and without
	// Areas it gets the SAIs.
	Session usage.Session
	// LTE tells those clients of the LTE bearer too, with its Alternatives.
	LTE          bool
	Alternatives []tmgimap.TMGI
}

type bearer struct {
	Bearer
	// id tells its SDP from that of an earlier bearer with the same TMGI.
	id      uint64
	version uint64
	// calls are by port.
	calls map[uint16]*call
	// suspending counts the users that have said so.
	suspending int
	// packets numbers those of the general purpose subchannel.
	packets uint16
	bearerKeys
	// waiting has the groups that have found no room, and when each last spoke.
	waiting map[*group]time.Time
}

// SetBearer adds a bearer, or changes the one of its name. Clients get an initial
// announcement or an update, and a cancellation for a TMGI that is no longer used.
func (s *Server) SetBearer(next Bearer) {
	s.mu.Lock()
	defer s.mu.Unlock()
	b := s.bearerNamed(next.Name)
	if b != nil && !reflect.DeepEqual(b.Layout, next.Layout) {
		s.remove(b)
		b = nil
	}
	if b == nil {
		b = &bearer{id: rand.Uint64() >> 2, calls: map[uint16]*call{}}
		if s.keys != nil {
			b.key = newKey(mikey.MSCCK)
		}
		s.bearers = append(s.bearers, b)
	}
	if b.version == 0 || !reflect.DeepEqual(b.Offer, next.Offer) {
		s.versions++
		b.version = s.versions
		s.enqueueAll()
	}
	b.Bearer = next
	s.replanAll()
}

// RemoveBearer moves a bearer's calls to unicast, and cancels its announcement.
func (s *Server) RemoveBearer(name string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	b := s.bearerNamed(name)
	if b != nil {
		s.remove(b)
	}
}

func (s *Server) remove(b *bearer) {
	s.bearers = slices.DeleteFunc(s.bearers, func(other *bearer) bool { return other == b })
	for _, g := range s.groups {
		delete(g.calls, b)
	}
	for _, u := range s.users {
		delete(u.hears, b)
	}
	s.replanAll()
	s.enqueueAll()
}

func (s *Server) findBearer(matches func(*bearer) bool) *bearer {
	i := slices.IndexFunc(s.bearers, matches)
	if i >= 0 {
		return s.bearers[i]
	}
	return nil
}

func (s *Server) bearerNamed(name string) *bearer {
	return s.findBearer(func(b *bearer) bool { return b.Name == name })
}

// bearerOf returns the bearer that a user knows by a TMGI, or nil.
func (s *Server) bearerOf(u *user, tmgi tmgimap.TMGI) *bearer {
	return s.findBearer(func(b *bearer) bool { return (b.TMGI == tmgi || slices.Contains(b.Alternatives, tmgi)) && u.offered(b) })
}

// announcement returns the body of TS 24.379 14.2.2.2, and what would cancel it.
func (s *Server) announcement(u *user, b *bearer) (_ *body.Body, cancel usage.Announcement) {
	var a usage.Announcement
	if u.Form != usage.MBS || b.LTE {
		a.Bearer = &usage.Bearer{TMGI: b.TMGI, QCI: b.QCI, Frequency: b.Frequency, SAIs: b.SAIs, GPMS: gpmsLine, ReportSuspension: new(!u.Silent), ROHC: b.ROHC}
		cancel.Bearer = &usage.Bearer{TMGI: b.TMGI}
	}
	if u.Form == usage.MBS {
		a.Session, cancel.Session = new(b.Session), &usage.Session{TMGI: b.TMGI, Multicast: b.Session.Multicast}
		a.Session.TMGI = b.TMGI
		a.Session.Frequency = b.Frequency
		a.Session.GPMS = gpmsLine
		if b.Session.Areas == nil {
			for _, sai := range b.SAIs {
				a.Session.Areas = append(a.Session.Areas, fmt.Sprintf("%04X", sai))
			}
		}
		if b.LTE {
			a.Bearer.Alternatives = b.Alternatives
		}
	}
	// No call uses the floor control line, but some clients cannot do without one.
	lines := []subchannel.Line{s.o.Voice, {Kind: subchannel.Application, Address: b.GPMS}, {Kind: subchannel.Application}}
	return &body.Body{
		SDP:   &subchannel.Description{ID: b.id, Origin: s.o.Source, Lines: lines, FEC: b.FEC},
		Usage: []usage.Info{{Form: u.Form, Announcements: []usage.Announcement{a}}}, User: u.ID,
	}, cancel
}
