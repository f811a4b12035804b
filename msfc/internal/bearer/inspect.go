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

// Holding is a snapshot of a TMGI and its bearers, which are sorted by flow.
type Holding struct {
	model.Lease
	Bearers []model.Bearer

	// stored is false for a TMGI that is only reserved. Readers are not shown those.
	stored bool
	// failures holds the error of each leg whose last call has failed.
	failures map[legID]error
}

type legID struct {
	flow   uint16
	target string
}

func (h *Holding) addFailures(f *flow) {
	for target, last := range f.attempts {
		if last.err == nil {
			continue
		}
		if h.failures == nil {
			h.failures = map[legID]error{}
		}
		h.failures[legID{flow: f.Flow, target: target}] = last.err
	}
}

// liveBearer returns the zero bearer for a flow that the owner does not know of.
func (h *Holding) liveBearer(flow uint16) model.Bearer {
	byFlow := func(b model.Bearer, flow uint16) int { return cmp.Compare(b.Flow, flow) }
	i, found := slices.BinarySearchFunc(h.Bearers, flow, byFlow)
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
	// The target's error comes first, since most legs are not even tried while it is down.
	if err := s.targetDown(leg.Target); err != nil {
		return err.Error()
	}
	if err, failed := h.failures[legID{flow: flow, target: leg.Target}]; failed {
		return err.Error()
	}
	return ""
}

// Holding returns a TMGI that is not free. Like every function in this file it takes no TMGI's lock,
// so it answers even while the store is slow.
func (s *Service) Holding(tmgi tmgimap.TMGI) (Holding, bool) {
	e := s.entry(tmgi)
	if e == nil {
		return Holding{}, false
	}
	return e.visibleSnapshot()
}

func (e *entry) visibleSnapshot() (Holding, bool) {
	published := e.published.Load()
	if published == nil || !published.stored {
		return Holding{}, false
	}
	return *published, true
}

// Holdings yields the TMGIs in order. Requests go on meanwhile, so one that comes or
// goes during the walk may be left out.
func (s *Service) Holdings() iter.Seq[Holding] { return s.HoldingsFrom(tmgimap.TMGI{}) }

// HoldingsFrom is [Service.Holdings] without the TMGIs before first, if that is valid.
func (s *Service) HoldingsFrom(first tmgimap.TMGI) iter.Seq[Holding] {
	return func(yield func(Holding) bool) {
		for e := range s.index.from(first) {
			holding, visible := e.visibleSnapshot()
			if visible && !yield(holding) {
				return
			}
		}
	}
}

// Account is what one owner uses, with the number of notices that it has yet to acknowledge.
type Account struct {
	admission.Usage
	Notices int
}

// Accounts returns the usage of every owner that has had any, whether it is still configured or not.
func (s *Service) Accounts() map[model.Owner]Account {
	accounts := map[model.Owner]Account{}
	for owner, usage := range s.quotas.All() {
		accounts[owner] = Account{Usage: usage}
	}
	for owner, pending := range s.outbox.Pending() {
		accounts[owner] = Account{Usage: accounts[owner].Usage, Notices: pending}
	}
	return accounts
}

// Targets returns the configured targets and the retired ones. The caller must not change them.
func (s *Service) Targets() []target.Target { return s.settings.Load().Targets }

// Frequencies lists the radio frequencies of the targets on which a bearer has a wanted leg.
func (s *Service) Frequencies(b model.Bearer) []uint32 {
	var all []uint32
	for _, leg := range b.Legs {
		t := s.target(leg.Target)
		if t != nil && leg.Wanted {
			all = append(all, t.Frequencies...)
		}
	}
	slices.Sort(all)
	return slices.Compact(all)
}
