// Package server is the participating MCPTT function's part of TS 24.379 clause 14: it
// announces bearers, takes reports, and sends each group's voice to where it is heard.
// It opens no socket.
//
// Start with server.go, which has the state. messages.go decides which message a user gets next,
// deliver.go when it is sent or retried, reports.go which reports are accepted, sessions.go which
// call a report is about, and media.go whether voice goes by bearer or by unicast. control.go sends the
// subchannel control messages.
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

	"github.com/msf-gateway/msf/internal/wakeup"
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
	// NoSuspensionReports tells the client not to report suspensions.
	NoSuspensionReports bool
	// Media is the client's address for unicast, if it has one.
	Media netip.Addr
	// Groups are the names of its groups.
	Groups []string
}

// Group is a talk group.
type Group struct {
	Name, ID string
	// Session is a session identity that is known to mean its call.
	Session string
	// Port is where its members take unicast.
	Port uint16
	// Bearers are the names of the bearers that it may use, or nil for all.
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

// Server holds the users, groups and bearers. It is safe for concurrent use.
type Server struct {
	options Options
	ssrc    uint32
	metrics metrics
	// wake says that the queue may have a user.
	wake wakeup.Signal

	// reportLock keeps all requests but one from waiting for mu, so that voice is never behind a flood of them.
	reportLock sync.Mutex

	mu sync.Mutex
	// users are in the order of the configuration. byID and byPublic are by uri.Key.
	users    []*user
	byID     map[string]*user
	byPublic map[string][]*user
	// leaving has the removed users to whom a message may still be due, by uri.Key of their ID.
	leaving map[string]*user
	// registrations has the live registrations, by uri.Key of each identity that they cover.
	registrations map[string]*registration
	groups        map[string]*group
	bearers       []*bearer
	// versions counts the changes to what is announced.
	versions uint64
	// queue holds the users to whom a message may be due, and inFlight counts the unanswered messages.
	queue    []*user
	inFlight int
	// keys is nil if nothing is protected.
	keys *keyring
}

type user struct {
	User
	groups []*group
	status map[*bearer]bearerStatus
	// sessions are the last that it has reported listening to, oldest first. They outlive their calls.
	sessions []*session
	delivery
	// musiks are by the name of their group.
	musiks    map[string]sentKey
	location  *location.Report
	locatedAt time.Time
	// ratChange is the last move between LTE and 5G that the client has reported.
	ratChange location.RATChange
	// ignored says why a part of the last report was left out, if one was.
	ignored error
}

// bearerStatus is what a user has reported of a bearer. Its calls keep their own listeners.
type bearerStatus struct {
	// listening is about the general purpose subchannel.
	listening  bool
	suspending bool
	joined     bool
	// unplaced has the sessions that the user listens to, but whose calls are not known yet.
	unplaced []*session
}

type group struct {
	Group
	members []*user
	calls   map[*bearer]*call
	// plan is nil when a report or a bearer may have changed it.
	plan *plan
}

// mayUse reports whether the group's calls may go on a bearer. One that is all lent has no ports.
func (g *group) mayUse(b *bearer) bool {
	name := cmp.Or(b.ConfiguredName, b.Name)
	isChosen := g.Bearers == nil || slices.Contains(g.Bearers, name)
	return isChosen && len(b.Ports) > 0
}

// isOffered reports whether a bearer is announced to the user.
func (u *user) isOffered(b *bearer) bool {
	return slices.ContainsFunc(u.groups, func(g *group) bool { return g.mayUse(b) })
}

// New returns a server with no bearer. The options must be consistent.
func New(options Options) *Server {
	s := &Server{
		options:       options,
		ssrc:          rand.Uint32(),
		metrics:       newMetrics(),
		wake:          wakeup.New(),
		groups:        map[string]*group{},
		leaving:       map[string]*user{},
		registrations: map[string]*registration{},
	}
	for _, g := range options.Groups {
		s.groups[g.Name] = &group{Group: g, calls: map[*bearer]*call{}}
	}
	s.SetUsers(options.Users)
	return s
}

// Run sends what is due until ctx is done.
func (s *Server) Run(ctx context.Context) {
	var work sync.WaitGroup
	defer work.Wait()
	work.Go(func() { s.deliver(ctx) })

	callTicker := time.NewTicker(callTimerInterval)
	defer callTicker.Stop()
	keyTicker := time.NewTicker(time.Second)
	defer keyTicker.Stop()
	for {
		select {
		case <-callTicker.C:
			s.runCallTimers()
		case <-keyTicker.C:
			s.rotateKeys()
		case <-ctx.Done():
			return
		}
	}
}
