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
	// Unconfirmed means that the bearer may be gone, so its listeners get unicast too.
	Unconfirmed bool
	Layout
	Offer
	Sharing
}

// Layout is the part of an announcement that no update may change (TS 24.379 14.2.2.3).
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
	id uint64
	// version changes whenever clients need a new announcement.
	version uint64
	// calls are by port.
	calls map[uint16]*call
	// suspending counts the users that have reported an imminent suspension.
	suspending int
	// gpms is the general purpose subchannel.
	gpms flow
	// unmapped has the groups that have found no free subchannel, and when each last spoke.
	unmapped map[*group]time.Time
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
		b = &bearer{
			id:       rand.Uint64() >> 2,
			calls:    map[uint16]*call{},
			gpms:     flow{port: next.GPMS.Port()},
			unmapped: map[*group]time.Time{},
		}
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
	s.invalidatePlans()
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
		delete(u.status, b)
	}
	s.invalidatePlans()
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
	return s.findBearer(func(b *bearer) bool {
		hasTMGI := b.TMGI == tmgi || slices.Contains(b.Alternatives, tmgi)
		return hasTMGI && u.isOffered(b)
	})
}

// announcement returns the body of TS 24.379 14.2.2.2, and what would cancel it.
func (s *Server) announcement(u *user, b *bearer) (_ *body.Body, cancellation usage.Info) {
	var a, cancel usage.Announcement
	if u.form() != usage.MBS || b.LTE {
		a.Bearer = b.lteAnnouncement(u)
		cancel.Bearer = &usage.Bearer{TMGI: b.TMGI}
	}
	if u.form() == usage.MBS {
		a.Session = b.mbsAnnouncement()
		cancel.Session = &usage.Session{TMGI: b.TMGI, Multicast: b.Session.Multicast}
	}

	lines := []subchannel.Line{
		s.options.Voice,
		{Kind: subchannel.Application, Address: b.GPMS},
		// No call uses this line for floor control, but some clients cannot do without one.
		{Kind: subchannel.Application},
	}
	return &body.Body{
		SDP:   &subchannel.Description{ID: b.id, Origin: s.options.Source, Lines: lines, FEC: b.FEC},
		Usage: []usage.Info{{Form: u.form(), Announcements: []usage.Announcement{a}}},
		User:  u.ID,
	}, usage.Info{Form: u.form(), Announcements: []usage.Announcement{cancel}}
}

func (b *bearer) lteAnnouncement(u *user) *usage.Bearer {
	announced := &usage.Bearer{
		TMGI:             b.TMGI,
		QCI:              b.QCI,
		Frequency:        b.Frequency,
		SAIs:             b.SAIs,
		GPMS:             gpmsLine,
		ReportSuspension: new(!u.NoSuspensionReports),
		ROHC:             b.ROHC,
	}
	if u.form() == usage.MBS {
		announced.Alternatives = b.Alternatives
	}
	return announced
}

func (b *bearer) mbsAnnouncement() *usage.Session {
	session := b.Session
	session.TMGI = b.TMGI
	session.Frequency = b.Frequency
	session.GPMS = gpmsLine
	if session.Areas == nil {
		for _, sai := range b.SAIs {
			session.Areas = append(session.Areas, fmt.Sprintf("%04X", sai))
		}
	}
	return &session
}
