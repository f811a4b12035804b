package bearer

import (
	"cmp"
	"iter"
	"slices"

	"github.com/msf-gateway/msf/msfc/internal/admission"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/tmgimap"
)

// Holding is a TMGI and its bearers, by flow, as they were at one moment.
type Holding struct {
	model.Lease
	Bearers []model.Bearer

	stored bool
	// failures holds the failure of the last call for a leg, if it failed.
	failures map[legID]error
}

type legID struct {
	flow   uint16
	target string
}

func (h *Holding) noteFailures(f *flow) {
	for target, a := range f.calls {
		if a.err == nil {
			continue
		}
		if h.failures == nil {
			h.failures = map[legID]error{}
		}
		h.failures[legID{f.Flow, target}] = a.err
	}
}

// liveBearer returns the zero bearer for a flow that the owner does not know of.
func (h *Holding) liveBearer(flow uint16) model.Bearer {
	i, found := slices.BinarySearchFunc(h.Bearers, flow, func(b model.Bearer, flow uint16) int { return cmp.Compare(b.Flow, flow) })
	if !found || h.Bearers[i].State == model.Ending {
		return model.Bearer{}
	}
	return h.Bearers[i]
}

// Failure returns why a leg of a holding is not as desired, or "" if nothing has gone wrong.
func (s *Service) Failure(h Holding, flow uint16, leg model.Leg) string {
	if leg.State() == model.Up {
		return ""
	}
	// While a target is down, most of its legs are not even tried.
	if err := cmp.Or(s.targetDown(leg.Target), h.failures[legID{flow, leg.Target}]); err != nil {
		return err.Error()
	}
	return ""
}

// Holding returns a TMGI that is not free. Like all in this file it takes no TMGI's lock,
// so it answers while the store is slow.
func (s *Service) Holding(tmgi tmgimap.TMGI) (Holding, bool) {
	e := s.entry(tmgi)
	if e != nil {
		h := e.published.Load()
		if h != nil && h.stored {
			return *h, true
		}
	}
	return Holding{}, false
}

// Holdings yields the TMGIs in order. Requests go on meanwhile, so one that comes or
// goes during the walk may be left out.
func (s *Service) Holdings() iter.Seq[Holding] { return s.HoldingsFrom(tmgimap.TMGI{}) }

// HoldingsFrom is [Service.Holdings] without the TMGIs before first, if that is valid.
func (s *Service) HoldingsFrom(first tmgimap.TMGI) iter.Seq[Holding] {
	return func(yield func(Holding) bool) {
		for e := range s.index.from(first) {
			h := e.published.Load()
			if h != nil && h.stored && !yield(*h) {
				return
			}
		}
	}
}

// Account is what one owner holds.
type Account struct {
	admission.Usage
	Notices int
}

// Accounts returns those of all owners that the service has met, configured or not.
func (s *Service) Accounts() map[model.Owner]Account {
	accounts := map[model.Owner]Account{}
	for owner, usage := range s.ledger.All() {
		accounts[owner] = Account{Usage: usage}
	}
	for owner, pending := range s.outbox.Pending() {
		accounts[owner] = Account{Usage: accounts[owner].Usage, Notices: pending}
	}
	return accounts
}

// Targets returns those in force, with the retired ones. They must not be changed.
func (s *Service) Targets() []target.Target { return s.settings.Load().Targets }

// Frequencies lists those of the targets that a bearer is to be heard on.
func (s *Service) Frequencies(b model.Bearer) (all []uint32) {
	for _, leg := range b.Legs {
		t := s.target(leg.Target)
		if t != nil && leg.Wanted {
			all = append(all, t.Frequencies...)
		}
	}
	slices.Sort(all)
	return slices.Compact(all)
}
