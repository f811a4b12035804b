package mcx

import (
	"github.com/msf-gateway/msf/mcx/internal/coordination"
	"github.com/msf-gateway/msf/mcx/internal/server"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/tmgimap"
)

// host is the server as a requester sees it.
type host struct{ *ownBearers }

// cover is the areas in which a bearer that is to be borrowed needs one of ours after all.
type cover struct{ own, duplicate []uint16 }

func (h host) Cover(need string, own, duplicate []uint16) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.covers[need] = cover{own, duplicate}
	h.apply()
}

func (h host) OwnTMGI(need string) tmgimap.TMGI {
	h.mu.Lock()
	defer h.mu.Unlock()
	g := h.grants[need]
	if g != nil {
		return g.TMGI
	}
	return tmgimap.TMGI{}
}

func (h host) SetLoan(l coordination.Loan) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.loans[l.Name] = l
	h.showLoan(l)
}

func (o *ownBearers) showLoan(l coordination.Loan) {
	like := o.configured[l.Need]
	o.core.SetBearer(server.Bearer{
		Name: l.Name, To: l.To, Doubtful: l.Doubtful,
		Layout: server.Layout{TMGI: l.TMGI, Frequency: l.Frequency, GPMS: l.GPMS, Ports: l.Ports},
		Offer:  server.Offer{QCI: l.QCI, SAIs: l.SAIs, Session: like.Session, LTE: like.LTE},
		Tenure: server.Tenure{StandsFor: l.Need, Wanted: func() { o.requester.Wanted(l.Name) }, Room: l.Calls, Announce: l.Announce},
	})
}

func (h host) EndLoan(name string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	delete(h.loans, name)
	h.core.RemoveBearer(name)
}

func (h host) Demand(name string) int { return h.core.Demand(name) }

func (h host) Report(in sipnode.Incoming) {
	_ = h.core.Handle(in) // It counts a refusal, and the client has had its answer.
}
