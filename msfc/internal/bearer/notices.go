package bearer

import (
	"slices"

	"github.com/msf-gateway/msf/msfc/internal/model"
)

// announce notifies the owner that a bearer is on the air, and of the results for FEC and ROHC. It
// waits for the user plane, since the owner starts to send media when it gets that notice.
func (s *Service) announce(e *entry, f *flow) {
	allAnnounced := f.Announced && len(f.PendingProtocols) == 0
	if f.proposal != nil || allAnnounced {
		return
	}

	b := f.Bearer
	var notices []model.Notice
	onAir := slices.ContainsFunc(b.Legs, func(leg model.Leg) bool { return leg.Confirmed && leg.CarriesMedia() })
	if onAir && !b.Announced && b.State == model.Active {
		b.Announced = true
		notices = append(notices, activatedNotice(b))
	}

	pending, results := splitProtocols(b, b.PendingProtocols)
	b.PendingProtocols = pending
	if len(results) > 0 {
		notice := activatedNotice(b)
		notice.Results = results
		notices = append(notices, notice)
	}

	if len(notices) > 0 && s.forwardingInSync(f) {
		s.tryCommit(e, func() error { return s.commitAndApply(e, f, b, notices...) })
	}
}

// splitProtocols separates the requests for FEC and ROHC that wait for a leg from those that have a result.
func splitProtocols(b model.Bearer, asked []model.Protocol) (pending []model.Protocol, results []model.ProtocolResult) {
	for _, protocol := range asked {
		granted, running := b.Applies(protocol)
		if granted && !running {
			pending = append(pending, protocol)
		} else {
			results = append(results, model.ProtocolResult{Protocol: protocol, Running: running})
		}
	}
	return pending, results
}

// pendingProtocolsAfter returns the requests for FEC and ROHC that wait for a leg once new ones are
// accepted. A new request replaces the earlier ones of its kind.
func pendingProtocolsAfter(b model.Bearer, asked []model.Protocol) []model.Protocol {
	isReplaced := func(old model.Protocol) bool {
		return slices.ContainsFunc(asked, func(protocol model.Protocol) bool { return protocol.FEC == old.FEC })
	}
	kept := slices.DeleteFunc(slices.Clone(b.PendingProtocols), isReplaced)
	added, _ := splitProtocols(b, asked)
	return slices.Concat(kept, added)
}

func activatedNotice(b model.Bearer) model.Notice {
	return model.Notice{ID: b.ID, Owner: b.Owner, Level: b.QoS.ARP.Level, Event: model.Activated}
}

// endNotice returns the notice that b is over.
func endNotice(b model.Bearer, cause model.Cause) model.Notice {
	notice := model.Notice{ID: b.ID, Owner: b.Owner, Level: b.QoS.ARP.Level, Event: model.Terminated, Cause: cause}
	if b.State == model.Scheduled && cause != model.ByExpiry {
		notice.Event = model.ActivationFailed
	}
	if cause == model.ByTarget {
		notice.Fault = firstFault(b)
	}
	return notice
}

// firstFault returns the first diagnosis that a network has given for a wanted leg.
func firstFault(b model.Bearer) model.Fault {
	for _, leg := range b.Legs {
		if leg.Wanted && leg.Fault != "" {
			return leg.Fault
		}
	}
	return ""
}

// expiryNotices returns the notices that a TMGI and its bearers have expired. The cause is empty
// unless the TMGI ends before its time.
func (s *Service) expiryNotices(e *entry, cause model.Cause) []model.Notice {
	var notices []model.Notice
	for _, b := range s.liveBearers(e) {
		notices = append(notices, endNotice(b, model.ByExpiry))
	}
	expired := model.Notice{ID: model.ID{TMGI: e.tmgi}, Owner: e.lease.Owner, Event: model.Expired, Cause: cause}
	return append(notices, expired)
}
