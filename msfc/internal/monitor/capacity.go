package monitor

import (
	"fmt"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/internal/admission"
	"github.com/msf-gateway/msf/msfc/internal/alarm"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/msfc/internal/userplane"
)

// clearFraction is the part of the threshold below which use must fall for an alarm to clear: 70% for 80%.
const clearFraction = 7.0 / 8

const causeTMGIs = "tmgis"

// limit is something that can be used up. Its condition lacks the severity and the text.
type limit struct {
	alarm.Condition
	// size is 0 if there is no limit, or it is not known.
	used, size uint64
	// isHidden means that it cannot be seen for now, so that its last condition stands.
	isHidden bool
	// unit is a plural noun.
	unit string
}

type limitKey struct{ subject, cause string }

// capacityCheck finds the limits that are nearly used up.
type capacityCheck struct{ raised map[limitKey]limit }

func (c *capacityCheck) check(nearlyFull uint8, limits []limit) (conditions []alarm.Condition) {
	raised := map[limitKey]limit{}
	for _, l := range limits {
		key := limitKey{subject: l.Subject, cause: l.Cause}
		threshold := float64(nearlyFull)
		last, wasRaised := c.raised[key]
		if wasRaised {
			threshold *= clearFraction
		}
		if l.isHidden {
			l = last
		}
		if l.size > 0 && 100*float64(l.used) >= threshold*float64(l.size) {
			raised[key] = l
			conditions = append(conditions, l.condition())
		}
	}
	c.raised = raised
	return conditions
}

func (l limit) condition() alarm.Condition {
	condition := l.Condition
	condition.Severity = api.SeverityMinor
	condition.Text = fmt.Sprintf("%s: %d of %d %s are in use", l.Subject, l.used, l.size, l.unit)
	if l.used >= l.size {
		condition.Severity = api.SeverityMajor
		condition.Text += ", so there is no room for another"
	}
	return condition
}

func quotaLimits(policies admission.Policies, usages map[model.Owner]bearer.OwnerUsage) (limits []limit) {
	for owner, policy := range policies {
		add := func(key string, used, size uint64, unit string) {
			if size == 0 || used == 0 {
				return
			}
			condition := alarm.Condition{
				Kind:    alarm.Quota,
				Subject: string(owner),
				Cause:   key,
				Remedy:  "raise the peer's " + key + " and reload, or have it release what it does not need",
				Peer:    string(owner),
			}
			limits = append(limits, limit{Condition: condition, used: used, size: size, unit: unit})
		}
		usage := usages[owner]
		add("max_tmgis", uint64(usage.TMGIs), uint64(policy.MaxTMGIs), "TMGIs")
		add("max_bearers", uint64(usage.Bearers), uint64(policy.MaxBearers), "bearers")
		add("max_bitrate", usage.Bitrate, policy.MaxBitrate, "guaranteed bit/s")
		add("max_peak_rate", usage.PeakRate, policy.MaxPeakRate, "bit/s of peak rate")
	}
	return limits
}

func tmgiLimits(used, size int) []limit {
	condition := alarm.Condition{
		Kind:    alarm.Capacity,
		Subject: "tmgi.service_ids",
		Cause:   causeTMGIs,
		Remedy:  "widen tmgi.service_ids and reload; msfctl peers shows who holds the TMGIs",
	}
	return []limit{{Condition: condition, used: uint64(used), size: uint64(size), unit: "local TMGIs"}}
}

func sessionLimits(targets map[string]target.Gauges) (limits []limit) {
	for name, gauges := range targets {
		condition := alarm.Condition{
			Kind:    alarm.Capacity,
			Subject: name,
			Cause:   "max_sessions",
			Remedy:  "raise the target's max_sessions and reload, if its core can take more; or end idle bearers",
			Target:  name,
		}
		used := uint64(gauges.Sessions)
		size := uint64(gauges.MaxSessions)
		limits = append(limits, limit{Condition: condition, used: used, size: size, unit: "sessions"})
	}
	return limits
}

func portLimits(nodes []userplane.NodeStatus) (limits []limit) {
	for _, node := range nodes {
		condition := alarm.Condition{
			Kind:      alarm.Capacity,
			Subject:   node.Name,
			Cause:     "ports",
			Remedy:    "widen mb2u.ports in this msfu's file and restart it, or add a user plane",
			UserPlane: node.Name,
		}
		limits = append(limits, limit{
			Condition: condition,
			used:      uint64(node.PortsUsed),
			size:      uint64(node.Capacity),
			isHidden:  node.NoEvidence != "" && !node.OldRelease,
			unit:      "media ports",
		})
	}
	return limits
}
