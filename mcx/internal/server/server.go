// Package server is the participating MCPTT function's share of TS 24.379 clause 14: it
// announces bearers, takes reports, and sends each group's voice to where it is heard.
// It opens no socket.
package server

import (
	"cmp"
	"context"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/mcx/location"
	"github.com/msf-gateway/msf/mcx/subchannel"
	"github.com/msf-gateway/msf/mcx/usage"
)

// User is a served user.
type User struct {
	// ID is the MCPTT ID, and Public the SIP public user identity that is bound to it.
	ID, Public string
	// Next is the SIP hop toward the client.
	Next sipnode.Hop
	Form usage.Form
	// Silent tells the client not to report suspensions.
	Silent bool
	// Media is the client's address for unicast, if it has one.
	Media netip.Addr
	// Groups are the names of its groups.
	Groups []string
}

// Group is a talk group.
type Group struct {
	Name, ID string
	// Session is the MCPTT session identity of its call.
	Session string
	// Port is where its members take unicast.
	Port uint16
	// Bearers are the names of those that it may use, or nil for all.
	Bearers []string
}

// Options configures a [Server].
type Options struct {
	// Identity is the MBMS public service identity.
	Identity string
	// Source is the inner packets' source address.
	Source netip.Addr
	// Voice is the audio line of the announcements.
	Voice  subchannel.Line
	Users  []User
	Groups []Group
	// Location, if set, is sent to each client.
	Location *location.Configuration
	// Rate is the most SIP requests that are sent in a second.
	Rate int
	// Hold is the silence after which a call leaves its subchannel (T15 of TS 24.380).
	Hold time.Duration
	// Send sends a SIP request, and Write a datagram.
	Send  func(context.Context, sipnode.Outgoing) error
	Write func(datagram []byte, to netip.AddrPort) error
	Log   *slog.Logger
}

// Server is safe for concurrent use.
type Server struct {
	o       Options
	ssrc    uint32
	metrics metrics
	// wake says that the queue may have a user.
	wake chan struct{}

	// reporting keeps all requests but one from waiting for mu, so that voice is never behind a flood of them.
	reporting sync.Mutex

	mu sync.Mutex
	// users are in the order of the configuration. byID and byPublic are by uri.Key.
	users    []*user
	byID     map[string]*user
	byPublic map[string][]*user
	// leaving has the removed users that are still owed something, by uri.Key of their ID.
	leaving map[string]*user
	groups  map[string]*group
	bearers []*bearer
	// versions counts the changes to what is announced.
	versions uint64
	// queue holds the users that may be owed a message, and busy counts those being served.
	queue []*user
	busy  int
	// keys is nil if nothing is protected.
	keys *keyring
}

type user struct {
	User
	groups []*group
	hears  map[*bearer]hearing
	delivery
	// musiks are by the name of their group.
	musiks    map[string]givenKey
	located   *location.Report
	locatedAt time.Time
}

// hearing is what a user has reported of a bearer. Its calls keep their own listeners.
type hearing struct{ general, suspending, joined bool }

type group struct {
	Group
	members []*user
	calls   map[*bearer]*call
	// plan is nil when a report or a bearer may have changed it.
	plan *plan
}

// mayUse is false for a bearer that is all lent.
func (g *group) mayUse(b *bearer) bool {
	return len(b.Ports) > 0 && (g.Bearers == nil || slices.Contains(g.Bearers, cmp.Or(b.StandsFor, b.Name)))
}

// offered reports whether a bearer is announced to the user.
func (u *user) offered(b *bearer) bool {
	return slices.ContainsFunc(u.groups, func(g *group) bool { return g.mayUse(b) })
}

// New returns a server with no bearer. The options must be consistent.
func New(o Options) *Server {
	s := &Server{o: o, ssrc: rand.Uint32(), metrics: newMetrics(), wake: make(chan struct{}, 1), groups: map[string]*group{}, leaving: map[string]*user{}}
	for _, g := range o.Groups {
		s.groups[g.Name] = &group{Group: g, calls: map[*bearer]*call{}}
	}
	s.SetUsers(o.Users)
	return s
}

// Run sends what is due until ctx is done.
func (s *Server) Run(ctx context.Context) {
	var work sync.WaitGroup
	defer work.Wait()
	work.Go(func() { s.deliver(ctx) })
	ticker := time.NewTicker(tick)
	keys := time.NewTicker(time.Second)
	defer ticker.Stop()
	defer keys.Stop()
	for {
		select {
		case <-ticker.C:
			s.tendCalls()
		case <-keys.C:
			s.tendKeys()
		case <-ctx.Done():
			return
		}
	}
}
