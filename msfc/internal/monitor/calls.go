package monitor

import (
	"fmt"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/internal/alarm"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/mb2server"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// Refused raises an alarm if a call that has been refused is of high priority. It does not block.
func (m *Monitor) Refused(refusal mb2server.Refusal) {
	isHighPriority := refusal.Level != 0 && refusal.Level <= m.Settings().HighPriority
	if !isHighPriority {
		return
	}
	m.Alarms.Occurred(alarm.Condition{
		Kind:     alarm.RefusedCall,
		Subject:  refusal.Peer,
		Cause:    refusal.Cause,
		Severity: api.SeverityMajor,
		Text:     fmt.Sprintf("%s was refused a call of priority %d: %v", refusal.Peer, refusal.Level, refusal.Err),
		Remedy:   refusalRemedy(refusal.Cause),
		Peer:     refusal.Peer,
		// Without a leader there is nobody to take the alarm over.
		Local: refusal.Cause == mb2server.CauseNoLeader,
	})
}

// causeStartFailed is for a bearer that was accepted for later, and could not be started then.
const causeStartFailed = "start_failed"

func refusalRemedy(cause string) string {
	switch cause {
	case "quota":
		return "raise the peer's quota in diameter.peers and reload, or end bearers that it does not need"
	case mb2server.CauseMaxRate:
		return "raise the peer's max_rate and reload, or find out why it sends so many requests"
	case mb2server.CauseOverload:
		return "see in msfctl events which peer floods msfc, and give it a max_rate; " +
			"check that the store and the targets answer quickly"
	case mb2server.CauseNoLeader:
		return "check etcd, and see in msfctl status why no msfc leads"
	case "resources", "system_error", causeStartFailed:
		return "see the other alarms, msfctl targets and msfctl user-planes for what is down or full"
	case "qos", "area_not_authorized", "not_authorized":
		return "compare the request with the peer's keys in diameter.peers, such as best_priority, qcis, sais and via"
	case "unknown_area":
		return "add the area to the area table and to a target's sais, and reload; or correct it in the server"
	}
	return "the server's request is at fault; give its operator this text, and the lines of msfctl events --peer"
}

// Observe raises an alarm for a bearer that its TMGI's expiry has ended, and for one of high priority whose
// later start has failed. It is a [bearer.Options.Observer].
func (m *Monitor) Observe(transition bearer.Transition) {
	hasEnded := transition.Was.State != "" && transition.Now.State == ""
	if !hasEnded {
		return
	}
	peer := string(transition.Owner)
	isByFault := transition.Cause == model.ByTarget || transition.Cause == model.ByUserPlane
	switch {
	case transition.Cause == model.ByExpiry:
		m.Alarms.Occurred(alarm.Condition{
			Kind:     alarm.LostBearer,
			Subject:  peer,
			Cause:    "expiry",
			Severity: api.SeverityMajor,
			Text:     fmt.Sprintf("%s lost flow %d of %s, which expired", peer, transition.Flow, transition.TMGI),
			Remedy: "have the server start the group again, and find out why it did not refresh the TMGI in time; " +
				"msfctl events --kind tmgi_expired lists the TMGIs",
			Peer: peer,
		})
	case isByFault && transition.Was.State == model.Scheduled:
		m.Refused(mb2server.Refusal{
			Peer:  peer,
			Level: transition.Was.QoS.ARP.Level,
			Cause: causeStartFailed,
			Err:   fmt.Errorf("flow %d of %s was accepted, and could not be started", transition.Flow, transition.TMGI),
		})
	}
}
