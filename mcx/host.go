package mcx

import (
	"github.com/msf-gateway/msf/mcx/internal/coordination"
	"github.com/msf-gateway/msf/mcx/internal/server"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/tmgimap"
)

// requesterHost implements [coordination.Host].
type requesterHost struct{ *bearerManager }

// ownAreas is where a bearer that is to be borrowed needs one of ours after all.
type ownAreas struct{ own, duplicate []uint16 }

func (h requesterHost) SetOwnAreas(need string, own, duplicate []uint16) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.ownAreas[need] = ownAreas{own: own, duplicate: duplicate}
	h.apply()
}

func (h requesterHost) OwnTMGI(need string) tmgimap.TMGI {
	h.mu.Lock()
	defer h.mu.Unlock()
	g := h.grants[need]
	if g != nil {
		return g.TMGI
	}
	return tmgimap.TMGI{}
}

func (h requesterHost) SetLoan(l coordination.Loan) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.loans[l.Name] = l
	h.publishLoan(l)
}

// publishLoan gives the server a borrowed bearer.
func (m *bearerManager) publishLoan(l coordination.Loan) {
	configured := m.configured[l.Need]
	m.core.SetBearer(server.Bearer{
		Name:        l.Name,
		To:          l.To,
		Unconfirmed: l.Unconfirmed,
		Layout:      server.Layout{TMGI: l.TMGI, Frequency: l.Frequency, GPMS: l.GPMS, Ports: l.Ports},
		Offer:       server.Offer{QCI: l.QCI, SAIs: l.SAIs, Session: configured.Session, LTE: configured.LTE},
		Sharing: server.Sharing{
			ConfiguredName: l.Need,
			NotifyDemand:   func() { m.requester.NotifyDemand(l.Name) },
			MaxCalls:       l.Calls,
			Announce:       l.Announce,
		},
	})
}

func (h requesterHost) EndLoan(name string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	delete(h.loans, name)
	h.core.RemoveBearer(name)
}

func (h requesterHost) Demand(name string) int { return h.core.Demand(name) }

func (h requesterHost) Report(in sipnode.Incoming) {
	_ = h.core.Handle(in) // It counts a refusal, and the client has had its answer.
}
