package coordination

import (
	"context"
	"crypto/tls"
	"log/slog"
	"maps"
	"net/http"
	"net/netip"
	"reflect"
	"slices"
	"sync"

	"github.com/msf-gateway/msf/internal/wakeup"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/mcx/subchannel"
	"github.com/msf-gateway/msf/tmgimap"
)

// Need is the areas in which a server wants multicast.
type Need struct {
	Name string
	SAIs []uint16
	QCI  uint8
	// Calls is the most that run at once.
	Calls int
	// Duplicate opens a private bearer where a shared one is full. Otherwise calls use unicast.
	Duplicate bool
	// Shared means that our own bearer is lent to others.
	Shared bool
}

// Host is the server for which a [Requester] works. Its methods must not wait for the network.
type Host interface {
	// SetOwnAreas says in which areas the host must keep its own bearer up for a need, and in which
	// a private duplicate. A bearer without areas is ended.
	SetOwnAreas(need string, own, duplicate []uint16)
	// OwnTMGI returns the zero TMGI unless the need's own bearer is up.
	OwnTMGI(need string) tmgimap.TMGI
	// SetLoan starts or changes the use of a borrowed bearer, and EndLoan ends it.
	SetLoan(Loan)
	EndLoan(name string)
	// Demand returns how many calls are on a loan, or wait for room on it.
	Demand(name string) int
	// Report takes a report that a controller has passed on.
	Report(sipnode.Incoming)
}

// RequesterOptions configures a [Requester].
type RequesterOptions struct {
	// Controllers are in the order of preference.
	Controllers []Remote
	// TLS is asked for each new connection.
	TLS func() *tls.Config
	// CallBandwidth is what is reserved for each call, in bit/s.
	CallBandwidth uint64
	Voice         subchannel.Line
	// Source is the inner packets' source address. MediaFrom, if it is set, is the outer one.
	Source, MediaFrom netip.Addr
	Home              tmgimap.PLMN
	Host              Host
	Log               *slog.Logger
}

// Requester covers each need with borrowed bearers where it can, and with its host's own elsewhere.
type Requester struct {
	options      RequesterOptions
	transport    http.RoundTripper
	needsChanged wakeup.Signal

	mu    sync.Mutex
	needs []Need
	// loans are by TMGI, which clients know each bearer by.
	loans map[tmgimap.TMGI]*loan
	// discoveryErrors has an entry for each controller whose last discovery has failed.
	discoveryErrors map[string]string
}

// NewRequester returns a requester that has asked no controller yet.
func NewRequester(options RequesterOptions) *Requester {
	return &Requester{
		options:         options,
		transport:       newTransport(options.TLS, 2*requestTimeout),
		needsChanged:    wakeup.New(),
		loans:           map[tmgimap.TMGI]*loan{},
		discoveryErrors: map[string]string{},
	}
}

// Run works until ctx is done, and then gives back what it has borrowed.
func (r *Requester) Run(ctx context.Context) {
	planners := map[string]*planner{}
	for ctx.Err() == nil {
		r.updatePlanners(ctx, planners)
		select {
		case <-r.needsChanged:
		case <-ctx.Done():
		}
	}

	for _, p := range planners {
		p.stop()
	}
	client := http.Client{Transport: r.transport}
	client.CloseIdleConnections()
}

// updatePlanners leaves one planner running for each need. If a need has changed, its new planner
// starts from the areas in which the host has its own bearer.
func (r *Requester) updatePlanners(ctx context.Context, planners map[string]*planner) {
	r.mu.Lock()
	needs := r.needs
	r.mu.Unlock()

	ownAreas := map[string][]uint16{}
	for name, p := range planners {
		unchanged := slices.ContainsFunc(needs, func(n Need) bool { return reflect.DeepEqual(n, p.Need) })
		if !unchanged {
			p.stop()
			ownAreas[name] = p.own
			delete(planners, name)
		}
	}

	for _, need := range needs {
		if planners[need.Name] == nil {
			p := &planner{Requester: r, Need: need, wake: wakeup.New(), own: ownAreas[need.Name]}
			planners[need.Name] = p
			p.start(ctx)
		}
	}
}

// SetNeeds says what is to be covered. A need that has changed gives back its loans, and
// starts anew. It does not block.
func (r *Requester) SetNeeds(needs []Need) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.needs = needs
	r.needsChanged.Notify()
}

// NotifyDemand says that a call waits for room on a loan. It does not block.
func (r *Requester) NotifyDemand(name string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, l := range r.loans {
		if l.name == name {
			l.wake.Notify()
		}
	}
}

// recordDiscoveryResult keeps an error for [Requester.State], and logs only the first in a row.
func (r *Requester) recordDiscoveryResult(remote Remote, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if err == nil {
		delete(r.discoveryErrors, remote.Name)
		return
	}
	if _, failedBefore := r.discoveryErrors[remote.Name]; !failedBefore {
		r.options.Log.Warn("a controller does not answer", "controller", remote.Name, "why", err)
	}
	r.discoveryErrors[remote.Name] = err.Error()
}

// LoanState is a borrowed bearer. docs/reference/msfmcx.md describes its JSON.
type LoanState struct {
	Bearer     string       `json:"bearer"`
	Controller string       `json:"controller"`
	TMGI       tmgimap.TMGI `json:"tmgi"`
	SAIs       []uint16     `json:"sais"`
	Bandwidth  uint64       `json:"bandwidth"`
	Full       bool         `json:"full"`
}

// State returns what is borrowed, and why controllers did not answer when they were last asked.
func (r *Requester) State() (loans []LoanState, faults map[string]string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	loans = []LoanState{}
	for tmgi, l := range r.loans {
		if l.sais != nil {
			loans = append(loans, LoanState{
				Bearer:     l.planner.Name,
				Controller: l.controller.Name,
				TMGI:       tmgi,
				SAIs:       l.sais,
				Bandwidth:  l.bandwidth,
				Full:       l.full,
			})
		}
	}
	slices.SortFunc(loans, func(a, b LoanState) int { return a.TMGI.Compare(b.TMGI) })
	return loans, maps.Clone(r.discoveryErrors)
}
