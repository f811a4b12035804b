package apiserver

import (
	"fmt"
	"math"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/msfc/internal/alarm"
)

func (s *server) listAlarms(r *request) (api.Page[api.Alarm], error) {
	severity := queryParam(r, "severity", config.OneOf(api.Severities()...), "")
	kind := queryParam(r, "kind", config.OneOf(alarm.Kinds()...), "")
	peer := r.peer()
	fields := func(a api.Alarm) []string {
		return []string{a.ID, a.Kind, a.Subject, a.Cause, a.Text, a.Peer, a.Target, a.UserPlane}
	}
	wanted := func(a api.Alarm) bool {
		return matchesFilter(severity, a.Severity) && matchesFilter(string(kind), a.Kind) && matchesFilter(peer, a.Peer)
	}
	return pageByKey(r, s.Alarms(), alarmPageKey, fields, wanted)
}

// alarmPageKey returns a text that sorts as the alarms do: the most severe first, and of those the latest.
func alarmPageKey(a api.Alarm) string {
	return fmt.Sprintf("%d-%016x-%s", a.Severity.Rank(), math.MaxInt64-a.Since.UnixMilli(), a.ID)
}

func (s *server) countAlarms() map[api.Severity]int {
	counts := map[api.Severity]int{}
	for _, severity := range api.Severities() {
		counts[severity] = 0
	}
	for _, a := range s.Alarms() {
		counts[a.Severity]++
	}
	return counts
}
