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
	"time"

	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/mcx/subchannel"
	"github.com/msf-gateway/msf/tmgimap"
)

// askEvery is how often controllers are asked about areas in which nothing is borrowed.
const askEvery = 2 * time.Second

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
	// Cover keeps a need's own bearer up in some areas, and its private duplicate in
	// others. One without areas is ended.
	Cover(need string, own, duplicate []uint16)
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
	TLS         *tls.Config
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
	o         RequesterOptions
	transport http.RoundTripper
	// changed says that needs has.
	changed chan struct{}

	mu    sync.Mutex
	needs []Need
	// loans are by TMGI, which clients know each bearer by.
	loans map[tmgimap.TMGI]*loan
	// faults has why each controller last failed to answer a discovery.
	faults map[string]string
}

// NewRequester returns one that has asked nobody yet.
func NewRequester(o RequesterOptions) *Requester {
	return &Requester{o: o, transport: newTransport(o.TLS), changed: make(chan struct{}, 1), loans: map[tmgimap.TMGI]*loan{}, faults: map[string]string{}}
}

// Run works until ctx is done, and then gives back what it has borrowed.
func (r *Requester) Run(ctx context.Context) {
	planners := map[string]*planner{}
	for ctx.Err() == nil {
		r.mu.Lock()
		needs := r.needs
		r.mu.Unlock()
		own := map[string][]uint16{}
		for name, p := range planners {
			if !slices.ContainsFunc(needs, func(n Need) bool { return reflect.DeepEqual(n, p.Need) }) {
				p.stop()
				own[name] = p.own
				delete(planners, name)
			}
		}
		for _, need := range needs {
			if planners[need.Name] == nil {
				planners[need.Name] = &planner{Requester: r, Need: need, wake: make(chan struct{}, 1), own: own[need.Name]}
				planners[need.Name].start(ctx)
			}
		}
		select {
		case <-r.changed:
		case <-ctx.Done():
		}
	}
	for _, p := range planners {
		p.stop()
	}
	(&http.Client{Transport: r.transport}).CloseIdleConnections()
}

// SetNeeds says what is to be covered. A need that has changed gives back its loans, and
// starts anew. It does not block.
func (r *Requester) SetNeeds(needs []Need) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.needs = needs
	signal(r.changed)
}

// Wanted says that a call waits for room on a loan. It does not block.
func (r *Requester) Wanted(name string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, l := range r.loans {
		if l.name == name {
			signal(l.wake)
		}
	}
}

func signal(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

// planner covers one need.
type planner struct {
	*Requester
	Need
	wake chan struct{}
	// own and duplicate are the areas of the host's bearers.
	own, duplicate []uint16
	// told means that the host knows of those.
	told   bool
	work   sync.WaitGroup
	cancel func()
}

func (p *planner) start(ctx context.Context) {
	ctx, p.cancel = context.WithCancel(ctx)
	p.work.Go(func() {
		for ctx.Err() == nil {
			p.plan(ctx)
			select {
			case <-p.wake:
			case <-time.After(askEvery):
			case <-ctx.Done():
			}
		}
	})
}

func (p *planner) stop() {
	p.cancel()
	p.work.Wait()
}

// extend uses a bearer that is borrowed already in further areas, to which it has grown.
func (p *planner) extend(tmgi tmgimap.TMGI, sais []uint16) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	l := p.loans[tmgi]
	if l == nil || l.planner != p {
		return false
	}
	l.grown = append(l.grown, sais...)
	return true
}

// borrowed returns the areas that have a loan, and those of them where a call finds no room.
func (p *planner) borrowed() (covered, congested []uint16) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, l := range p.loans {
		if l.planner == p {
			covered = slices.Concat(covered, l.sais, l.grown)
			if l.full {
				congested = append(congested, l.sais...)
			}
		}
	}
	return covered, congested
}

// plan is steps 2 and 3 of TS 23.280 10.7.3.9.2.
func (p *planner) plan(ctx context.Context) {
	covered, _ := p.borrowed()
	open := without(p.SAIs, covered)
	var refused []uint16
	for _, o := range p.discover(ctx, open) {
		sais := within(open, o.SAIs)
		// Of two servers that lend to each other, only one may give its bearer up.
		mine := p.o.Host.OwnTMGI(p.Name)
		if o.Available < p.o.CallBandwidth || p.Shared && (!mine.IsValid() || mine.Compare(o.TMGI) < 0) {
			sais = without(sais, p.own)
		}
		if len(sais) == 0 {
			continue
		}
		if p.extend(o.TMGI, sais) {
			open = without(open, sais)
			continue
		}
		l, err := p.borrow(ctx, o, sais)
		switch {
		case err == nil:
			open = without(open, sais)
			p.work.Go(func() { l.keep(ctx) })
		case causeOf(err) == causeFull:
			refused = append(refused, without(sais, p.own)...)
		case ctx.Err() == nil:
			p.o.Log.Warn("cannot borrow a bearer", "controller", o.from.Name, "tmgi", o.TMGI, "why", err)
		}
	}
	if ctx.Err() != nil {
		return
	}
	var duplicate []uint16
	_, congested := p.borrowed()
	if p.Duplicate {
		duplicate = within(p.SAIs, append(congested, within(open, refused)...))
	}
	own := without(open, refused)
	if !p.told || !slices.Equal(own, p.own) || !slices.Equal(duplicate, p.duplicate) {
		p.own = own
		p.duplicate = duplicate
		p.told = true
		p.o.Host.Cover(p.Name, own, duplicate)
	}
}

type offer struct {
	candidate
	from Remote
}

// discover asks all controllers at once, and returns their bearers with the best first.
func (p *planner) discover(ctx context.Context, sais []uint16) []offer {
	if len(sais) == 0 {
		return nil
	}
	question := discovery{sais, p.o.CallBandwidth, p.QCI}
	answers := make([][]offer, len(p.o.Controllers))
	var asking sync.WaitGroup
	for i, remote := range p.o.Controllers {
		asking.Go(func() {
			found, err := call[discovered](ctx, p.transport, patience, http.MethodPost, remote.URL+"/v1/discovery", question)
			for _, c := range found.Bearers {
				answers[i] = append(answers[i], offer{c, remote})
			}
			if ctx.Err() == nil {
				p.noteFault(remote, err)
			}
		})
	}
	asking.Wait()
	offers := slices.Concat(answers...)
	slices.SortStableFunc(offers, func(a, b offer) int { return question.prefer(a.candidate, b.candidate) })
	return offers
}

func (r *Requester) noteFault(remote Remote, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	_, known := r.faults[remote.Name]
	if err != nil && !known {
		r.o.Log.Warn("a controller does not answer", "controller", remote.Name, "why", err)
	}
	delete(r.faults, remote.Name)
	if err != nil {
		r.faults[remote.Name] = err.Error()
	}
}

// LoanState is a borrowed bearer. docs/coordination.md describes its JSON.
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
			loans = append(loans, LoanState{l.planner.Name, l.from.Name, tmgi, l.sais, l.bandwidth, l.full})
		}
	}
	slices.SortFunc(loans, func(a, b LoanState) int { return a.TMGI.Compare(b.TMGI) })
	return loans, maps.Clone(r.faults)
}
